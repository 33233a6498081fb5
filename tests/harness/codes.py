"""Random quasi-cyclic codes, and the vector decoders beside the exact ones."""

import numpy as np

from qrecon.formats.matrices.circulants import Circulants
from qrecon_bob.schemes import fixed_rate as sparse
from qrecon_bob.schemes.fixed_rate.vector_decoder import VectorDecoder
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.frame_lanes import to_lanes


def quasi_cyclic(base_rows, column_degrees, lifting_size, *, matrices=1, seed=0):
    """Each base column takes the rows that have fewest blocks so far."""
    random, found = np.random.default_rng(seed), []
    for _ in range(matrices):
        filled, rows = np.zeros(base_rows), []
        for degree in column_degrees:
            rows.append(np.argsort(filled + random.random(base_rows))[:degree])
            filled[rows[-1]] += 1
        blocks = Circulants(
            shape=(base_rows, len(column_degrees)),
            size=lifting_size,
            rows=np.concatenate(rows),
            columns=np.repeat(np.arange(len(column_degrees)), column_degrees),
            shifts=random.integers(0, lifting_size, sum(column_degrees)),
        )
        found.append(blocks.expand())
    return ExplicitSet(matrices=tuple(found))


def both_ways(matrices, schedule, qber, frames, most, *, folded=False, known_share=0.05):
    """For each frame, whether it was corrected and in how many iterations: exactly, and on vectors."""
    random, decoder = np.random.default_rng(1), VectorDecoder(matrices.matrices, folded=folded)
    assert decoder.frames_at_once == (1 if folded else 8)
    exact, vector, shape = [], [], (decoder.frames_at_once, matrices.columns)
    while len(exact) < frames:
        known = random.random(shape) < known_share
        errors = ((random.random(shape) < qber) & ~known).astype(np.uint8)
        syndromes, qbers = list(map(matrices.syndromes, errors)), qber * random.uniform(0.9, 1.1, shape[0])
        found = decoder.decode(
            to_lanes(syndromes), to_lanes(known.view(np.uint8)), list(qbers), schedule, most
        )
        for lane, wanted in enumerate(errors):
            inputs = matrices.matrices, matrices.split(syndromes[lane]), 0 * wanted, qbers[lane]
            alone = sparse.decode(*inputs, schedule=schedule, known=known[lane], max_iterations=most)
            exact.append((np.array_equal(alone.bits, wanted), alone.iterations))
            right = found.converged[lane] and np.array_equal(found.lanes >> lane & 1, wanted)
            vector.append((right, found.iterations[lane]))
    return np.array(exact), np.array(vector)
