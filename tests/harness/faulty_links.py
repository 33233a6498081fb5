"""A decoy-state link with one ordinary fault, simulated pulse by pulse."""

import numpy as np

from qrecon import Source
from qrecon_common.base.records import BASIS, DOUBLE_CLICK, INTENSITY, Records

INTENSITIES, PROBABILITIES, KEY_SHARE, DARK = (0.5, 0.15, 0.0002), (0.7, 0.2, 0.1), 0.8, 1.2e-6


def faulty_link(
    *,
    pulses=1_000_000,
    transmittance=0.35,
    loop=0,
    looped=("basis", "bit", "level"),
    bobs_bases=None,
    stated=PROBABILITIES,
    every_pulse=False,
    test_detector=1.0,
    bright=False,
):
    """Both sides' records and the stated source.

    Alice's `looped` settings repeat every `loop` pulses. `bobs_bases` takes the detected rounds and her bases
    in them. `test_detector` scales one detector's efficiency. With `bright`, an eavesdropper measures each
    pulse and resends 30 photons, and the lab drops its double clicks.
    """
    rng = np.random.default_rng(1)
    drawn = {
        "basis": rng.random(pulses) >= KEY_SHARE,
        "bit": rng.integers(2, size=pulses),
        "level": rng.choice(3, pulses, p=PROBABILITIES),
    }
    basis, bit, level = (
        np.resize(values[: loop if loop and name in looped else pulses], pulses).astype(np.uint8)
        for name, values in drawn.items()
    )
    photons = rng.poisson(transmittance * np.array(INTENSITIES)[level])
    index = np.flatnonzero((photons > 0) | (rng.random(pulses) < DARK))
    photons, sent_basis, sent_bit, wrong = photons[index], basis[index], bit[index], 0.01
    measured = bobs_bases(index, sent_basis) if bobs_bases else rng.random(index.size) >= KEY_SHARE
    if bright:
        eves = rng.integers(2, size=index.size)
        sent_bit = np.where(eves == sent_basis, sent_bit, rng.integers(2, size=index.size))
        sent_basis, photons, wrong = eves, 30 * (photons > 0), 0.0003
    chance = np.where((sent_basis == measured) & (photons > 0), np.where(sent_bit, 1 - wrong, wrong), 0.5)
    ones = rng.binomial(np.maximum(photons, 1), chance)
    zero = ones < np.maximum(photons, 1)
    one = rng.binomial(ones, np.where(measured, test_detector, 1.0)) > 0
    kept = zero ^ one if bright else zero | one
    bob = np.where(zero & one, DOUBLE_CLICK, one) + BASIS * measured
    rows = np.arange(pulses) if every_pulse else index[kept]
    sides = [
        Records(codes=(bit + BASIS * basis + INTENSITY * level)[rows], index=rows.astype(np.uint64)),
        Records(codes=bob[kept].astype(np.uint8), index=index[kept].astype(np.uint64)),
    ]
    return sides, Source(
        protocol="decoy-bb84",
        intensities=INTENSITIES,
        probabilities=stated,
        detector_mismatch=0,
        epsilon=1e-3,
    )
