"""The paper's decoders and estimators, for any sparse binary matrices."""

from qrecon_bob.schemes.fixed_rate.decoder import Combine, Decoding, Iteration, Schedule, decode, iterate
from qrecon_bob.schemes.fixed_rate.estimators import (
    SampleEstimate,
    SyndromeEstimate,
    estimate_from_sample,
    estimate_from_syndromes,
)

__all__ = [
    "Combine",
    "Decoding",
    "Iteration",
    "SampleEstimate",
    "Schedule",
    "SyndromeEstimate",
    "decode",
    "estimate_from_sample",
    "estimate_from_syndromes",
    "iterate",
]
