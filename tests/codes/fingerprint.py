"""A hash of the kernel's whole memory after iterations over a made-up graph. Also runs as a script."""

import hashlib
import json

import numpy as np

from qrecon_bob.schemes.rate_adaptive import kernel
from qrecon_common.jit.target import VECTOR_PATH

COLUMNS, ROWS = 120, 60


def noise(name, count, dtype):
    return np.frombuffer(
        hashlib.shake_128(name.encode()).digest(count * np.dtype(dtype).itemsize), dtype
    ).copy()


def fingerprint():
    return f"{_digest(coarse=False)} {_digest(coarse=True)}"


def _digest(coarse):
    """Rows of 1 to 60 edges, and posteriors from the faint to the saturated, reach every table entry."""
    sizes = np.arange(ROWS) ** 3 // ROWS**2 + 1
    columns = np.concatenate([(7 * row + 11 * np.arange(size)) % COLUMNS for row, size in enumerate(sizes)])
    edges = (32 * columns + noise("shifts", columns.size, "u1") % 32).astype(np.uint32)
    steps, resting = kernel.plan_steps(edges, COLUMNS)
    graph = edges, steps, resting, np.append(0, np.cumsum(sizes)), noise("targets", ROWS, "<u4")
    digest = hashlib.sha256()
    for fainter in range(4):
        posteriors = noise("posteriors", 32 * (COLUMNS + 2), "i1") >> fainter
        messages, errors = np.zeros(32 * edges.size, np.int8), np.zeros(COLUMNS, np.uint32)
        ones, known = noise("ones", COLUMNS, "<u4"), noise("known", COLUMNS, "<u4") & 0x01000100
        kernel.add_priors(posteriors, resting, ones, known, (7, -3, kernel.CERTAIN))
        result = kernel.iterate(
            graph, (posteriors, messages, np.zeros(32 * ROWS, np.int8), errors), 6, 6, 0.0, True, coarse
        )
        digest.update(repr(result).encode() + posteriors.tobytes() + messages.tobytes() + errors.tobytes())
    return digest.hexdigest()[:16]


if __name__ == "__main__":
    print(json.dumps([VECTOR_PATH, fingerprint()]))
