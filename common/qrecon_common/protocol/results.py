"""What the parties agreed, and what each stage hands to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from qrecon_common.config.options import AUTO, Options
from qrecon_common.crypto.mac_keys import MAC_KEY_BITS
from qrecon_common.protocol.effects import Stretch
from qrecon_common.protocol.ledger import Charge
from qrecon_common.security.amplification import Account, Amplification, secret_length
from qrecon_common.security.screening.sample import is_far_cleaner
from qrecon_common.sifting.rounds import Selection
from qrecon_common.v1 import peer_pb2 as wire

#: The values of [delivery] master, as Start and Accept carry them.
MASTERS = {"both": wire.ROLE_UNSPECIFIED, "alice": wire.ROLE_ALICE, "bob": wire.ROLE_BOB}


@dataclass(frozen=True, kw_only=True)
class Terms:
    start: wire.Start = field(default_factory=wire.Start)
    accept: wire.Accept = field(default_factory=wire.Accept)
    #: Bob's, with gaps filled from Alice's.
    options: Options = field(default_factory=Options)

    @property
    def fixed(self) -> wire.FixedSet | None:
        return self.accept.fixed_set if self.accept.HasField("fixed_set") else None

    @property
    def profile(self) -> str:
        named = self.options.profile or self.start.default_profile
        return self.start.auto_profile if named == AUTO else named

    @property
    def probes(self) -> bool:
        """Whether Bob may probe."""
        return "lean" in self.start.features and self.fixed is None

    @property
    def refill_keys(self) -> int:
        return 0 if self.options.test_key else self.start.refill_segments

    @property
    def delivers(self) -> bool:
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
    terms: Terms = field(default_factory=Terms)
    #: The length of the sifted key.
    key_bits: int = 0
    #: Its verified frames, by number.
    verified: Mapping[int, Stretch] = field(default_factory=dict)
    discarded_bits: int = 0
    leakage: Charge = field(default_factory=Charge)
    #: On the min-entropy of Alice's sifted key. None if nothing is to be called secret.
    bound: Amplification | None = None
    #: For the most frames and tags allowed, so that it is known before any is sent.
    epsilon_correctness: float = 0.0
    #: For records: the rounds that form the key, and those whose bits are published.
    key: Selection | None = None
    announced: Selection | None = None
    #: The errors and the bits published at each intensity level.
    errors_by_level: tuple[tuple[int, int], ...] = ()
    #: Nothing could be released, so the key is not worth a syndrome.
    futile: bool = False

    @cached_property
    def verified_bits(self) -> int:
        return sum(bits for _, bits in self.verified.values())

    @property
    def error_count(self) -> Charge:
        """What the block's last request will disclose."""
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
        """While the pool is due a refill, less than it takes to authenticate a key counts as nothing."""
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
        """Version 1 has no Close, and its Bob authenticates even an empty key."""
        return self.releases_nothing and self.terms.start.version > 1
