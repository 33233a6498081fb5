"""A block of simulated records, at a cost that follows the detections.

The block is cut into stretches of pulses. One multinomial draw says how many detections of each kind a
stretch holds. Only when rows are asked for are those shuffled and spread over the stretch's pulses, from
the stretch's own seed: so both sides' rows agree, and one stretch at a time is in memory.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.records import RecordFile
from qrecon.quantum.clicks import BOTH, RESENT, SILENT, Table, bobs_clicks, detection_table, sent_table
from qrecon.quantum.fibre import Fibre
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import (
    BASIS,
    BIT,
    CROSS_CLICK,
    DOUBLE_CLICK,
    INTENSITY,
    MAX_DETECTIONS,
    MAX_INDEX,
    MAX_ROWS,
    NO_CLICK,
    Indices,
    Records,
)
from qrecon_common.security.source import Source

_MOST_ROWS = 2**20
# The mean detections in a stretch: a quarter of _MOST_ROWS, so that no stretch exceeds that by chance.
_STRETCH_DETECTIONS = 2**18
# Alice's clicks outnumber Bob's by the fibre's loss. More than these would fill gigabytes of CSV.
_MOST_SINGLES = 2**26
# Drift is followed in steps. With 64 a period, none is over 5% of the swing.
_STEPS_PER_PERIOD, _MOST_STEPS = 64, 4096


@dataclass(frozen=True, kw_only=True)
class Truth:
    """Sifted detections by the photons, or pairs, that were sent. No real link knows these."""

    vacuum_key: int
    single_photon_key: int
    single_photon_test: int
    #: Among single clicks. Sifting's random bits add about half of the double clicks.
    single_photon_test_errors: int
    single_photon_test_double_clicks: int
    #: Those of `single_photon_key` whose bit Eve knows from bright resending.
    resent_key: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Stretch:
    start: int
    stop: int
    #: Detections of each kind, shaped as a table of detections.
    counts: NDArray[np.int64]
    #: For an undetected round, the chance of each of Alice's codes, up to a factor.
    undetected: Table
    hold_off: int
    seed: np.random.SeedSequence

    def detections(self, rng: np.random.Generator, codes: Bytes) -> Records:
        kinds = np.repeat(np.arange(self.counts.size), self.counts.ravel())
        rng.shuffle(kinds)
        index = _subset(rng, self.stop - self.start - self.hold_off * kinds.size, kinds.size)
        index += np.uint64(self.start)
        if self.hold_off:
            index += np.arange(kinds.size, dtype=np.uint64) * np.uint64(self.hold_off)
        rows = codes.ravel()[kinds]
        kept = rows != NO_CLICK if NO_CLICK in codes else slice(None)
        return Records(codes=rows[kept], index=index[kept])

    def every_pulse(self, rng: np.random.Generator, detected: Records) -> Iterator[Records]:
        assert detected.index is not None
        steps = self.undetected.cumsum()
        thresholds = (steps[:-1] / (steps[-1] or 1) * (2**32 - 1)).astype(np.uint32)
        for start in range(self.start, self.stop, _MOST_ROWS):
            stop = min(start + _MOST_ROWS, self.stop)
            draws = rng.integers(2**32, size=stop - start, dtype=np.uint32)
            codes = np.zeros(draws.size, np.uint8)
            for threshold in thresholds:
                codes += draws >= threshold
            rows = slice(*np.searchsorted(detected.index, np.array([start, stop], np.uint64)))
            codes[detected.index[rows] - np.uint64(start)] = detected.codes[rows]
            yield Records(codes=codes, index=np.arange(start, stop, dtype=np.uint64))


class Block:
    """Both sides' records of one run. `alice()` and `bob()` give the same rows at every call."""

    def __init__(self, source: Source, stretches: list[_Stretch], *, every_pulse: bool) -> None:
        self._stretches, self._every_pulse = stretches, every_pulse
        self.pulses = stretches[-1].stop
        pulses = self.pulses if source.model.counts_pulses else source.pulses
        #: The source to distil with. It is marked as simulated, and states the true pulses and singles
        #: wherever the bound needs them.
        self.source = replace(source, pulses=pulses, simulated=True)
        counts = np.sum([stretch.counts for stretch in stretches], axis=0)
        self.detections = int(bobs_clicks(counts))
        resent = counts[RESENT:].sum(axis=0)
        counts[1] += resent
        key, test = (
            counts[:, :, basis, :, basis].sum(axis=1) for basis in (source.key_basis, 1 - source.key_basis)
        )
        self.truth = Truth(
            vacuum_key=int(key[0].sum()),
            single_photon_key=int(key[1].sum()),
            single_photon_test=int(test[1].sum()),
            single_photon_test_errors=int(test[1, 0, 1] + test[1, 1, 0]),
            single_photon_test_double_clicks=int(test[1, :, BOTH].sum()),
            resent_key=int(resent[:, source.key_basis, :, source.key_basis].sum()),
        )
        _, level, alice_basis, bit, bob_basis, outcome = np.indices(counts.shape)
        bases, outcomes = np.array([0, BASIS, CROSS_CLICK, NO_CLICK]), np.array([0, BIT, DOUBLE_CLICK])
        self._alice_codes = (INTENSITY * level + bases[alice_basis] + outcomes[bit]).astype(np.uint8)
        self._bob_codes = (bases[bob_basis] + outcomes[outcome]).astype(np.uint8)

    def alice(self) -> Iterator[Records]:
        return self._rows(self._alice_codes, every_pulse=self._every_pulse)

    def bob(self) -> Iterator[Records]:
        return self._rows(self._bob_codes, every_pulse=False)

    def _rows(self, codes: Bytes, *, every_pulse: bool) -> Iterator[Records]:
        for stretch in self._stretches:
            rng = np.random.default_rng(stretch.seed)
            detected = stretch.detections(rng, codes)
            if every_pulse:
                yield from stretch.every_pulse(rng, detected)
            elif detected.codes.size:
                yield detected


