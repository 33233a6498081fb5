"""The probability of each kind of detection in one round. The simulator and the planner both start here.

A table of detections has the axes

    photons sent (0, 1, more), intensity, Alice's basis, Alice's bit, Bob's basis, Bob's outcome (0, 1, both)

With a passive receiver, a side's basis may also be CROSS, for a click in both, and with entangled pairs
SILENT, for a round in which only the other side clicked. Those two have the outcome 0, and Alice's bit is
then an outcome like Bob's. Under bright resending the first axis also has RESENT, for the single photons that
Eve replaced.

Photons act independently, so the chance that a set of detectors stays silent is a power of one photon's
chance to miss them. Inclusion and exclusion turn those chances into outcomes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qrecon.quantum.fibre import Fibre
from qrecon_common.base.errors import InputError
from qrecon_common.security.source import Source

Table = NDArray[np.float64]

BOTH, CROSS, SILENT, RESENT = 2, 2, 3, 3
_BRIGHT_PHOTONS = 5
# Rows are the sets of detectors: neither, detector 0, detector 1, both.
_SETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
# From the chance that each set is silent to the chance of each outcome.
_OUTCOMES = np.array([[0, 0, 1], [0, 1, -1], [1, 0, -1], [-1, -1, 1]], float)
# With an active receiver, Alice's double click gets a random bit.
_BITS = np.array([[1, 0], [0, 1], [0.5, 0.5]])


class _Receiver(NamedTuple):
    """Two detectors that serve either basis, or a splitter and four detectors."""

    #: The share of the light that each basis gets while it is measured, and its detectors' efficiencies.
    arms: Table
    efficiencies: Table
    #: Which detectors each set has, the chance that it has no dark count, and its weight in each outcome.
    sets: NDArray[np.int_]
    quiet: Table
    outcomes: Table

    def missed(self, transmittance: float, routes: Table) -> Table:
        """For a photon's basis and bit and an active receiver's basis, the chance that it misses each set."""
        caught = transmittance * self.efficiencies * self.arms[:, None] * routes
        return np.asarray(1 - caught.reshape(2, 2, -1, self.sets.shape[1]) @ self.sets.T)


def _receiver(fibre: Fibre, source: Source, role: str) -> _Receiver:
    model: Any = source.model
    arms, sets, outcomes = np.ones(2), _SETS, _OUTCOMES
    if model.passive:
        arms = _bases(source, model.splitter_of(role))
        sets = np.hstack([_SETS.repeat(4, axis=0), np.tile(_SETS, (4, 1))])
        some, none = np.array([[[1], [0], [0], [-1]], [[0], [0], [0], [1]]])
        first = [1, 0, 0]
        bases = [(_OUTCOMES, none), (none, _OUTCOMES), (some * first, some), (none * first, none)]
        outcomes = np.hstack([np.kron(*each) for each in bases[: SILENT if source.prepared else None]])
    quiet = (1 - fibre.dark_count_probability) ** sets.sum(axis=1)
    return _Receiver(arms, np.reshape(fibre.efficiencies, (2, 2)), sets, quiet, outcomes)


def detection_table(fibre: Fibre, source: Source, misalignment: float) -> Table:
    if not source.prepared and fibre.eavesdropper not in (None, "intercept-resend"):
        raise InputError(f"{fibre.eavesdropper} attacks prepared pulses; with bbm92 use intercept-resend")
    if not source.prepared and source.model.hold_off_rounds:
        raise InputError(
            "a hold-off is not simulated for entangled pairs; in a copy of the source, replace "
            "hold_off_rounds "
            'by assume = ["no-detector-memory"]'
        )
    emitted, routes, bob = _emitted(fibre, source), _routes(misalignment), _receiver(fibre, source, "bob")
    numbers = np.arange(emitted.shape[0])

    def clicks(routes: Table) -> Table:
        if source.prepared:
            return _prepared_clicks(bob, numbers, fibre.transmittance, routes)
        return _coincidences(_receiver(fibre, source, "alice"), bob, numbers, fibre.transmittance, routes)

    given = clicks(routes)
    if fibre.eavesdropper == "intercept-resend":
        # Eve measures at Alice's door, and sends as many photons on in the state that she found.
        attacked = sum(
            _measured(given, basis) if source.prepared else clicks(_measured(routes[None], basis)[0])
            for basis in (0, 1)
        )
        given = given + fibre.attacked_share * (attacked / 2 - given)
    elif fibre.eavesdropper == "photon-splitting":
        given = given + fibre.attacked_share * (
            _split_clicks(bob, emitted.sum(axis=1), routes, given) - given
        )
    elif fibre.eavesdropper == "bright-resending":
        # One more row, after the photon numbers, has the single photons that Eve replaces.
        given = np.concatenate([given, _bright_clicks(bob, routes, given, source.key_basis)])
        emitted = np.vstack([emitted, fibre.attacked_share * emitted[1]])
        emitted[1] -= emitted[-1]
    given, bases = given.clip(0), _chosen_bases(fibre, source)
    if source.prepared or not source.model.passive:
        given = given * bases[:, None, None, None] * (1 if source.model.passive else bases[:, None])
    table = emitted[:, :, None, None, None, None] * given[:, None]
    more = table[2 : numbers.size].sum(axis=0, keepdims=True)
    table = np.concatenate([table[:2], more, table[numbers.size :]])
    # Each click takes the rounds of its hold-off out of use.
    return np.asarray(table / (1 + (source.model.hold_off_rounds or 0) * table.sum()))


def bobs_clicks(table: NDArray[Any]) -> float:
    """The sum of a table over the rounds that are in Bob's records, which are a block's detections."""
    return float(table[..., :SILENT, :].sum())


def sent_table(fibre: Fibre, source: Source) -> Table:
    """The chance of each intensity, basis and bit at Alice, detected or not."""
    return np.einsum("k,a,x->kax", _levels(source), _chosen_bases(fibre, source), [0.5, 0.5])


def pulses_for(fibre: Fibre, source: Source, detections: float) -> int:
    """How many pulses give that many detections on average, before sifting."""
    if not 1 <= detections < math.inf:
        raise InputError(f"the number of detections is at least 1, not {detections:g}")
    gain = bobs_clicks(detection_table(fibre, source, fibre.misalignment))
    if gain <= 0:
        raise InputError("nothing is detected on this link; shorten the fibre")
    return math.ceil(detections / gain)


def _levels(source: Source) -> Table:
    chances = np.array(source.probabilities or [1.0])
    return np.asarray(chances / chances.sum())


def _bases(source: Source, key_share: float) -> Table:
    return np.array([1 - key_share, key_share] if source.key_basis else [key_share, 1 - key_share])


def _chosen_bases(fibre: Fibre, source: Source) -> Table:
    return _bases(source, getattr(source.model, "key_basis_probability", fibre.key_basis_probability))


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


def _prepared_clicks(bob: _Receiver, numbers: NDArray[np.int_], transmittance: float, routes: Table) -> Table:
    """Given the photon number and the chosen bases, the chance of Alice's bit and Bob's outcome."""
    silent = bob.quiet * bob.missed(transmittance, routes) ** numbers[:, None, None, None, None]
    return np.asarray(silent @ bob.outcomes / 2).reshape(numbers.size, 2, 2, -1, 3)


def _coincidences(
    alice: _Receiver, bob: _Receiver, numbers: NDArray[np.int_], transmittance: float, routes: Table
) -> Table:
    """The same for a number of independent pairs. Behind splitters, one side's click is enough."""
    detectors = alice.sets.shape[1]
    at_alice = (1 - alice.efficiencies.reshape(-1, detectors, 1) * alice.sets.T).reshape(2, 2, -1)
    missed = np.einsum("axs,axbt->asbt", at_alice, bob.missed(transmittance, routes)) / 2
    if passive := detectors == 4:
        missed = np.tensordot(alice.arms, missed, 1)[None]
    silent = alice.quiet[:, None, None] * bob.quiet * missed ** numbers[:, None, None, None, None]
    hers = alice.outcomes if passive else alice.outcomes @ _BITS
    clicks = np.einsum("sx,nasbo->naxbo", hers, silent @ bob.outcomes)
    clicks = clicks.reshape(numbers.size, detectors, -1, detectors, 3)
    if passive:
        clicks[:, SILENT, :, SILENT] = 0
    return np.asarray(clicks)


