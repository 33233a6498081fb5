"""The counts that a block is expected to announce, and the secret that they would leave."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qrecon.quantum.clicks import BOTH, CROSS, bobs_clicks, detection_table
from qrecon.quantum.fibre import Fibre
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.security.amplification import Amplification, secret_length
from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.source import Source

#: Leakage over the Shannon limit: `balanced` at an error rate of 1%, from docs/performance.md.
EFFICIENCY = 1.14


@dataclass(frozen=True, kw_only=True)
class Rates:
    """Sifted detections and errors at each intensity, for each detection of the block."""

    key: tuple[float, ...]
    key_errors: tuple[float, ...]
    test: tuple[float, ...]
    test_errors: tuple[float, ...]
    #: Detections for each pulse, if known.
    gain: float | None
    #: For passive receivers, as in Counts.
    cross: tuple[float, ...] = ()
    alice_cross: tuple[float, ...] = ()
    key_arm: tuple[float, ...] = ()

    @property
    def qber(self) -> float:
        return sum(self.key_errors) / sum(self.key) if any(self.key) else 0.5


@dataclass(frozen=True, kw_only=True)
class Forecast:
    detections: int
    pulses: int | None
    qber: float
    key_bits: int
    min_entropy_bits: int
    leaked_bits: int
    secret_bits: int


def expected_rates(fibre: Fibre, source: Source) -> Rates:
    table = detection_table(fibre, source, fibre.misalignment + fibre.drift / 2).sum(axis=0)
    gain, key, columns = bobs_clicks(table), source.key_basis, {}
    table /= gain or 1
    for name, basis in ("key", key), ("test", 1 - key):
        sifted = table[:, basis, :, basis]
        columns[name] = sifted.sum(axis=(1, 2))
        doubles = sifted[:, :, BOTH].sum(axis=1) + sifted[:, BOTH:, :BOTH].sum(axis=(1, 2))
        columns[f"{name}_errors"] = sifted[:, 0, 1] + sifted[:, 1, 0] + doubles / 2
    if source.model.passive:
        bases = table.sum(axis=(2, 4))
        columns["cross"] = bases[:, key, CROSS]
        if not source.prepared:
            columns["alice_cross"] = bases[:, CROSS, key]
            columns["key_arm"] = np.array([bases[:, key].sum(), bases[:, :, key].sum()])
    return Rates(gain=gain, **{name: tuple(column.tolist()) for name, column in columns.items()})


def expected_counts(source: Source, rates: Rates, detections: int) -> Counts:
    """The mean counts of a block. They are not rounded, as steps would stall the planner's search."""

    def scaled(shares: tuple[float, ...], factor: float) -> tuple[Any, ...]:
        return tuple(share * detections * factor for share in shares)

    sifted = round(sum(rates.key) * detections)
    sampled = source.model.sample_size(sifted) / max(sifted, 1)
    return Counts(
        key=scaled(rates.key, 1 - sampled),
        test=scaled(rates.test, 1),
        test_errors=scaled(rates.test_errors, 1),
        sample=scaled(rates.key, sampled),
        sample_errors=scaled(rates.key_errors, sampled),
        cross=scaled(rates.cross, 1),
        alice_cross=scaled(rates.alice_cross, 1),
        key_arm=scaled(rates.key_arm, 1),
    )


def forecast(source: Source, rates: Rates, detections: int, *, efficiency: float = EFFICIENCY) -> Forecast:
    """What a block gives whose counts are exactly the expected ones, and whose frames all decode."""
    pulses = math.ceil(detections / rates.gain) if rates.gain else None
    # The stated pulses and singles are those of a block of another length.
    model = source.model.altered(pulses=pulses, singles=())
    counts = expected_counts(source, rates, detections)
    key_bits = round(sum(counts.key))
    bound = model.forecast(counts).min_entropy_bits
    leaked = math.ceil(efficiency * key_bits * binary_entropy(min(rates.qber, 0.5)))
    secret = 0
    if bound > leaked:
        terms = Amplification(min_entropy_bits=bound, epsilon=source.epsilon)
        secret = secret_length(terms, key_bits=key_bits, discarded_bits=0, leaked_bits=leaked).output_bits
    return Forecast(
        detections=detections,
        pulses=pulses,
        qber=rates.qber,
        key_bits=key_bits,
        min_entropy_bits=bound,
        leaked_bits=leaked,
        secret_bits=secret,
    )
