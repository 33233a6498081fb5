"""Blocks under attack, drawn as multinomial counts, with the truth that a bound makes claims about.

Every probability follows from the photons' states and the detectors, and none from a formula of the product.
The truth is the number of good key rounds, and how many of those would disagree if both sides measured them
in the test basis after the key detectors' real filter. Rounds are independent of each other.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats

from qrecon_common.security.bounds.counts import Counts
from qrecon_common.security.source import Source

EPSILON = 0.99
#: The share of blocks in which a bound may fail: its smoothing, squared.
CLAIMED = (EPSILON / 4) ** 2

#: The states that the four detectors look for: the key basis's 0 and 1, then the test basis's.
STATES = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]])
#: A round's pattern has bit j set if detector j fired. ADD[j] takes each pattern to that with j too.
PATTERNS = np.arange(16)
ADD = np.array([np.eye(16)[PATTERNS | 1 << detector] for detector in range(4)])
CROSS = (PATTERNS & 3 > 0) & (PATTERNS & 12 > 0)
#: By basis and bit, the chance that each pattern is read as that. A double click gets a random bit.
READ = np.zeros((2, 2, 16))
READ[0, :, 1:4] = READ[1, :, 4::4] = [[1, 0, 0.5], [0, 1, 0.5]]

SOURCES = {
    "two decoys": {"protocol": "decoy-bb84", "intensities": [0.5, 0.1, 0], "probabilities": [0.5, 0.3, 0.2]},
    "one decoy": {"protocol": "decoy-bb84", "intensities": [0.5, 0.1], "probabilities": [0.5, 0.5]},
    "single photons": {"protocol": "bb84", "multi_photon_probability": 1e-3},
    "pairs": {"protocol": "bbm92"},
}
_TRANSMISSION, _CHOSEN, _MOST_PHOTONS = 0.1, 0.6, 6


class Block(NamedTuple):
    counts: Counts
    good: int
    phase_errors: int


@dataclass(frozen=True)
class Link:
    """A source, a receiver, and what Eve does between them."""

    light: str
    passive: bool = True
    splitter: float = 0.5
    mismatch: float = 0.0
    dark: float = 1e-12
    tolerance: float = 0.0
    #: Eve measures this share of the single photons in the key basis, and resends so many.
    measured: float = 0.0
    resent: int = 2
    #: She passes the others with amplitudes of 1 and 1 - tilt for the two key states.
    tilt: float = 0.1
    #: Of two photons she keeps one and delivers the other with this chance. She blocks larger pulses, which
    #: leaves the decoy formulas no slack. With None, each photon meets the same loss.
    split: float | None = 2 * _TRANSMISSION
    #: In half of the rounds the signal is weak and the decoy strong (1), or the reverse (-1), by the whole
    #: tolerance. She blocks the other half, in which they err the other way.
    lean: int = 1

    @property
    def pulses(self):
        return 3 * 10**8 if "decoy" in self.light else 10**7

    def source(self):
        settings = {"detector_mismatch": self.mismatch, "dark_count_probability": self.dark}
        if self.passive:
            settings |= {"receiver": "passive", "splitter": self.splitter, "assume": ["no-detector-memory"]}
        if self.passive and self.light != "pairs":
            settings["key_basis_probability"] = _CHOSEN
        if self.tolerance:
            settings["intensity_tolerance"] = self.tolerance
        return Source(epsilon=EPSILON, pulses=self.pulses, **SOURCES[self.light], **settings)

    def blocks(self, number, seed=1):
        draw = self._pair_blocks if self.light == "pairs" else self._prepared_blocks
        return draw(np.random.default_rng(seed), number)

    # The receiver

    @property
    def _efficiencies(self):
        """Eve chooses the mode in which the detector of the key's 0 is strongest and all others weakest."""
        return np.array([1 + self.mismatch] + [1 - self.mismatch] * 3) / (1 + self.mismatch)

    @property
    def _reach(self):
        """The chance that a photon in a detector's own state makes it fire."""
        return self._efficiencies * np.repeat([self.splitter, 1 - self.splitter], 2)

    def _darken(self, detectors=range(4)):
        steps = [(1 - self.dark) * np.eye(16) + self.dark * ADD[detector] for detector in detectors]
        return np.linalg.multi_dot(steps)

    def _patterns(self, state, photons):
        """The chance of each pattern, from so many photons in one state."""

        def fired(reach, detectors):
            hits = reach * (STATES @ state) ** 2
            one_more = (1 - hits.sum()) * np.eye(16) + np.tensordot(hits, ADD, 1)
            return np.linalg.matrix_power(one_more, photons)[0] @ self._darken(detectors)

        if self.passive:
            return fired(self._reach, range(4))
        key, test = (self._efficiencies * arm for arm in ([1, 1, 0, 0], [0, 0, 1, 1]))
        return self.splitter * fired(key, (0, 1)) + (1 - self.splitter) * fired(test, (2, 3))

    # Alice prepares, and Bob measures

    def _deliveries(self, sent):
        """For a pulse of so many photons: each Kraus operator of Eve's, and the photons that Bob gets."""
        if sent == 1:
            passed = math.sqrt(_TRANSMISSION * (1 - self.measured)) * np.diag([1, 1 - self.tilt])
            caught = math.sqrt(_TRANSMISSION * self.measured)
            return [(passed, 1), *((caught * np.diag(state), self.resent) for state in STATES[:2])]
        if self.split is not None:
            return [(math.sqrt(self.split) * np.eye(2), 1)] * (sent == 2)
        chances = stats.binom.pmf(range(sent + 1), sent, _TRANSMISSION)
        return [(math.sqrt(chances[left]) * np.eye(2), left) for left in range(1, sent + 1)]

    def _outcomes(self, sent, open_share):
        """The chances of a key round, a key error, a test round, a test error and a counted cross click."""
        patterns = np.zeros((4, 16))
        for row, state in zip(patterns, STATES, strict=True):
            for kraus, photons in self._deliveries(sent):
                if chance := (out := kraus @ state) @ out:
                    row += open_share * chance * self._patterns(out / math.sqrt(chance), photons)
            row += (1 - row.sum()) * self._patterns(state, 0)
        patterns = patterns.reshape(2, 2, 16) * np.array([_CHOSEN, 1 - _CHOSEN])[:, None, None] / 2
        key, test = np.einsum("bap,bop->bao", patterns, READ)
        crosses = patterns[0].sum(0) @ CROSS
        return key.sum(), key.sum() - key.trace(), test.sum(), test.sum() - test.trace(), crosses

    def _truth(self, open_share, key):
        """The chances that a single photon gives a good round, and a phase error. `key` is that of any."""
        good = wrong = 0.0
        for kraus, photons in self._deliveries(1):
            if photons == 1:
                # Alice's qubit is the first axis. She holds half of a maximally entangled pair.
                filtered = kraus.T / math.sqrt(2) * np.sqrt(self._reach[:2])
                good, wrong = good + (filtered**2).sum(), wrong + _disagreement(filtered)
        scale = open_share * _CHOSEN * (1 - self.dark) ** (4 if self.passive else 2)
        good, wrong = scale * good, scale * wrong
        # An active receiver's bound counts every round of a single photon. In the remaining ones Alice's
        # qubit is in a key state or all but so, and disagrees half of the time.
        return (good, wrong) if self.passive else (key, wrong + (key - good) / 2)

    def _photon_numbers(self):
        """The chance of each intensity and photon number."""
        settings, numbers = SOURCES[self.light], np.arange(_MOST_PHOTONS + 1)
        if "decoy" not in self.light:
            several = settings["multi_photon_probability"]
            return np.array([(numbers == 1) * (1 - several) + (numbers == 2) * several])
        errs = self.lean * self.tolerance * np.array([-1, 1, -1])[: len(settings["intensities"])]
        means = np.array(settings["intensities"]) * (1 + errs)
        return np.array(settings["probabilities"])[:, None] * stats.poisson.pmf(numbers, means[:, None])

    def _prepared_blocks(self, random, number):
        sent, open_share = self._photon_numbers(), 0.5 if self.tolerance else 1.0
        by_number = np.array([self._outcomes(each, open_share) for each in range(_MOST_PHOTONS + 1)])
        key, key_wrong, test, test_wrong, cross = (sent @ by_number).T
        good, phase = self._truth(open_share, by_number[1, 0])
        chances = np.array(
            [sent[:, 1] * good, key - sent[:, 1] * good, test - test_wrong, test_wrong, cross]
        ).clip(0)
        drawn = random.multinomial(self.pulses, [*chances.ravel(), 0], number)[:, :-1]
        model = self.source().model
        for kept, (right, wrong, crosses) in (np.split(each.reshape(5, -1), [2]) for each in drawn):
            size = model.sample_size(kept.sum())
            sample = random.multivariate_hypergeometric(kept.ravel(), size).reshape(2, -1)
            kept = kept - sample
            # Eve flips no key bit, so only rounds that are not good have errors.
            sample_errors = random.binomial(sample[1], (key_wrong / chances[1].clip(1e-300)).clip(0, 1))
            columns = kept.sum(0), right + wrong, wrong, sample.sum(0), sample_errors, crosses
            rounds = int(kept[0].sum())
            counts = Counts(*(each.tolist() for each in columns))
            yield Block(counts, rounds, random.binomial(rounds, phase / good))

    # Eve has the source, and both sides measure

    def _pair_blocks(self, random, number):
        state = np.diag([1, 1 - self.tilt]) / math.hypot(1, 1 - self.tilt)
        reach, darken, pairs = self._reach, self._darken(), _TRANSMISSION * (1 - self.measured)
        # One photon each: the detector that fires at either side, or none.
        both = (STATES @ state @ STATES.T) ** 2 * np.outer(reach, reach)
        alone = ((STATES @ state) ** 2).sum(1) * reach - both.sum(1)
        joint, fired = np.zeros((16, 16)), 1 << np.arange(4)
        joint[np.ix_(fired, fired)], joint[fired, 0], joint[0, fired] = both, alone, alone
        joint[0, 0] = 1 - joint.sum()
        joint = pairs * darken.T @ joint @ darken
        # Key states that she knows: several photons for one side, and one for the other.
        for known, photons in product(STATES[:2], [(self.resent, 1), (1, self.resent)]):
            sides = (self._patterns(known, each) for each in photons)
            joint += _TRANSMISSION * self.measured / 4 * np.outer(*sides)
        # Photons for one side alone, which wait for a dark count at the other.
        for known, photons in product(STATES[:2], [(1, 0), (0, 1)]):
            joint += _TRANSMISSION * np.outer(*(self._patterns(known, each) for each in photons))
        joint += (1 - joint.sum()) * np.outer(darken[0], darken[0])

        filtered = state * np.sqrt(np.outer(reach[:2], reach[:2]))
        good = pairs * (1 - self.dark) ** 8 * (filtered**2).sum()
        key_arm, test = READ[0].sum(0), READ[1] @ joint @ READ[1].T
        key, crosses = key_arm @ joint @ key_arm, [CROSS @ joint @ key_arm, key_arm @ joint @ CROSS]
        unpaired = [key_arm @ joint.sum(1) - key - crosses[1], key_arm @ joint.sum(0) - key - crosses[0]]
        chances = [good, max(key - good, 0), test.trace(), test.sum() - test.trace(), *crosses, *unpaired, 0]
        for drawn in random.multinomial(self.pulses, chances, number).tolist():
            rounds, others, right, wrong, hers, his, she_alone, he_alone, _ = drawn
            key = rounds + others
            arms = key + his + she_alone, key + hers + he_alone
            counts = Counts([key], [right + wrong], [wrong], cross=[his], alice_cross=[hers], key_arm=arms)
            yield Block(
                counts, rounds, random.binomial(rounds, _disagreement(filtered) / (filtered**2).sum())
            )


