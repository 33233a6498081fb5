"""What the paper's syndromes disclose, and what else that many bits could buy."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from qrecon import paper
from qrecon.lab.simulation import rate_adaptive_frame
from qrecon.lab.studies import intervals
from qrecon.lab.studies.bench import Bench, Frame
from qrecon.lab.studies.results import Label, Panel, Result
from qrecon_common.codes.paper import COLUMNS, ROWS

_COUNTS = (1, 2, 3, 4, 5)
#: The eavesdropper lists the candidates only if there are at most 2 to this power.
_MOST_UNKNOWN_BITS = 4

#: For each number of matrices, error rates up to near the Shannon limit of that many rows.
_RATES = {
    1: (0.015, 0.02, 0.0246, 0.026, 0.0275, 0.029),
    2: (0.0246, 0.026, 0.0275, 0.03, 0.035, 0.04, 0.05, 0.06, 0.065, 0.07, 0.075),
    3: (0.0246, 0.026, 0.0275, 0.03, 0.035, 0.04, 0.05, 0.08, 0.1, 0.11, 0.12, 0.13, 0.14),
}
_SCHEMES = ("paper", "nested", "paper, joint", "one matrix")


def leakage(bench: Bench) -> Result:
    """The eavesdropper sees the matrices and Alice's syndromes, and nothing of Bob's key."""
    result = Result(
        panels=[
            Panel(title=f"Of {COLUMNS:,} key bits", measure="bits_disclosed", x="matrices", series="account"),
            Panel(title="From the syndromes alone", measure="key_found", x="matrices", series="account"),
        ]
    )
    runs = bench.run(itertools.product(_COUNTS, [0.0]), _eavesdrop)
    for (count, _), outcomes in runs.items():
        matrices = paper.paper_set(count)
        for account, bits in (
            ("rank of the stack", matrices.rank),
            ("the paper's claim", ROWS),
            ("after dropping the pivot bits", paper.leak_after_dropping(matrices)),
        ):
            result.add("bits_disclosed", intervals.exact(bits), account=account, matrices=count)
        labels: dict[str, Label] = {"account": "eavesdropper", "matrices": count}
        result.add("log2_candidates", intervals.mean(outcomes[:, 0]), **labels)
        result.add("key_found", intervals.proportion(outcomes[:, 1]), **labels)
    ranks = ", ".join(f"{rank:,}" for rank in result.values("bits_disclosed", account="rank of the stack"))
    unknown, found = runs[_COUNTS[-1], 0.0].T
    result.summary = (
        f"1 to 5 matrices leak {ranks} bits; five syndromes leave {2 ** int(unknown.max()):,} candidates, "
        f"and Alice's key was among them in {int(found.sum())} of {found.size} trials"
    )
    return result


def equal_leakage(bench: Bench) -> Result:
    """Compare schemes that may disclose the same number of bits.

    All use the layered schedule and know the error rate. Rate-adaptive sets take only the rows they need.
    """
    result = Result(
        panels=[
            Panel(
                title=f"u = {count}: at most {count * ROWS:,} bits",
                measure=measure,
                x="qber",
                series="scheme",
                where={"matrices": count},
            )
            for measure, count in itertools.product(("success", "bits_disclosed"), _RATES)
        ]
    )
    tall = {count: _one_matrix(count) for count in _RATES if count > 1}

    def trial(subject: tuple[str, int], frame: Frame) -> ArrayLike:
        scheme, count = subject
        if scheme == "nested":
            run = rate_adaptive_frame(frame.alice, frame.bob, frame.qber, count * ROWS)
            return run.success, run.rows, run.iterations, run.rounds
        matrices = tall[count] if scheme == "one matrix" else paper.paper_set(count)
        decoding = paper.decode(
            matrices,
            paper.syndromes(matrices, frame.alice),
            frame.bob,
            frame.qber,
            schedule="layered",
            combine="separate" if scheme == "paper" else "joint",
        )
        return frame.errors_in(decoding.bits) == 0, matrices.rank, decoding.iterations, 1

    # With u = 1 the joint form and the one matrix are the paper's scheme itself.
    subjects = [(scheme, count) for count in _RATES for scheme in (_SCHEMES if count > 1 else _SCHEMES[:2])]
    cases = [(subject, qber) for subject in subjects for qber in _RATES[subject[1]]]
    for ((scheme, count), qber), outcomes in bench.run(cases, trial).items():
        labels: dict[str, Label] = {"matrices": count, "scheme": scheme, "qber": qber}
        result.add("success", intervals.proportion(outcomes[:, 0]), **labels)
        for measure, samples in zip(("bits_disclosed", "iterations", "rounds"), outcomes.T[1:], strict=True):
            result.add(measure, intervals.mean(samples), **labels)
    most = max(_RATES)
    reaches = "; ".join(f"{scheme} {_reach(result, scheme, most)}" for scheme in _SCHEMES)
    result.summary = f"the highest error rate tried at which {most * ROWS:,} bits fix 90% of keys: {reaches}"
    return result


def _eavesdrop(count: int, frame: Frame) -> ArrayLike:
    matrices = paper.paper_set(count)
    candidates = paper.candidate_keys(matrices, paper.syndromes(matrices, frame.alice))
    few = candidates.dimension <= _MOST_UNKNOWN_BITS
    return candidates.dimension, few and any(np.array_equal(key, frame.alice) for key in candidates)


def _one_matrix(count: int) -> paper.ExplicitSet:
    """As many rows as `count` matrices, untuned: H_1's mix of degrees, with as much degree 2 for each row."""
    columns = np.bincount(paper.paper_set(1).matrices[0].column_degrees()).tolist()
    rest = COLUMNS - count * columns[2]
    degrees = {
        degree: number * rest // (COLUMNS - columns[2])
        for degree, number in enumerate(columns)
        if degree > 2 and number
    }
    degrees[2] = COLUMNS - sum(degrees.values())
    return paper.ExplicitSet(matrices=(paper.peg_matrix(count * ROWS, degrees),))


def _reach(result: Result, scheme: str, count: int) -> Label:
    points = result.select("success", scheme=scheme, matrices=count)
    return max((point.labels["qber"] for point in points if point.interval.value >= 0.9), default="none")
