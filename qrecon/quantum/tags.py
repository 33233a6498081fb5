"""A simulated link that gives time tags, photon by photon. docs/simulation.md states the model.

The true time is Alice's clock, in picoseconds from the start. It is simulated in slices, so memory does not
grow with the duration. Here photons are drawn and reach detectors, and tag_receiver.py makes tags of them.
"""

import heapq
import itertools
import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.tags.tagger import DETECTORS
from qrecon.quantum.tag_receiver import Receiver, Restart
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import BASIS, INTENSITY, Records
from qrecon_common.base.tags import SECOND, Tags, Times
from qrecon_common.config.timing import Timing
from qrecon_common.pairing.clocks import Line
from qrecon_common.security.models.base import NO_DETECTOR_MEMORY
from qrecon_common.security.models.passive_receiver import EQUAL_TIMING
from qrecon_common.security.source import Source

__all__ = ["Restart", "TagLink"]

_RANGES = {
    "seconds": (1e-3, 1e6),
    "pair_hz": (0, 1e9),
    "loss_db": (0, 200),
    "detector_efficiency": (1e-6, 1),
    "splitter": (0.01, 0.99),
    "misalignment": (0, 0.5),
    "jitter_seconds": (0, 1e-6),
    "dead_seconds": (0, 1e-4),
    "dark_hz": (0, 1e7),
    "offset_seconds": (-1e6, 1e6),
    "drift_ppm": (-1e4, 1e4),
    "wander_ppm": (0, 10),
    "late_seconds": (-1e6, 1e6),
    "fade_hz": (0, 1e3),
    "fade_seconds": (0, 1e6),
    "fade_db": (0, 200),
    "beacon_probability": (0, 1),
}
#: The drift takes a step of its random walk this often.
_STEP = SECOND // 10
#: A slice has about so many photons or pulses at most.
_SLICE_PHOTONS, _SLICE_PULSES = 1 << 18, 1 << 22
#: The beacon's own oscillator is this far off, and a flash has this rms width in picoseconds.
_BEACON_DRIFT, _FLASH_WIDTH = 20e-6, 1000
#: The transmitter. These shares are multiples of 2^-3, so one random byte gives a pulse's state exactly.
_INTENSITIES, _PROBABILITIES, _KEY_BASIS_PROBABILITY = (0.5, 0.15, 0.0002), (0.625, 0.25, 0.125), 0.75
_STATES = np.add.outer(
    INTENSITY * np.repeat([0, 1, 2], [round(32 * each) for each in _PROBABILITIES]),
    np.repeat([0, 1, BASIS, BASIS + 1], [3, 3, 1, 1]),
).astype(np.uint8)
#: Each use of chance has its own generator, so that the clock and the fades can be drawn again alone.
_PHOTONS, _CLOCK, _FADES = range(3)