def _disagreement(state):
    """The chance that two qubits with these amplitudes give unequal outcomes in the test basis."""
    chances = (STATES[2:] @ state @ STATES[2:].T) ** 2
    return chances[0, 1] + chances[1, 0]


class Verdict(NamedTuple):
    """Of some blocks, those with a key, and those in which a claim was false."""

    keys: int
    failed: int
    too_many_rounds: int
    too_few_errors: int
    too_much_entropy: int
    #: The mean of the claimed entropy over the true one, which shows how tight the test is.
    tightness: float


def judge(model, blocks):
    rows = []
    for counts, good, phase_errors in blocks:
        found, rate = model.forecast(counts), min(phase_errors / good, 0.5)
        entropy = good * (1 + (rate * math.log2(rate or 1) + (1 - rate) * math.log2(1 - rate)))
        false = found.good_rounds > good, found.phase_error < rate, found.min_entropy_bits > entropy
        rows.append((found.min_entropy_bits > 0, any(false), *false, found.min_entropy_bits / entropy))
    *sums, ratios = np.sum(rows, axis=0)
    return Verdict(*map(int, sums), ratios / len(rows))


ATTACKS = {
    "two photons resent": {"measured": 0.05, "mismatch": 0.01},
    "five resent at 90:10": {"measured": 0.1, "resent": 5, "splitter": 0.9, "tilt": 0},
    "photon splitting": {"split": 1.0, "mismatch": 0.01},
    "steering": {"mismatch": 0.1},
    "loss and dark counts": {"split": None, "dark": 1e-4, "mismatch": 0.01},
}
#: Each source with each receiver under each attack, and then intensities within a range.
LINKS = {
    f"{'passive' if passive else 'active'}, {light}, {attack}": Link(light, passive, **settings)
    for passive, light, (attack, settings) in product([True, False], SOURCES, ATTACKS.items())
    if passive or (light != "pairs" and "mismatch" in settings)
} | {
    f"{'passive' if passive else 'active'}, {light}, {name}": Link(light, passive, tolerance=0.05, lean=lean)
    for passive, light, (name, lean) in product(
        [True, False], ["two decoys", "one decoy"], [("strong decoy", 1), ("weak decoy", -1)]
    )
}
