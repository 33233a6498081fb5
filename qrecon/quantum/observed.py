"""A real block's counts, as rates from which other block sizes can be forecast."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from qrecon.quantum.expected import Rates, forecast
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import MAX_DETECTIONS
from qrecon_common.security.source import Source


@dataclass(frozen=True, kw_only=True)
class Observed:
    #: Sifted detections in both bases. The rates are for each of these.
    sifted: int
    rates: Rates


def from_counts(
    source: Source,
    *,
    key: Sequence[int],
    test: Sequence[int],
    test_errors: Sequence[int],
    key_error_rates: Sequence[float | None] | None = None,
    cross: Sequence[int] = (),
) -> Observed:
    """Each is by intensity. Where the key basis's error rate is unknown, the test basis's stands in.

    A passive receiver also needs `cross`, as in Counts. For entangled pairs that is Alice's count, then
    Bob's.
    """
    pairs, singles = source.model.passive and not source.prepared, getattr(source.model, "singles", ())
    if len(cross) != (due := source.model.passive * source.levels + pairs):
        raise InputError(
            f"the source's {source.model.receiver} receiver needs {due or 'no'} counts of cross clicks, "
            f"and there are {len(cross)}"
        )
    if not all(isinstance(count, int) and 0 <= count <= 2**48 for count in cross):
        raise InputError(f"the cross clicks are whole numbers from 0 to 2^48, not {list(cross)}")
    if pairs and not singles:
        raise InputError(
            "the counts lack the clicks that had no partner; add each side's clicks in the observed "
            "block to the source, as singles = [ALICE, BOB]"
        )
    for name, counts in (("key-basis counts", key), ("test-basis counts", test), ("errors", test_errors)):
        if len(counts) != source.levels:
            raise InputError(f"the source needs {source.levels} {name}, one an intensity, not {len(counts)}")
        if not all(isinstance(count, int) and 0 <= count <= 2**48 for count in counts):
            raise InputError(f"the {name} are whole numbers from 0 to 2^48, not {list(counts)}")
    if any(errors > count for errors, count in zip(test_errors, test, strict=True)):
        raise InputError(f"the errors {list(test_errors)} exceed the test-basis counts {list(test)}")
    if not any(key) or not any(test):
        raise InputError(f"there are no detections in the {'test' if any(key) else 'key'} basis")
    if not all(0 <= rate <= 1 for rate in key_error_rates or () if rate is not None):
        raise InputError("the key basis's errors are negative or exceed its counts")
    sifted = sum(key) + sum(test)
    error_rates = [
        known if known is not None else errors / count if count else 0.5
        for known, errors, count in zip(key_error_rates or [None] * len(key), test_errors, test, strict=True)
    ]
    rates = Rates(
        key=tuple(count / sifted for count in key),
        key_errors=tuple(count * rate / sifted for count, rate in zip(key, error_rates, strict=True)),
        test=tuple(count / sifted for count in test),
        test_errors=tuple(count / sifted for count in test_errors),
        gain=sifted / source.pulses if source.pulses else None,
        cross=tuple(count / sifted for count in cross[pairs:]),
        alice_cross=tuple(count / sifted for count in cross[:pairs]),
        key_arm=tuple(count / sifted for count in singles),
    )
    return Observed(sifted=sifted, rates=rates)


def from_report(source: Source, path: Path) -> Observed:
    key, test, test_errors = ([0] * source.levels for _ in range(3))
    key_error_rates: list[float | None] = [None] * source.levels
    try:
        report = json.loads(path.read_bytes())
        if (model := (report.get("estimation") or {}).get("model", source.protocol)) != source.protocol:
            raise InputError(f"{path} is of a {model} block, and the source is {source.protocol}")
        cross = [0] * source.levels * (report["sifting"].get("cross_clicks") is not None)
        for row in report["sifting"]["counts"]:
            level = row["intensity"]
            if level not in range(source.levels):
                raise InputError(
                    f"{path} has intensity level {level}, and the source has {source.levels} levels"
                )
            if row["basis"] != source.key_basis:
                if row.get("errors") is None:
                    raise InputError(f"{path} has no errors for the test basis; check the source's key_basis")
                test[level], test_errors[level] = row["detections"], row["errors"]
                continue
            if cross:
                cross[level] = row["cross_clicks"]
            sampled, errors = row.get("sampled") or 0, row.get("errors")
            key[level] = row["detections"] + sampled
            if checked := sampled if errors is None else key[level]:
                key_error_rates[level] = ((errors or 0) + (row.get("sample_errors") or 0)) / checked
        if cross and not source.prepared:
            cross.insert(0, report["sifting"]["alice_cross_clicks"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} has no sifting.counts; give the report.json of `qrecon distill`") from None
    return from_counts(
        source, key=key, test=test, test_errors=test_errors, key_error_rates=key_error_rates, cross=cross
    )


def shortest_block(source: Source, rates: Rates, *, efficiency: float) -> int | None:
    """To within 2%, the fewest detections that give a secret. None if the longest block gives none."""
    low, high = 1, MAX_DETECTIONS
    if not forecast(source, rates, high, efficiency=efficiency).secret_bits:
        return None
    while high > 1.02 * low + 1:
        middle = max(round((low * high) ** 0.5), low + 1)
        if forecast(source, rates, middle, efficiency=efficiency).secret_bits:
            high = middle
        else:
            low = middle
    return high
