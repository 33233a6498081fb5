"""The public state of one key. Both parties run every exchange through it, so their ledgers agree."""

from typing import TypeVar

from google.protobuf.message import DecodeError, Message

from qrecon_common.bits import byte_length
from qrecon_common.codes.shape import MAX_REPAIRS
from qrecon_common.crypto.polyhash import collision_bound
from qrecon_common.crypto.secrecy import Account, secret_length
from qrecon_common.crypto.toeplitz import seed_bits
from qrecon_common.errors import InputError, PeerError
from qrecon_common.options import MIN_KEY_BITS, PROFILE_NAMES, Options
from qrecon_common.protocol.authentication import SEGMENT_BYTES
from qrecon_common.protocol.frame import Frame, require
from qrecon_common.protocol.ledger import HEADINGS, Charge
from qrecon_common.protocol.versions import features_for
from qrecon_common.v1 import peer_pb2 as wire

MAX_FRAMES = 1 << 17
#: Only a key's last frame may be shorter. This bounds what a peer can make a key cost in memory.
_MIN_FRAME_BITS = 4096
SEED_PIECE_BITS = 1 << 20
MAC_BYTES = 16
Parsed = TypeVar("Parsed", bound=Message)


def parse(kind: type[Parsed], body: bytes, *, strict: bool = True) -> Parsed:
    """Decode a message that holds no unknown field: such a field could not be charged."""
    try:
        message = kind.FromString(body)
    except DecodeError:
        raise PeerError(f"a {kind.__name__} cannot be parsed") from None
    message.DiscardUnknownFields()
    require(
        message.ByteSize() == len(body) or not strict, f"a {kind.__name__} holds unknown or repeated fields"
    )
    return message


def fixed_frame_bits(matrices: wire.FixedSet) -> int:
    """Frames start on a byte, so up to seven columns are padding."""
    return matrices.columns // 8 * 8


