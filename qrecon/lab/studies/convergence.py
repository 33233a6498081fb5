"""How many iterations decoding takes. A key that never converges counts as the limit, 100."""

import itertools
from typing import get_args

from qrecon.lab.studies import intervals
from qrecon.lab.studies.bench import ALGORITHMS, RATES, Bench, Decoder, Frame, all_forms
from qrecon.lab.studies.results import Label, Panel, Result
from qrecon_bob.schemes.fixed_rate import Combine
from qrecon_common.codes.paper import Waves

_COUNTS = (1, 2, 3, 4, 5)
_COUNT_RATE = 0.0246


def iterations(bench: Bench) -> Result:
    result = Result(panels=_by_schedule("qber", "algorithm"))
    decoders = [decoder for schedule in ALGORITHMS for decoder in all_forms(schedule)]
    runs = bench.run(itertools.product(decoders, RATES), _iterations)
    for (decoder, qber), taken in runs.items():
        labels: dict[str, Label] = {"schedule": decoder.schedule, "algorithm": decoder.name, "qber": qber}
        result.add("iterations", intervals.mean(taken), **labels)
        if decoder.matrices > 1:
            single = runs[Decoder(schedule=decoder.schedule), qber]
            result.add("iteration_cut", intervals.reduction(single, taken), **labels)
    result.summary = "cut by " + ", ".join(
        f"{_span(result.values('iteration_cut', algorithm=f'M{name}'))} (M{name})"
        for name in ALGORITHMS.values()
    )
    return result


def matrices(bench: Bench) -> Result:
    result = Result(panels=_by_schedule("matrices", "combine"))
    decoders = [
        Decoder(schedule=schedule, matrices=count, combine=combine)
        for schedule, combine, count in itertools.product(ALGORITHMS, get_args(Combine), _COUNTS)
    ]
    for (decoder, qber), taken in bench.run(itertools.product(decoders, [_COUNT_RATE]), _iterations).items():
        result.add(
            "iterations",
            intervals.mean(taken),
            schedule=decoder.schedule,
            combine=decoder.combine,
            matrices=decoder.matrices,
            qber=qber,
        )
    means = result.values("iterations", schedule="flooding", combine="separate")
    result.summary = f"with 1 to 5 matrices MBP takes {', '.join(f'{value:.1f}' for value in means)}"
    return result


def waves(bench: Bench) -> Result:
    result = Result(panels=_by_schedule("qber", "waves"))
    decoders = [Decoder(schedule=schedule) for schedule in ALGORITHMS] + [
        Decoder(schedule=schedule, matrices=5, waves=kind)
        for schedule, kind in itertools.product(ALGORITHMS, get_args(Waves))
    ]
    runs = bench.run(itertools.product(decoders, RATES), _iterations)
    for (decoder, qber), taken in runs.items():
        kind = decoder.waves if decoder.matrices > 1 else "one matrix"
        labels: dict[str, Label] = {"schedule": decoder.schedule, "waves": kind, "qber": qber}
        result.add("iterations", intervals.mean(taken), **labels)
        if decoder.matrices > 1:
            single = runs[Decoder(schedule=decoder.schedule), qber]
            result.add("iteration_cut", intervals.reduction(single, taken), **labels)
    result.summary = "against one matrix, iterations are cut by " + " and ".join(
        f"{_span(result.values('iteration_cut', waves=kind))} ({kind})" for kind in get_args(Waves)
    )
    return result


def _iterations(decoder: Decoder, frame: Frame) -> int:
    return decoder.decode(frame).iterations


def _by_schedule(x: str, series: str) -> list[Panel]:
    return [
        Panel(title=schedule, measure="iterations", x=x, series=series, where={"schedule": schedule})
        for schedule in ALGORITHMS
    ]


def _span(shares: list[float]) -> str:
    return f"{100 * min(shares):.0f}-{max(shares):.0%}"
