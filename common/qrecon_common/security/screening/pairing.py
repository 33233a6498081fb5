"""From the planes that sifting announced to the counts that a security model takes."""

from qrecon_common.security.bounds.counts import Pairing
from qrecon_common.security.models.base import Model
from qrecon_common.sifting.planes import count
from qrecon_common.sifting.rounds import Rounds


def pairing_of(model: Model, rounds: Rounds, detections: int) -> Pairing:
    """`detections` is the number of Bob's, over which the planes run."""
    paired = rounds.counts(rounds.held)
    if not model.passive:
        return Pairing(detections=detections, paired=paired)
    crosses, in_basis_1 = count(rounds.crosses), rounds.bob_bases & ~rounds.crosses
    # The planes are padded with zeros, so the rounds of basis 0 are counted as what the others leave.
    key_arm = count(in_basis_1) if model.key_basis else detections - crosses - count(in_basis_1)
    paired_key_arm = rounds.held & (in_basis_1 if model.key_basis else ~(rounds.bob_bases | rounds.crosses))
    return Pairing(
        detections=detections,
        paired=paired,
        crosses=crosses,
        paired_crosses=rounds.counts(rounds.crosses),
        alice_crosses=count(paired_key_arm & rounds.alice_crosses),
        key_arm=(rounds.alice_key_arm, key_arm),
        paired_key_arm=(sum(paired[model.key_basis]), count(paired_key_arm)),
    )
