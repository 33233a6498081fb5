"""How well the error rate is estimated."""

import itertools

import numpy as np

from qrecon import paper
from qrecon.lab.studies import intervals
from qrecon.lab.studies.bench import Bench, Frame
from qrecon.lab.studies.results import Panel, Result

_RATES = (0.0068, 0.0166, 0.0267)
_SYNDROMES = {"sampling": 0, "single-syndrome": 1, "multi-syndrome": 5}


def estimation(bench: Bench) -> Result:
    """Each estimate is compared with the share of errors that its key really has."""
    result = Result(
        panels=[
            Panel(title="Spread", measure="rms_error", x="qber", series="method"),
            Panel(title="Mean error", measure="bias", x="qber", series="method"),
        ]
    )
    for (method, qber), misses in bench.run(itertools.product(_SYNDROMES, _RATES), _miss).items():
        result.add("rms_error", intervals.root_mean_square(misses), method=method, qber=qber)
        result.add("bias", intervals.mean(misses), method=method, qber=qber)
    parts = []
    for qber in _RATES:
        best = min(result.select("rms_error", qber=qber), key=lambda point: point.interval.value)
        parts.append(f"{best.labels['method']} at {qber}")
    result.summary = f"the most accurate is {', '.join(parts)}"
    return result


def _miss(method: str, frame: Frame) -> float:
    if count := _SYNDROMES[method]:
        matrices = paper.paper_set(count)
        qber = paper.estimate_from_syndromes(matrices, paper.syndromes(matrices, frame.alice), frame.bob).qber
    else:
        # The errors lie at random places, so the same sample is a fair one for every key.
        qber = paper.estimate_from_sample(frame.alice, frame.bob, rng=np.random.default_rng(0)).qber
    return qber - frame.errors_in(frame.bob) / frame.bob.size
