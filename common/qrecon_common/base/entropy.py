"""The binary entropy h(e): the least leakage per bit with which errors at the rate e can be corrected."""

import math


def binary_entropy(rate: float) -> float:
    """h(e) in bits, with h(0) = h(1) = 0."""
    if rate <= 0.0 or rate >= 1.0:
        return 0.0
    return -rate * math.log2(rate) - (1.0 - rate) * math.log2(1.0 - rate)