class Conversation:
    """From Start and Accept on. A message that breaks the rules raises PeerError and changes nothing."""

    def __init__(self, start: wire.Start, accept: wire.Accept) -> None:
        try:
            bobs, alices = Options.from_proto(start.options), Options.from_proto(accept.options)
            self.options = bobs.merged_with(alices)
        except InputError:
            raise PeerError("the terms hold options that are invalid or disagree") from None
        require(bobs.amplification == alices.amplification, "the terms differ on amplification")
        require(start.default_profile in PROFILE_NAMES, "Start names no known profile")
        require(0 < accept.leak_budget <= 1 and accept.frames_in_flight, "Accept's limits are out of range")
        require(accept.HasField("fixed_set") == self.options.names_fixed_set, "Accept names the wrong set")
        require(bobs.retry_of == alices.retry_of, "the terms differ on which keys are retried")
        require(
            features_for(self.options) <= set(start.features), "the terms need a feature that is not agreed"
        )
        # Each node's ledger bounds what that node sent, and each category has one sender.
        earlier = sum(max(getattr(terms.earlier, name) for terms in (start, accept)) for name in HEADINGS)
        require(earlier < 2**48, "the earlier attempts' leakage is out of range")
        self.start, self.accept = start, accept
        self.fixed = accept.fixed_set if accept.HasField("fixed_set") else None
        self.profile = self.options.profile or start.default_profile
        self.frames: list[Frame] = []
        self.charged = Charge(earlier_attempts=earlier)
        self.opened_bits = self.verified_bits = self.discarded_bits = self.open_frames = 0
        self.closing_steps = 0
        self.commit: wire.Commit | None = None
        #: Set by Commit or Close.
        self.corrected_errors: int | None = None

    @property
    def key_bits(self) -> int:
        return self.start.key_bits

    @property
    def frames_closed(self) -> bool:
        return self.verified_bits + self.discarded_bits == self.key_bits

    @property
    def can_open(self) -> bool:
        return self.opened_bits < self.key_bits and self.open_frames < self.accept.frames_in_flight

    @property
    def final_leak(self) -> int:
        """The key's total once Commit is charged."""
        return self.charged.total + (self.key_bits.bit_length() if self.corrected_errors is None else 0)

    @property
    def epsilon_correctness(self) -> float:
        return sum(collision_bound(frame.bits) * len(frame.attempts) for frame in self.frames)

    @property
    def most_epsilon_correctness(self) -> float:
        """The same for the most frames and tags allowed, which is known before any is sent."""
        shortest = fixed_frame_bits(self.fixed) if self.fixed else _MIN_FRAME_BITS
        frames = self.key_bits // shortest + 1
        return (MAX_REPAIRS + 1) * (collision_bound(self.key_bits) + frames * collision_bound(1))

    @property
    def refill_segments(self) -> int:
        return 0 if self.options.test_key else self.start.refill_segments

    @property
    def delivers(self) -> bool:
        allowed = self.start.deliver_test_keys and self.accept.deliver_test_keys
        return self.start.deliver and (allowed or not self.options.test_key)

    @property
    def releases_nothing(self) -> bool:
        """Once every frame is closed.

        While the pool is due a refill, less than a segment counts as nothing.
        """
        if (account := self.account()) is None:
            return not self.verified_bits
        return account.output_bits < (8 * SEGMENT_BYTES if self.refill_segments else 1)

    def account(self) -> Account | None:
        """How long the amplified key will be, once every frame is closed."""
        if self.options.amplification is None:
            return None
        return secret_length(
            self.options.amplification,
            key_bits=self.key_bits,
            discarded_bits=self.discarded_bits,
            leaked_bits=self.final_leak,
        )

    @property
    def amplified_bits(self) -> int:
        return account.output_bits if (account := self.account()) else 0

    @property
    def seed_bits(self) -> int:
        return seed_bits(self.verified_bits, self.amplified_bits)

    @property
    def seed_pieces(self) -> int:
        return -(-self.seed_bits // SEED_PIECE_BITS)

    def seed_piece_bytes(self, step: int) -> int:
        return byte_length(min(SEED_PIECE_BITS, self.seed_bits - step * SEED_PIECE_BITS))

    def next_step(self, number: int) -> int:
        """The step that the next new request for this frame number must carry."""
        if number == 0:
            return 1
        if number <= len(self.frames):
            return self.frames[number - 1].steps
        return self.closing_steps if number == len(self.frames) + 1 else 0

    def request(self, number: int, step: int, request: wire.Request) -> Charge:
        """Take a new request, and return what it and its reply disclose."""
        require(0 < number <= len(self.frames) + 1, "a request names a frame that is not open")
        require(step == self.next_step(number) and self.corrected_errors is None, "a request is out of order")
        if number <= len(self.frames):
            charge = self.frames[number - 1].request(request)
        elif request.HasField("open"):
            charge = self._open(request.open)
        elif request.HasField("skip") and self.start.version > 1:
            charge = self._skip(request.skip)
        else:
            charge = self._close(request)
        self.charged = self.charged.plus(charge)
        return charge

    def reply(self, number: int, step: int, request: wire.Request, reply: wire.Reply) -> None:
        """Take the reply to a request that has none yet."""
        if request.HasField("seed"):
            require(len(reply.seed) == self.seed_piece_bytes(step), "the seed has the wrong length")
        elif request.HasField("commit"):
            require(len(reply.mac) == MAC_BYTES, "Commit got no authentication tag")
        elif request.HasField("close"):
            require(reply.noted, "Close was not noted")
        else:
            frame = self.frames[number - 1]
            frame.reply(request, reply)
            if frame.outcome != "open":
                self.open_frames -= 1
                self.verified_bits += frame.bits * (frame.outcome == "verified")
                self.discarded_bits += frame.bits * (frame.outcome != "verified")

    def _open(self, opening: wire.Open) -> Charge:
        require(self.can_open and len(self.frames) < MAX_FRAMES, "Open passes the limit on frames")
        remaining, bits = self.key_bits - self.opened_bits, opening.bits
        if self.fixed:
            require(bits == min(remaining, fixed_frame_bits(self.fixed)), "Open has the wrong length")
            frame = Frame.fixed(self.opened_bits, opening, self.fixed, may_skip=self.start.version > 1)
        else:
            fits = bits == remaining or (
                bits % 8 == 0 and _MIN_FRAME_BITS <= bits <= remaining - MIN_KEY_BITS
            )
            require(fits, "Open has the wrong length")
            frame = Frame.nested(self.opened_bits, opening, self.accept.leak_budget)
        return self._add(frame)

    def _skip(self, skip: wire.Skip) -> Charge:
        require(self.can_open and len(self.frames) < MAX_FRAMES, "Skip passes the limit on frames")
        remaining, unit = self.key_bits - self.opened_bits, fixed_frame_bits(self.fixed) if self.fixed else 8
        fits = skip.bits == remaining or (skip.bits % unit == 0 and 0 < skip.bits <= remaining - MIN_KEY_BITS)
        require(fits, "Skip has the wrong length")
        return self._add(Frame.skipped(self.opened_bits, skip))

    def _add(self, frame: Frame) -> Charge:
        self.frames.append(frame)
        self.opened_bits += frame.bits
        self.open_frames += 1
        return frame.charged

    def _close(self, request: wire.Request) -> Charge:
        require(self.frames_closed, "the key is being closed while frames are open")
        charge = Charge()
        if self.start.version > 1 and self.releases_nothing:
            require(request.HasField("close"), "Close was due")
            require(
                request.close.corrected_errors <= self.verified_bits, "Close counts more errors than bits"
            )
            self.corrected_errors = request.close.corrected_errors
            charge = Charge(error_count=self.key_bits.bit_length())
        elif self.closing_steps < self.seed_pieces:
            require(request.HasField("seed"), "Seed was due")
        else:
            commit = request.commit
            require(request.HasField("commit") and len(commit.mac) == MAC_BYTES, "Commit was due")
            require(commit.corrected_errors <= self.verified_bits, "Commit counts more errors than bits")
            agreed = (commit.leaked_bits, commit.amplified_bits) == (self.final_leak, self.amplified_bits)
            require(agreed, "the two accounts of the key differ")
            self.commit, self.corrected_errors = commit, commit.corrected_errors
            charge = Charge(error_count=self.key_bits.bit_length())
        self.closing_steps += 1
        return charge
