"""The probability of each kind of detection in one round. The simulator and the planner both start here.

A table of detections has the axes

    photons sent (0, 1, more), intensity, Alice's basis, Alice's bit, Bob's basis, Bob's outcome (0, 1, both)

Photons act independently, so the chance that a set of detectors stays silent is a power of one photon's
chance to miss them. Inclusion and exclusion turn those chances into outcomes.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qrecon.quantum.fibre import Fibre
from qrecon_common.base.errors import InputError
from qrecon_common.security.source import Source

Table = NDArray[np.float64]

BOTH = 2
# Rows are the sets of detectors: neither, detector 0, detector 1, both.
_SETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
# From the chance that each set is silent to the chance of each outcome.
_OUTCOMES = np.array([[0, 0, 1], [0, 1, -1], [1, 0, -1], [-1, -1, 1]], float)
# A double click gets a random bit.
_BITS = np.array([[1, 0], [0, 1], [0.5, 0.5]])


def detection_table(fibre: Fibre, source: Source, misalignment: float) -> Table:
    emitted = _emitted(fibre, source)
    numbers = np.arange(emitted.shape[0])
    clicks = _prepared_clicks if source.prepared else _coincidences
    routes = _routes(misalignment)
    efficiency = fibre.transmittance * fibre.detector_efficiency
    given = clicks(fibre, numbers, efficiency, routes)
    if fibre.eavesdropper is not None:
        if fibre.eavesdropper == "intercept-resend":
            attacked = (
                sum(_resent_clicks(fibre, source, numbers, efficiency, routes, basis) for basis in (0, 1)) / 2
            )
        elif source.prepared:
            attacked = _split_clicks(fibre, emitted.sum(axis=1), routes, given)
        else:
            raise InputError("photon-splitting attacks prepared pulses; with bbm92 use intercept-resend")
        given = given + fibre.attacked_share * (attacked - given)
    bases = _bases(fibre, source)
    given = given.clip(0) * bases[:, None, None, None] * bases[:, None]
    table = emitted[:, :, None, None, None, None] * given[:, None]
    return np.concatenate([table[:2], table[2:].sum(axis=0, keepdims=True)])


def sent_table(fibre: Fibre, source: Source) -> Table:
    """The chance of each intensity, basis and bit at Alice, detected or not."""
    return np.einsum("k,a,x->kax", _levels(source), _bases(fibre, source), [0.5, 0.5])


def pulses_for(fibre: Fibre, source: Source, detections: float) -> int:
    """How many pulses give that many detections on average, before sifting."""
    if not 1 <= detections < math.inf:
        raise InputError(f"the number of detections is at least 1, not {detections:g}")
    gain = float(detection_table(fibre, source, fibre.misalignment).sum())
    if gain <= 0:
        raise InputError("nothing is detected on this link; shorten the fibre")
    return math.ceil(detections / gain)


def _levels(source: Source) -> Table:
    chances = np.array(source.probabilities or [1.0])
    return np.asarray(chances / chances.sum())


def _bases(fibre: Fibre, source: Source) -> Table:
    chances = [fibre.key_basis_probability, 1 - fibre.key_basis_probability]
    return np.array(chances[::-1] if source.key_basis else chances)


def _emitted(fibre: Fibre, source: Source) -> Table:
    """The chance of each number of photons, or pairs, and intensity."""
    if source.protocol == "bb84":
        two = source.multi_photon_probability or 0.0
        return np.array([[0.0], [1 - two], [two]])
    means = np.array(source.intensities or [fibre.pairs_per_pulse])
    # Poisson's tail past this number is below 1e-15.
    numbers = np.arange(1, int(means.max() + 9 * math.sqrt(means.max())) + 12)
    terms = np.vstack([np.ones_like(means), means / numbers[:, None]]).cumprod(axis=0)
    return np.asarray(terms * np.exp(-means) * _levels(source))


def _routes(misalignment: float) -> Table:
    """For a photon's basis and bit and Bob's basis, the chance that it heads for each detector."""
    routes = np.full((2, 2, 2, 2), 0.5)
    routes[0, :, 0] = routes[1, :, 1] = [[1 - misalignment, misalignment], [misalignment, 1 - misalignment]]
    return routes


def _no_dark_count(fibre: Fibre) -> Table:
    return np.asarray((1 - fibre.dark_count_probability) ** _SETS.sum(axis=1))


def _prepared_clicks(fibre: Fibre, numbers: NDArray[np.int_], efficiency: float, routes: Table) -> Table:
    """Given the photon number and both bases, the chance of Alice's bit and Bob's outcome."""
    missed = 1 - efficiency * routes @ _SETS.T
    silent = _no_dark_count(fibre) * missed ** numbers[:, None, None, None, None]
    return np.asarray(silent @ _OUTCOMES / 2)


def _coincidences(fibre: Fibre, numbers: NDArray[np.int_], efficiency: float, routes: Table) -> Table:
    """The same for a number of independent pairs, of which Alice too must detect a photon."""
    at_alice, at_bob = 1 - fibre.detector_efficiency * _SETS.T, 1 - efficiency * routes @ _SETS.T
    missed = np.einsum("xs,axbt->asbt", at_alice, at_bob) / 2
    quiet = _no_dark_count(fibre)
    silent = quiet[:, None, None] * quiet * missed ** numbers[:, None, None, None, None]
    return np.asarray(np.einsum("sx,nasbo->naxbo", _OUTCOMES @ _BITS, silent @ _OUTCOMES))


def _resent_clicks(
    fibre: Fibre, source: Source, numbers: NDArray[np.int_], efficiency: float, routes: Table, basis: int
) -> Table:
    """Eve measures in `basis` at Alice's door, and sends as many photons on in the state that she found."""
    if source.prepared:
        clicks = _prepared_clicks(fibre, numbers, efficiency, routes)
        clicks[:, 1 - basis] = clicks[:, basis].mean(axis=1, keepdims=True)
        return clicks
    resent = routes.copy()
    resent[1 - basis] = routes[basis].mean(axis=0)
    return _coincidences(fibre, numbers, efficiency, resent)


def _split_clicks(fibre: Fibre, emitted: Table, routes: Table, honest: Table) -> Table:
    """Eve has a lossless fibre, and mixes two neighbouring tactics so that Bob's rate stays as it was.

    From the fewest clicks to the most: she blocks all; keeps a photon of each pulse and passes the rest;
    also passes single photons; passes all.
    """
    numbers = np.arange(emitted.size)
    split = (numbers - 1).clip(0)
    tactics = [
        _prepared_clicks(fibre, passed, fibre.detector_efficiency, routes)
        for passed in (0 * numbers, split, np.where(numbers == 1, 1, split), numbers)
    ]
    wanted, *gains = (emitted @ each.reshape(emitted.size, -1).sum(axis=1) for each in (honest, *tactics))
    upper = next((step for step in (1, 2) if gains[step] >= wanted), 3)
    span = gains[upper] - gains[upper - 1]
    share = min((wanted - gains[upper - 1]) / span, 1) if span > 0 else 1
    return np.asarray(share * tactics[upper] + (1 - share) * tactics[upper - 1])