def simulate_block(
    fibre: Fibre,
    source: Source,
    *,
    pulses: int,
    seed: int | None = None,
    every_pulse: bool = False,
    start_time: float = 0.0,
) -> Block:
    """Send `pulses` pulses, the first at `start_time` seconds into the drift. The bits are never secret.

    Alice's records hold only the rounds that Bob detected, unless `every_pulse`. Indices start from 0.
    With entangled pairs and passive receivers, each side's hold all its clicks, unless the block's source
    states `singles`.
    """
    if not 1 <= pulses <= MAX_INDEX or pulses != int(pulses):
        raise InputError(f"a block has a whole number of pulses from 1 to {MAX_INDEX:.1e}, not {pulses:g}")
    pulses = int(pulses)
    if seed is not None and seed < 0:
        raise InputError(f"the seed is 0 or more, not {seed}")
    if not math.isfinite(start_time):
        raise InputError(f"the start time is a number of seconds, not {start_time}")
    if every_pulse and not source.prepared:
        raise InputError(
            "under bbm92 the records are clicks or coincidences, so Alice has no row for every pulse"
        )
    if every_pulse and pulses > MAX_ROWS:
        raise InputError(
            f"a row for each of {pulses:,} pulses is over the limit of {MAX_ROWS:,} rows; "
            "keep only the detected rounds, or send fewer pulses"
        )
    table = detection_table(fibre, source, fibre.misalignment)
    # 1 for each kind of round that the records hold.
    recorded = np.ones(table.shape, np.int64)
    if coincidences := _coincidences_only(source, pulses * table):
        recorded[:, :, SILENT] = recorded[..., SILENT, :] = 0
    rows, expected = pulses * (table * recorded).sum(), pulses * bobs_clicks(table * recorded)
    if expected > MAX_DETECTIONS:
        raise InputError(f"about {expected:,.0f} detections is over a block's limit of {MAX_DETECTIONS:,}")
    periods = pulses / fibre.pulse_rate / fibre.drift_period if fibre.drift else 0
    steps = max(rows / _STRETCH_DETECTIONS, min(periods * _STEPS_PER_PERIOD, _MOST_STEPS, pulses), 1)
    pieces = math.ceil(steps)
    seeds = np.random.SeedSequence(seed)
    rng, sent, stretches = np.random.default_rng(seeds), sent_table(fibre, source), []
    hold_off, total = source.model.hold_off_rounds or 0, np.zeros_like(recorded)
    for start, stop in pairwise(pulses * piece // pieces for piece in range(pieces + 1)):
        if fibre.drift:
            when, seconds = start_time + start / fibre.pulse_rate, (stop - start) / fibre.pulse_rate
            table = detection_table(fibre, source, fibre.misalignment_during(when, seconds))
        gain = table.sum()
        detections = min(rng.binomial(stop - start, min(gain, 1)), (stop - start) // (hold_off + 1))
        counts = rng.multinomial(detections, table.ravel() / (gain or 1)).reshape(table.shape)
        total += counts
        undetected = (sent - table.sum(axis=(0, 4, 5))[:, :2, :2]).clip(0).ravel()
        stretches.append(
            _Stretch(
                start=start,
                stop=stop,
                counts=counts * recorded,
                undetected=undetected,
                hold_off=hold_off,
                seed=seeds.spawn(1)[0],
            )
        )
    if coincidences:
        singles: dict[str, Any] = {"singles": (int(total[:, :, :SILENT].sum()) + 1, bobs_clicks(total) + 1)}
        source = replace(source, **singles)
    return Block(source, stretches, every_pulse=every_pulse)


def _coincidences_only(source: Source, expected: Table) -> bool:
    """Whether two passive receivers' other clicks are stated in the source, and left out of the records."""
    if source.prepared or not source.model.passive:
        return False
    alices, bobs = expected[:, :, :SILENT], bobs_clicks(expected)
    # Screening takes records in which over 90% of a side's clicks have a partner for coincidences anyway.
    heralded = bobs_clicks(alices) > 0.8 * bobs
    return bool(getattr(source.model, "singles", ()) or alices.sum() > _MOST_SINGLES or heralded)


def _subset(rng: np.random.Generator, population: int, size: int) -> Indices:
    """A uniform choice of `size` numbers below `population`, in ascending order."""
    if population <= 4 * size:
        return np.flatnonzero(rng.permutation(population) < size).astype(np.uint64)
    chosen = np.empty(0, np.uint64)
    while chosen.size < size:
        drawn = np.sort(rng.integers(population, size=size - chosen.size, dtype=np.uint64))
        merged = np.sort(np.concatenate([chosen, drawn]), kind="stable")
        chosen = merged[np.concatenate([[True], merged[1:] != merged[:-1]])]
    return chosen


def record_files(block: Block, *, first_round: int = 0) -> tuple[RecordFile, RecordFile]:
    """Alice's records and Bob's, as a client takes them. For a stream, indices count from `first_round`."""

    def shifted(read: Callable[[], Iterator[Records]]) -> Callable[[], Iterator[Records]]:
        shift = np.uint64(first_round)
        return lambda: (
            rows if rows.index is None or not shift else replace(rows, index=rows.index + shift)
            for rows in read()
        )

    common: dict[str, Any] = {"description": "simulated", "indexed": True, "rows": None}
    return (
        RecordFile(
            name="Alice's records",
            has_intensity=block.source.levels > 1,
            _read=shifted(block.alice),
            **common,
        ),
        RecordFile(name="Bob's records", has_intensity=False, _read=shifted(block.bob), **common),
    )
