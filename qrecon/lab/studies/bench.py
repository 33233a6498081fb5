"""Seeded pairs of keys, the decoders under study, and a pool of threads that tries one on the other."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qrecon import paper
from qrecon.lab.studies.intervals import Samples
from qrecon_bob.schemes.fixed_rate import Combine, Decoding, Iteration, Schedule
from qrecon_common.base.bits import Bytes
from qrecon_common.codes.paper import COLUMNS, Waves

Subject = TypeVar("Subject", bound=Hashable)

ALGORITHMS: dict[Schedule, str] = {"flooding": "BP", "shuffled": "SBP", "layered": "LBP"}
#: The paper gives the ends of its five error rates; those between are evenly spaced here.
RATES = (0.0202, 0.0215, 0.0229, 0.0242, 0.0256)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    alice: Bytes = field(repr=False)
    bob: Bytes = field(repr=False)
    #: The nominal error rate, which decoders are told.
    qber: float

    def errors_in(self, bits: Bytes) -> int:
        return int(np.count_nonzero(bits != self.alice))


@dataclass(frozen=True, kw_only=True)
class Decoder:
    """One of the paper's algorithms, on the first `matrices` of the built-in set."""

    schedule: Schedule
    matrices: int = 1
    combine: Combine = "separate"
    waves: Waves = "separated"

    @property
    def name(self) -> str:
        prefix = "M" if self.matrices > 1 else ""
        return prefix + ALGORITHMS[self.schedule] + (" joint" if self.combine == "joint" else "")

    def decode(self, frame: Frame, max_iterations: int = 100) -> Decoding:
        matrices = paper.paper_set(self.matrices, waves=self.waves)
        return paper.decode(
            matrices,
            paper.syndromes(matrices, frame.alice),
            frame.bob,
            frame.qber,
            schedule=self.schedule,
            combine=self.combine,
            max_iterations=max_iterations,
        )

    def iterate(self, frame: Frame) -> Iterator[Iteration]:
        matrices = paper.paper_set(self.matrices, waves=self.waves)
        syndromes = paper.syndromes(matrices, frame.alice)
        return paper.iterate(
            matrices, syndromes, frame.bob, frame.qber, schedule=self.schedule, combine=self.combine
        )


def all_forms(schedule: Schedule) -> tuple[Decoder, Decoder, Decoder]:
    """One matrix, five as in the paper, and five with one posterior."""
    return (
        Decoder(schedule=schedule),
        Decoder(schedule=schedule, matrices=5),
        Decoder(schedule=schedule, matrices=5, combine="joint"),
    )


@dataclass(frozen=True, kw_only=True)
class Bench:
    frames: int
    seed: int = 0
    workers: int = 1
    #: Flip each bit on its own, where the default flips exactly qber x n of them.
    independent_errors: bool = False
    #: Called with the trials done and their total.
    progress: Callable[[int, int], None] = lambda done, total: None

    def frame(self, qber: float, index: int) -> Frame:
        """A pair of keys fixed by the arguments and the seed, so all decoders meet the same keys, on any
        thread."""
        errors = round(qber * COLUMNS)
        generator = np.random.default_rng([self.seed, errors, index])
        alice = generator.integers(0, 2, COLUMNS, dtype=np.uint8)
        if self.independent_errors:
            errors = int(generator.binomial(COLUMNS, qber))
        bob = alice.copy()
        bob[generator.choice(COLUMNS, errors, replace=False)] ^= 1
        return Frame(alice=alice, bob=bob, qber=qber)

    def run(
        self, cases: Iterable[tuple[Subject, float]], trial: Callable[[Subject, Frame], ArrayLike]
    ) -> dict[tuple[Subject, float], Samples]:
        """Try each subject at its error rate. The first axis of each result is the frame."""
        listed: Sequence[tuple[Subject, float]] = list(cases)

        def attempt(number: int) -> ArrayLike:
            subject, qber = listed[number // self.frames]
            return trial(subject, self.frame(qber, number % self.frames))

        total, outcomes = len(listed) * self.frames, []
        self.progress(0, total)
        pool = ThreadPoolExecutor(self.workers)
        try:
            for outcome in pool.map(attempt, range(total)):
                outcomes.append(outcome)
                self.progress(len(outcomes), total)
        finally:
            pool.shutdown(cancel_futures=True)
        return dict(zip(listed, np.split(np.array(outcomes, dtype=np.float64), len(listed)), strict=True))
