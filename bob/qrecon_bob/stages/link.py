"""What Bob's blocks share: the error rates of the link's earlier keys, and its room for open frames."""

from typing import Any, NamedTuple

from qrecon_bob.qber.memory import Guess, guess_from
from qrecon_bob.schemes.base import SchemeMoves
from qrecon_bob.stages.window import Window
from qrecon_common.config.settings import Config


class _Wait(NamedTuple):
    """How long requests may wait to share one commit. Longer is faster, but opens frames on older
    forecasts."""

    seconds: float = 0.008
    #: While the error rate is stable, they may also wait for a worker to decode so many frames.
    frames: int = 0


#: By profile. The others wait the least.
_WAITS = {"balanced": _Wait(frames=4), "fast": _Wait(seconds=0.032, frames=10)}


class Link:
    def __init__(self, config: Config, history: list[list[int]]) -> None:
        """`history` holds the errors and the bits of each recent key, newest first."""
        self.window, self.history = Window(config.reconcile.workers), history
        self._most_frames, self._workers = config.limits.frames_in_flight, config.reconcile.workers
        #: The bits that await decoding, and the open frames, over all blocks. The party counts these afresh
        #: before it gives the blocks their turns.
        self.bits_ahead = self.open_frames = 0
        #: How long requests may now wait to share a commit, as the block that last opened a frame allows.
        self.batch_seconds = 0.0

    def guess(self) -> Guess:
        return guess_from(self.history)

    def has_room(self, moves: SchemeMoves[Any]) -> bool:
        """Whether the block with these moves may open another frame."""
        # A worker that decodes several frames at once waits for a whole batch, so nearly two are kept open.
        bits = max((2 * moves.frames_at_once - 1) * moves.frame_bits, moves.task_bits)
        allowed = self.window.bits_ahead(bits, self._batch_seconds(moves))
        return self.open_frames < self._most_frames and self.bits_ahead < allowed

    def batch_room(self) -> int:
        """The most frames that a batch may have now. The limit on frames must hold two for each worker."""
        return min(self._most_frames - self.open_frames, self._most_frames // (2 * self._workers))

    def opened(self, moves: SchemeMoves[Any], frames: int, bits: int) -> None:
        """A block has begun so many frames, with so many bits to decode."""
        self.bits_ahead, self.open_frames = self.bits_ahead + bits, self.open_frames + frames
        self.batch_seconds = self._batch_seconds(moves)

    def _batch_seconds(self, moves: SchemeMoves[Any]) -> float:
        wait = _WAITS.get(moves.scheme.terms.profile, _Wait())
        # The requests of a batch share a commit as it is.
        single = moves.task_bits <= moves.frames_at_once * moves.frame_bits
        bits = wait.frames * moves.frame_bits if moves.rate_is_stable and single else 0
        return max(wait.seconds, self.window.seconds_for(bits))
