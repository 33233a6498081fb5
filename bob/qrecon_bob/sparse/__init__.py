"""The paper's decoders and estimators, for any sparse binary matrices."""

from qrecon_bob.sparse.decoder import Combine, Decoding, Iteration, Schedule, decode, iterate
from qrecon_bob.sparse.estimators import (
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