@dataclass(frozen=True, kw_only=True)
class TagLink:
    """Entangled "pairs" from a continuous source at Alice, or her decoy-state "pulses".

    Each receiver is passive, and basis 0 is the key basis. Equal links give equal tags.
    """

    kind: str = "pairs"
    seconds: float = 3.0
    seed: int = field(default_factory=lambda: secrets.randbits(63))
    pair_hz: float = 5e5
    pulse_hz: float = 5e6
    #: On the way to Bob.
    loss_db: float = 3.0
    detector_efficiency: float = 0.5
    #: The key arm's share of the light.
    splitter: float = 0.5
    misalignment: float = 0.01

    #: Of each detector: the rms jitter, the dead time and the dark counts.
    jitter_seconds: float = 100e-12
    dead_seconds: float = 25e-9
    dark_hz: float = 200.0
    #: Of H, V, D and A on both sides: the delays that `tagger` states, and what Bob's have beyond those.
    delay_seconds: tuple[float, ...] = (0.0, 1.2e-9, -0.4e-9, 2.5e-9)
    unstated_delay_seconds: tuple[float, ...] = (0.0, 0.0, 0.0, 0.0)

    #: Bob's clock less Alice's at the start, and how much faster it runs then.
    offset_seconds: float = 0.123456789
    drift_ppm: float = 40.0
    #: The drift walks at random, by this much rms in a second.
    wander_ppm: float = 0.001
    #: Bob starts to record so much later than Alice, or if this is negative, earlier.
    late_seconds: float = 0.0
    restarts: tuple[Restart, ...] = ()

    #: Each fade's start and length in seconds. Further ones of `fade_seconds` start at random, at `fade_hz`.
    fades: tuple[tuple[float, float], ...] = ()
    fade_hz: float = 0.0
    fade_seconds: float = 1.0
    fade_db: float = 60.0

    #: A beacon flashes at about this rate, and makes each detector click with this probability.
    beacon_hz: float | None = None
    beacon_probability: float = 0.5

    window_seconds: float = 1e-9
    opening_seconds: float = 0.25

    def __post_init__(self) -> None:
        if self.kind not in ("pairs", "pulses"):
            raise InputError(f"the kind of link is pairs or pulses, not {self.kind!r}")
        for name, (least, most) in _RANGES.items():
            value = getattr(self, name)
            if not isinstance(value, int | float) or not least <= value <= most:
                raise InputError(f"{name} is a number from {least:g} to {most:g}, not {value!r}")
        for name in ("delay_seconds", "unstated_delay_seconds"):
            if len(delays := getattr(self, name)) != 4 or not all(abs(each) <= 1e-5 for each in delays):
                raise InputError(f"{name} is four delays of up to 1e-05, for H, V, D and A, not {delays!r}")
        if not all(start >= 0 and 0 < length < math.inf for start, length in self.fades):
            raise InputError(f"a fade has a start of 0 or more and a length above 0, unlike {self.fades!r}")
        if self.kind == "pulses" and any(each.side == "alice" for each in self.restarts):
            raise InputError("a transmitter has no tagger to restart; restart Bob's")
        Timing(**self._timing())

    def batches(self) -> Iterator[tuple[Tags | Records, Tags]]:
        """Alice's part and Bob's of each slice of time. Either may be empty.

        The stated delays are already subtracted, as `read_tags` does. `table` adds them again.
        """
        return ((hers, his) for hers, his, _ in self.slices())

    def slices(self) -> Iterator[tuple[Tags | Records, Tags, float]]:
        """The same, each with the share of the duration that is done."""
        rng, fades = self._rng(_PHOTONS), self.fade_times()
        alice, bob = self._receiver("alice", rng), self._receiver("bob", rng)
        fading, fade = [], next(fades, None)
        for start, end, line in self._intervals():
            while fade and fade[0] < end:
                fading.append(fade)
                fade = next(fades, None)
            fading = [each for each in fading if each[1] > start]
            last = end == self._end
            hers: Tags | Records
            if self.kind == "pairs":
                at_alice, at_bob = self._pairs(rng, start, end)
                light = [at_alice, self._flashes(rng, start, end)]
                hers = alice.record(light, start, end, Line(0, 0, 0.0), last=last)
            else:
                hers, at_bob = self._pulses(rng, start, end)
            light = [self._faded(rng, each, fading) for each in (at_bob, self._flashes(rng, start, end))]
            yield hers, bob.record(light, start, end, line, last=last), end / self._end

    def table(self, tags: Tags) -> dict[str, NDArray[Any]]:
        """Tags as the tagger gives them, with each detector's delay: what `submit_tags` takes."""
        times = tags.times + _picoseconds(self.delay_seconds).take(tags.detectors)
        order = times.argsort(kind="stable")
        return {"time_ps": times.take(order), "channel": tags.detectors.take(order) + np.uint8(1)}

    def clock(self, seconds: float = 0.0) -> Line:
        """Bob's true clock against Alice's, so long after the start. It counts the restarts until then."""
        at = round(seconds * SECOND)
        line = next(itertools.islice(self._lines(), at // _STEP, None)).moved(at)
        hers, his = (
            max((each.end for each in self.restarts if each.side == side and each.end <= at), default=None)
            for side in ("alice", "bob")
        )
        zero = 0 if his is None else next(itertools.islice(self._lines(), his // _STEP, None)).image(his)
        return Line(at - (hers or 0), line.offset + (hers or 0) - zero, line.drift)

    def fade_times(self) -> Iterator[tuple[int, int]]:
        """Each fade's start and end in picoseconds, by its start."""

        def at_random() -> Iterator[tuple[float, float]]:
            rng, start = self._rng(_FADES), 0.0
            while self.fade_hz and (start := start + rng.exponential(1 / self.fade_hz)) < self.seconds:
                yield start, self.fade_seconds

        for start, length in heapq.merge(sorted(self.fades), at_random()):
            if start < self.seconds:
                yield round(start * SECOND), round((start + length) * SECOND)

    def tagger(self) -> dict[str, Any]:
        """The settings of both sides' tagger.toml."""
        return {
            "channels": {name: number for number, name in enumerate(DETECTORS, 1)},
            "delay_seconds": dict(zip(DETECTORS, self.delay_seconds, strict=True)),
            **self._timing(),
        }

    def source(self, **settings: Any) -> Source:
        """A source true of these devices, marked as simulated. `settings` replace its own."""
        stated: dict[str, Any] = {
            "protocol": "bbm92",
            "receiver": "passive",
            "splitter": self.splitter,
            "detector_mismatch": 0.0,
            # The bound needs a limit above 0. The margin is for a window on a clock that runs slow.
            "dark_count_probability": float(f"{1.02 * self.dark_hz * self.window_seconds:.3g}") or 1e-15,
            "assume": (NO_DETECTOR_MEMORY, EQUAL_TIMING),
            "simulated": True,
        }
        if self.kind == "pulses":
            stated |= {
                "protocol": "decoy-bb84",
                "intensities": _INTENSITIES,
                "probabilities": _PROBABILITIES,
                "key_basis_probability": _KEY_BASIS_PROBABILITY,
                "pulses": self.pulses,
            }
        return Source(**stated | settings)

    @property
    def pulses(self) -> int:
        """How many a transmitter sends."""
        return math.ceil(self._end / self._period)

    @property
    def _end(self) -> int:
        return round(self.seconds * SECOND)

    @property
    def _period(self) -> Fraction:
        return SECOND / Fraction(self.pulse_hz)

    @property
    def _at_bob(self) -> float:
        """The chance that a photon sent to Bob makes a detector click, if that is at rest."""
        return self.detector_efficiency * math.pow(10, -self.loss_db / 10)

    def _timing(self) -> dict[str, Any]:
        stated = {
            "window_seconds": self.window_seconds,
            "opening_seconds": self.opening_seconds,
            "pulse_hz": self.pulse_hz if self.kind == "pulses" else None,
            "beacon_hz": self.beacon_hz,
            "recovery_seconds": float(f"{1.2 * self.dead_seconds:.3g}"),
        }
        return {name: value for name, value in stated.items() if value is not None}

    def _rng(self, use: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, use])

    def _receiver(self, side: str, rng: np.random.Generator) -> Receiver:
        late = round(self.late_seconds * SECOND) * (1 if side == "bob" else -1)
        return Receiver(
            rng=rng,
            jitter=self.jitter_seconds * SECOND,
            dead=round(self.dead_seconds * SECOND),
            dark_hz=self.dark_hz,
            delays=_picoseconds(self.unstated_delay_seconds) * (side == "bob"),
            first=late if late > 0 else None,
            restarts=sorted(each for each in self.restarts if each.side == side),
        )

    def _lines(self) -> Iterator[Line]:
        """Bob's clock during each step, were it never restarted."""
        rng, line = self._rng(_CLOCK), Line(0, round(self.offset_seconds * SECOND), self.drift_ppm * 1e-6)
        while True:
            yield line
            step = rng.normal(0, self.wander_ppm * 1e-6 * math.sqrt(_STEP / SECOND))
            line = line.moved(line.at + _STEP, drift=step)

    def _intervals(self) -> Iterator[tuple[int, int, Line]]:
        """Each slice's start and end, and Bob's clock in it. None has tags from both sides of a restart."""
        if self.kind == "pairs":
            load = self.pair_hz * (self.detector_efficiency + self._at_bob) / _SLICE_PHOTONS
        else:
            load = self.pulse_hz * max(self._at_bob * _INTENSITIES[0] / _SLICE_PHOTONS, 1 / _SLICE_PULSES)
        parts = math.ceil((load + 4 * self.dark_hz / _SLICE_PHOTONS) * _STEP / SECOND) or 1
        silences = [(each.start + each.end) // 2 for each in self.restarts]
        for start, line in zip(range(0, self._end, _STEP), self._lines(), strict=False):
            end = min(start + _STEP, self._end)
            cuts = {start + _STEP * part // parts for part in range(parts)}.union(silences)
            for edges in itertools.pairwise([*sorted(cut for cut in cuts if start <= cut < end), end]):
                yield *edges, line

    def _pairs(self, rng: np.random.Generator, start: int, end: int) -> tuple[Tags, Tags]:
        """The photons that reach a detector of Alice's, and of Bob's. Pairs are independent of each other."""
        hers, his = self.detector_efficiency, self._at_bob
        either = hers + his - hers * his
        count = rng.poisson(self.pair_hz * either * (end - start) / SECOND)
        times = start + _sorted_below(rng, end - start, count)
        states, fate = self._arms(rng, count) + _bits(rng, count), rng.random(count, np.float32) * either
        at_alice, at_bob = np.flatnonzero(fate < hers), np.flatnonzero(fate >= either - his)
        return (
            Tags(times=times.take(at_alice), detectors=states.take(at_alice)),
            Tags(times=times.take(at_bob), detectors=self._measured(rng, states.take(at_bob))),
        )

    def _pulses(self, rng: np.random.Generator, start: int, end: int) -> tuple[Records, Tags]:
        """Alice's states, and the photons that reach a detector of Bob's.

        Photons are strewn evenly over the pulses and thinned by intensity, so each has a Poisson number.
        """
        first, stop = (math.ceil(each / self._period) for each in (start, end))
        codes = _STATES.take(np.frombuffer(rng.bytes(stop - first), np.uint8))
        rows = _sorted_below(rng, codes.size, rng.poisson(codes.size * _INTENSITIES[0] * self._at_bob))
        means = np.take(_INTENSITIES, codes.take(rows) // INTENSITY)
        rows = rows.compress(rng.random(rows.size) * _INTENSITIES[0] < means)
        times = round(first * self._period) + np.rint(rows * float(self._period)).astype(np.int64)
        unrecorded = max(math.ceil(round(-self.late_seconds * SECOND) / self._period) - first, 0)
        detectors = self._measured(rng, codes.take(rows) % INTENSITY)
        return Records(codes=codes[unrecorded:]), Tags(times=times, detectors=detectors)

    def _arms(self, rng: np.random.Generator, count: int) -> Bytes:
        return (rng.random(count, np.float32) >= self.splitter) * np.uint8(BASIS)

    def _measured(self, rng: np.random.Generator, states: Bytes) -> Bytes:
        """The detector at Bob that each photon reaches."""
        arms = self._arms(rng, states.size)
        wrong = np.where(arms == states & BASIS, np.float32(self.misalignment), np.float32(0.5))
        return arms + (states & 1 ^ (rng.random(states.size, np.float32) < wrong))

    def _flashes(self, rng: np.random.Generator, start: int, end: int) -> Tags:
        if not self.beacon_hz:
            return Tags.joined([])
        period = SECOND / Fraction(self.beacon_hz * (1 + _BEACON_DRIFT))
        first, stop = (math.ceil(each / period - Fraction(1, 3)) for each in (start, end))
        flashes, detectors = np.nonzero(rng.random((stop - first, 4)) < self.beacon_probability)
        after = flashes * float(period) + rng.normal(0, _FLASH_WIDTH, flashes.size)
        times = round((first + Fraction(1, 3)) * period) + after.astype(np.int64)
        return Tags(times=times, detectors=detectors.astype(np.uint8))

    def _faded(self, rng: np.random.Generator, light: Tags, fades: list[tuple[int, int]]) -> Tags:
        if not fades:
            return light
        within = np.any([(start <= light.times) & (light.times < end) for start, end in fades], axis=0)
        return light.rows(~within | (rng.random(len(light)) < math.pow(10, -self.fade_db / 10)))


def _picoseconds(seconds: tuple[float, ...]) -> Times:
    return np.rint(np.multiply(seconds, SECOND)).astype(np.int64)


def _bits(rng: np.random.Generator, count: int) -> Bytes:
    return rng.integers(2, size=count, dtype=np.uint8)


def _sorted_below(rng: np.random.Generator, limit: int, count: int) -> Times:
    """Independent uniform integers in order, with no sort: sums of exponential steps, scaled to the range."""
    sums = rng.standard_exponential(count + 1).cumsum()
    return np.asarray(np.minimum((sums[:-1] * (limit / sums[-1])).astype(np.int64), limit - 1))
