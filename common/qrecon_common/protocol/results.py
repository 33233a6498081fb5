"""What the parties agreed, and what each stage hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from qrecon_common.config.options import AUTO, Options
from qrecon_common.crypto.mac_keys import MAC_KEY_BITS
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.storage import Stretch
from qrecon_common.security.amplification import Account, Amplification, secret_length
from qrecon_common.security.models.base import Model
from qrecon_common.security.screening.sample import is_far_cleaner
from qrecon_common.v1 import peer_pb2 as wire

Finding = TypeVar("Finding")
#: The values of [delivery] master, as Start and Accept carry them.
MASTERS = {"both": wire.ROLE_UNSPECIFIED, "alice": wire.ROLE_ALICE, "bob": wire.ROLE_BOB}


@dataclass(frozen=True, kw_only=True)
class Terms:
    """Bob's Start and Alice's Accept, and what follows from the two."""

    start: wire.Start = field(default_factory=wire.Start)
    accept: wire.Accept = field(default_factory=wire.Accept)
    #: Bob's options, with those that he left open taken from Alice's.
    options: Options = field(default_factory=Options)

    @cached_property
    def model(self) -> Model | None:
        """The security model, for records with a source."""
        return self.options.source.model.agreed(self.start.features) if self.options.source else None

    @property
    def profile(self) -> str:
        named = self.options.profile or self.start.default_profile
        return self.start.auto_profile if named == AUTO else named

    @property
    def refill_keys(self) -> int:
        """How many MAC keys the block's secret should add to the authentication pool."""
        return 0 if self.options.test_key else self.start.refill_segments

    @property
    def delivers(self) -> bool:
        """Whether the secret goes to key delivery, instead of waiting to be fetched."""
        allowed = self.start.deliver_test_keys and self.accept.deliver_test_keys
        return self.start.deliver and (allowed or not self.options.test_key)

    @property
    def master(self) -> str | None:
        """The side that issues all of the delivered key, if both nodes name the same one."""
        if not self.delivers or self.start.master != self.accept.master:
            return None
        return {wire.ROLE_ALICE: "alice", wire.ROLE_BOB: "bob"}.get(self.start.master)


@dataclass(frozen=True, kw_only=True)
class StageResult:
    """The block as one stage leaves it for the next. All of it is public, and the same on both nodes."""

    terms: Terms = field(default_factory=Terms)
    #: The length of the sifted key.
    key_bits: int = 0
    #: The offset and the length of each verified frame, by its number.
    verified: Mapping[int, Stretch] = field(default_factory=dict)
    discarded_bits: int = 0
    leakage: Charge = field(default_factory=Charge)
    #: The bound on the min-entropy of Alice's sifted key. None if nothing is to be called secret.
    bound: Amplification | None = None
    #: The chance that a wrong key passes verification. It is taken for the most frames and tags that the
    #: rules allow, so that it does not depend on how decoding went.
    epsilon_correctness: float = 0.0
    #: No key could be released even if nothing more leaked, so reconciliation is skipped.
    futile: bool = False
    #: What single stages pass on, each in a type of its own, such as sifting's division of the rounds.
    findings: tuple[object, ...] = ()

    def find(self, kind: type[Finding]) -> Finding | None:
        """The finding of this type, or None if the stage that makes it did not run."""
        return next((each for each in self.findings if isinstance(each, kind)), None)

    def passing_on(self, *findings: object, **changes: Any) -> "StageResult":
        """This result with one more finding, and with `changes` to its fields."""
        return replace(self, findings=(*self.findings, *findings), **changes)

    @cached_property
    def verified_bits(self) -> int:
        return sum(bits for _, bits in self.verified.values())

    @property
    def error_count(self) -> Charge:
        """The charge for the block's last request, in which Bob says how many errors he corrected."""
        return Charge(error_count=self.key_bits.bit_length())

    @property
    def final_leak(self) -> int:
        return self.leakage.total + self.error_count.total

    @cached_property
    def account(self) -> Account | None:
        if self.bound is None:
            return None
        return secret_length(
            self.bound,
            key_bits=self.key_bits,
            discarded_bits=self.key_bits - self.verified_bits,
            leaked_bits=self.final_leak,
        )

    @property
    def amplified_bits(self) -> int:
        return self.account.output_bits if self.account else 0

    @property
    def releases_nothing(self) -> bool:
        """Whether no key remains. While the pool is due a refill, less than one MAC key counts as none."""
        if self.account is None:
            return not self.verified_bits
        return self.account.output_bits < (MAC_KEY_BITS if self.terms.refill_keys else 1)

    def contradicts_sample(self, errors: int) -> bool:
        """Whether the key, in which Bob corrected so many errors, is far noisier than the stated sample."""
        if self.bound is None or not self.bound.sample_bits or not self.verified_bits:
            return False
        return is_far_cleaner(self.bound.sample_bits, self.bound.sample_qber or 0, errors, self.verified_bits)

    def is_withheld(self, errors: int) -> bool:
        """Whether an amplified key must not be released, although the ledger leaves it bits."""
        return self.contradicts_sample(errors) and not self.terms.options.test_key

    @property
    def ends_unauthenticated(self) -> bool:
        """Whether the block ends with Close, which spends no MAC key, because it releases nothing."""
        return self.releases_nothing and not version_1.is_spoken(self.terms.start)