def _measured(chances: Table, basis: int) -> Table:
    """Chances by photons, basis and bit, once Eve has measured in `basis`: the other's bit is random."""
    changed = chances.copy()
    changed[:, 1 - basis] = chances[:, basis].mean(axis=1, keepdims=True)
    return changed


def _bright_clicks(bob: _Receiver, routes: Table, honest: Table, key_basis: int) -> Table:
    """Eve measures a single photon in the key basis, and resends several so seldom that Bob's rate stays.

    They meet no loss that all his detectors share: she could make up for it, and the bounds give it to her.
    """
    bright = _prepared_clicks(bob, np.array([_BRIGHT_PHOTONS]), 1 / bob.efficiencies.max(), routes)
    bright, dark = _measured(bright, key_basis), honest[0]
    return np.asarray(dark + min((honest[1] - dark).sum() / (bright - dark).sum(), 1) * (bright - dark))


def _split_clicks(bob: _Receiver, emitted: Table, routes: Table, honest: Table) -> Table:
    """Eve has a lossless fibre, and mixes two neighbouring tactics so that Bob's rate stays as it was.

    From the fewest clicks to the most: she blocks all; keeps a photon of each pulse and passes the rest;
    also passes single photons; passes all.
    """
    numbers = np.arange(emitted.size)
    split = (numbers - 1).clip(0)
    tactics = [
        _prepared_clicks(bob, passed, 1, routes)
        for passed in (0 * numbers, split, np.where(numbers == 1, 1, split), numbers)
    ]
    wanted, *gains = (emitted @ each.reshape(emitted.size, -1).sum(axis=1) for each in (honest, *tactics))
    upper = next((step for step in (1, 2) if gains[step] >= wanted), 3)
    span = gains[upper] - gains[upper - 1]
    share = min((wanted - gains[upper - 1]) / span, 1) if span > 0 else 1
    return np.asarray(share * tactics[upper] + (1 - share) * tactics[upper - 1])
