"""Links with passive receivers, simulated photon by photon and apart from the product's own simulator."""

from functools import cache

import numpy as np

from qrecon import Source
from qrecon_common.base.records import BASIS, CROSS_CLICK, DOUBLE_CLICK, INTENSITY, NO_CLICK, Records

#: The detectors of basis 0 and of basis 1, which lie within 5% of 0.5.
EFFICIENCIES = (0.49, 0.52, 0.48, 0.51)
SOURCES = {
    "two decoys": {
        "protocol": "decoy-bb84",
        "intensities": [0.6, 0.2, 0.001],
        "probabilities": [0.6, 0.3, 0.1],
    },
    "one decoy": {"protocol": "decoy-bb84", "intensities": [0.5, 0.15], "probabilities": [0.5, 0.5]},
    "bb84": {"protocol": "bb84", "multi_photon_probability": 0},
    "bbm92": {"protocol": "bbm92"},
}
_PULSES = {"two decoys": 1_500_000, "one decoy": 1_500_000, "bb84": 40_000, "bbm92": 1_200_000}
_DARK, _MISALIGNMENT, _PAIRS = 1e-5, 0.004, 0.03


def receive(rng, pulses, rounds, basis, bit, splitter, efficiencies):
    """Each round's code, for photons that arrive in these `rounds` with these states."""
    arm = rng.random(rounds.size) >= splitter
    outcome = np.where(
        arm == basis, bit ^ (rng.random(rounds.size) < _MISALIGNMENT), rng.random(rounds.size) < 0.5
    )
    detector = 2 * arm + outcome
    seen = rng.random(rounds.size) < np.array(efficiencies)[detector]
    fired = np.zeros((4, pulses), bool)
    fired[detector[seen], rounds[seen]] = True
    fired.ravel()[rng.integers(fired.size, size=rng.poisson(_DARK * fired.size))] = True
    first, second = fired[0] | fired[1], fired[2] | fired[3]
    double = (fired[0] & fired[1]) | (fired[2] & fired[3])
    single = BASIS * second + np.where(double, DOUBLE_CLICK, fired[1] | fired[3])
    return np.select([first & second, first | second], [CROSS_CLICK, single], NO_CLICK).astype(np.uint8)


def clicked(codes):
    index = np.flatnonzero(codes != NO_CLICK)
    return Records(codes=codes[index], index=index.astype(np.uint64))


@cache
def passive_link(
    model, *, seed=1, splitter=0.5, chosen=0.7, efficiencies=EFFICIENCIES, pulses=None, key_basis=0
):
    """Both sides' records, and the source that truly describes them."""
    rng, pulses, settings = np.random.default_rng(seed), pulses or _PULSES[model], dict(SOURCES[model])
    first_arm = 1 - splitter if key_basis else splitter
    if model == "bbm92":
        rounds = np.repeat(np.arange(pulses), rng.poisson(_PAIRS, pulses))
        # Alice's photon takes an arm and an outcome, and that prepares Bob's.
        basis, bit = rng.random(rounds.size) >= first_arm, rng.random(rounds.size) < 0.5
        hers = clicked(receive(rng, pulses, rounds, basis, bit, np.where(basis, 0, 1), efficiencies))
    else:
        levels = rng.choice(len(shares := settings.get("probabilities", [1])), pulses, p=shares)
        basis, bit = (rng.random(pulses) >= chosen) ^ bool(key_basis), rng.random(pulses) < 0.5
        photons = rng.poisson(np.array(settings["intensities"])[levels]) if len(shares) > 1 else 1
        hers = Records(codes=(INTENSITY * levels + BASIS * basis + bit).astype(np.uint8))
        rounds = np.repeat(np.arange(pulses), photons)
        basis, bit = basis[rounds], bit[rounds]
        settings |= {"key_basis_probability": chosen, "pulses": pulses}
    his = clicked(receive(rng, pulses, rounds, basis, bit, first_arm, efficiencies))
    source = Source(
        receiver="passive",
        splitter=splitter,
        detector_mismatch=0.05,
        dark_count_probability=_DARK,
        assume=["no-detector-memory"],
        epsilon=1e-3,
        key_basis=key_basis,
        **settings,
    )
    return (hers, his), source
