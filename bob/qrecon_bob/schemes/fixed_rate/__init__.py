"""Bob's side of the fixed-rate scheme, with the paper's decoders and estimators for any sparse matrices.

On a node, moves.py collects frames into batches, and decoding.py estimates and decodes each batch with
vector_decoder.py (its kernels are in vector_updates.py, and folding.py fits one long frame to them).
decoder.py and updates.py are the same algorithms for one frame, with every variant that the paper studies.
This package exports those and estimators.py to `qrecon.paper`. Both decoders work on graph.py's Tanner graph.
"""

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
