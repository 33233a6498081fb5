"""How many keys, and how many of their bits, come out right."""

import itertools
import statistics

import numpy as np
from numpy.typing import ArrayLike

from qrecon.lab.studies import intervals
from qrecon.lab.studies.bench import ALGORITHMS, RATES, Bench, Decoder, Frame, all_forms
from qrecon.lab.studies.results import Label, Panel, Result
from qrecon_common.codes.paper import COLUMNS

_FORMS = ("1 matrix", "5 matrices", "5 matrices, joint")
_SUCCESS_RATE = 0.0275
_CORRECTION_RATE = 0.0267
_CORRECTION_ITERATIONS = 40
_BER_ITERATIONS = 5


def success(bench: Bench) -> Result:
    """A success is Alice's key itself, not merely one with her syndromes."""
    title = "After at most 100 iterations"
    result = Result(panels=[Panel(title=title, measure="success", x="schedule", series="form")])
    forms = {
        decoder: form
        for schedule in ALGORITHMS
        for decoder, form in zip(all_forms(schedule), _FORMS, strict=True)
    }

    def trial(decoder: Decoder, frame: Frame) -> ArrayLike:
        decoding = decoder.decode(frame)
        right = frame.errors_in(decoding.bits) == 0
        return right, decoding.converged and not right

    for (decoder, qber), outcomes in bench.run(itertools.product(forms, [_SUCCESS_RATE]), trial).items():
        labels: dict[str, Label] = {"schedule": decoder.schedule, "form": forms[decoder], "qber": qber}
        result.add("success", intervals.proportion(outcomes[:, 0]), **labels)
        result.add("converged_on_wrong_key", intervals.proportion(outcomes[:, 1]), **labels)
    one, five = (statistics.mean(result.values("success", form=form)) for form in _FORMS[:2])
    result.summary = f"{one:.1%} with one matrix, {five:.1%} with five"
    return result


def corrections(bench: Bench) -> Result:
    """The bits that an iteration puts right, less those that it puts wrong."""
    result = Result(
        panels=[
            Panel(title="In each iteration", measure="net_corrected_bits", x="iteration", series="algorithm"),
            Panel(title="Left after it", measure="wrong_bits", x="iteration", series="algorithm"),
        ]
    )
    runs = bench.run(itertools.product(all_forms("flooding")[:2], [_CORRECTION_RATE]), _wrong_bits)
    for (decoder, qber), wrong in runs.items():
        for step in range(_CORRECTION_ITERATIONS + 1):
            labels: dict[str, Label] = {"algorithm": decoder.name, "qber": qber, "iteration": step}
            result.add("wrong_bits", intervals.mean(wrong[:, step]), **labels)
            if step:
                net = wrong[:, step - 1] - wrong[:, step]
                result.add("net_corrected_bits", intervals.mean(net), **labels)
    one, five = (sum(result.values("net_corrected_bits", algorithm=name)[:3]) for name in ("BP", "MBP"))
    result.summary = f"in the first 3 iterations BP corrects {one:.0f} bits and MBP {five:.0f}"
    return result


def ber(bench: Bench) -> Result:
    result = Result(
        panels=[
            Panel(title=name, measure="ber", x="qber", series="algorithm", where={"schedule": name}, log=True)
            for name in ALGORITHMS
        ]
    )
    decoders = [decoder for schedule in ALGORITHMS for decoder in all_forms(schedule)[:2]]

    def trial(decoder: Decoder, frame: Frame) -> int:
        return frame.errors_in(decoder.decode(frame, _BER_ITERATIONS).bits)

    for (decoder, qber), wrong in bench.run(itertools.product(decoders, RATES), trial).items():
        rate = intervals.event_rate(wrong, COLUMNS)
        result.add("ber", rate, schedule=decoder.schedule, algorithm=decoder.name, qber=qber)
    parts = []
    for name in ("SBP", "MSBP"):
        rate = result.select("ber", algorithm=name, qber=RATES[0])[0].interval
        parts.append(f"{name} under {rate.high:.1e}" if rate.bound else f"{name} {rate.value:.2e}")
    result.summary = f"at {RATES[0]}, {' and '.join(parts)}"
    return result


def _wrong_bits(decoder: Decoder, frame: Frame) -> ArrayLike:
    wrong = np.empty(_CORRECTION_ITERATIONS + 1)
    for state in itertools.islice(decoder.iterate(frame), wrong.size):
        wrong[state.iterations :] = frame.errors_in(state.bits)
        if state.converged:
            break
    return wrong
