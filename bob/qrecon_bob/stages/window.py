"""How far Bob asks ahead: enough to keep the decoders busy, and no more, since an early forecast is worse."""

from collections import deque

#: The most bits that may be open and not yet decoded, however slow the link. It bounds the memory in use.
MOST_BITS_AHEAD = 1 << 24
#: The window allows for a round trip this many times the quickest recent one.
_HEADROOM = 1.25
#: The weight that earlier rounds keep at each new one, so the decoder's speed is that of about the last 30.
_FORGETTING = 0.97


class Window:
    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._latencies: deque[float] = deque(maxlen=128)
        #: The quickest recent round trip, in seconds. The excess of the others is queueing, which a wider
        #: window would only add to.
        self.least_latency = 0.0
        #: Decaying sums of the bits decoded and the time taken. They start from a guess of 40 Mbit/s.
        self._bits, self._seconds = 40_000.0, 0.001

    def observe_latency(self, seconds: float) -> None:
        self._latencies.append(seconds)
        self.least_latency = min(self._latencies)

    def observe_work(self, bits: int, seconds: float) -> None:
        """One round of decoding a frame of `bits` took `seconds`."""
        self._bits = _FORGETTING * self._bits + bits
        self._seconds = _FORGETTING * self._seconds + seconds

    def seconds_for(self, bits: int) -> float:
        """How long one worker takes to decode so many bits."""
        return bits * self._seconds / self._bits

    def bits_ahead(self, frame_bits: int, batch_seconds: float) -> float:
        """How many bits may be open and not yet decoded, if requests wait `batch_seconds` to leave."""
        delay = _HEADROOM * self.least_latency + batch_seconds
        in_transit = delay * self._bits / self._seconds
        return min(
            self._threads * (1.5 * frame_bits + in_transit), max(MOST_BITS_AHEAD, self._threads * frame_bits)
        )
