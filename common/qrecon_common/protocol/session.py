"""What Alice's and Bob's handling of one key have in common: above all, how it is concluded.

A session writes to its Journal, and appends to its Context's outbox and tasks. Whoever runs it must make the
journal durable before sending anything from the outbox: that is "charge, then send".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qrecon_common.bits import Key, byte_length
from qrecon_common.codes import catalogue
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.library import SetLibrary
from qrecon_common.crypto.toeplitz import toeplitz_hash
from qrecon_common.errors import InputError, NotFoundError
from qrecon_common.node.settings import Config
from qrecon_common.options import Options
from qrecon_common.protocol.authentication import (
    FORGERY_EPSILON,
    SEGMENT_BYTES,
    forgery_bound,
    tries_left,
)
from qrecon_common.protocol.conversation import Conversation
from qrecon_common.protocol.ports import Journal, Notes, Segment
from qrecon_common.protocol.report import build_report
from qrecon_common.protocol.stops import StopKey
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import AmplificationReport, Report


class Task(NamedTuple):
    """`work` may run on any thread. Its result goes to `then`, on the thread that runs the protocol."""

    session: "Session"
    work: Callable[[], Any]
    then: Callable[[Any], None]
    #: It takes so much memory that two should not run at once.
    large: bool = False


@dataclass(frozen=True, kw_only=True)
class Context:
    """What all sessions of a node share."""

    config: Config
    library: SetLibrary
    outbox: list[wire.Envelope] = field(default_factory=list)
    tasks: list[Task] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Conclusion:
    """The end of a key that ran its course. It is stored in one transaction with the last exchange."""

    report: Report
    #: New pool segments.
    refill: bytes = field(default=b"", repr=False)
    #: None without amplification: the verified frames are then the result.
    secret: Key | None = None

    @property
    def released_bits(self) -> int:
        return self.report.verified_bits if self.secret is None else self.secret.length


class Session:
    """One key on one node. `conclusion` is set when it is ready to be released."""

    def __init__(
        self,
        context: Context,
        journal: Journal,
        *,
        name: bytes,
        key_id: str,
        key_bits: int,
        options: Options,
        capabilities: bytes,
    ) -> None:
        self.capabilities = capabilities
        self.context, self.journal = context, journal
        self.name, self.key_id, self.key_bits, self.options = name, key_id, key_bits, options
        self.talk: Conversation | None = None
        self.notes: dict[int, Notes] = {}
        self.conclusion: Conclusion | None = None

    def restore(self) -> None:
        """Pick up from the journal after a restart."""
        raise NotImplementedError

    def receive(self, frame: int, step: int, body: bytes) -> None:
        """Raises PeerError if the message breaks the rules, and StopKey if the key cannot go on."""
        raise NotImplementedError

    @property
    def delivers(self) -> bool:
        return self.options.amplification is not None and self.context.config.delivery.enabled

    def send(self, frame: int, step: int, body: bytes) -> None:
        self.context.outbox.append(wire.Envelope(session=self.name, frame=frame, step=step, body=body))

    def _agree(self, start: wire.Start, accept: wire.Accept) -> Conversation:
        talk = Conversation(start, accept)
        self.journal.charge(talk.charged)
        return talk

    def _segment(self, name: bytes) -> Segment:
        if (segment := self.journal.segment(name)) is None or not tries_left(segment):
            raise StopKey(
                wire.CAUSE_POOL_SPENT if self.journal.knows_batch(name) else wire.CAUSE_POOL_UNKNOWN
            )
        return segment

    def _fixed_set(self, options: Options) -> ExplicitSet:
        try:
            if matrices := catalogue.fixed_set(options, self.context.library):
                return matrices
        except (NotFoundError, InputError):
            pass
        raise StopKey(wire.CAUSE_UNKNOWN_SET)

    def _amplify(self, talk: Conversation, then: Callable[[Key | None], None]) -> None:
        """Hash the verified frames, if asked to, once the whole seed is on record."""
        output_bits = talk.amplified_bits
        if not output_bits:
            then(Key(packed=np.zeros(0, np.uint8), length=0) if talk.options.amplification else None)
            return
        stretches = [(frame.offset, frame.bits) for frame in talk.frames if frame.outcome == "verified"]
        pieces = (self.journal.exchange(len(talk.frames) + 1, step) for step in range(talk.seed_pieces))
        seed = b"".join(wire.Reply.FromString(piece.reply).seed for piece in pieces if piece and piece.reply)
        key, seed_key = self.journal.verified_key(stretches), Key.from_bytes(seed, talk.seed_bits)
        self.context.tasks.append(
            Task(self, lambda: toeplitz_hash(key, seed_key, output_bits), then, large=True)
        )

    def _conclude(self, talk: Conversation, amplified: Key | None) -> None:
        report, segment = build_report(talk, self.notes, complete=True), self._segment(talk.start.segment)
        report.authentication.pool_bits_used = 8 * SEGMENT_BYTES
        report.authentication.forgery_bound = forgery_bound(segment)
        if amplified is None or talk.options.amplification is None:
            self.conclusion = Conclusion(report=report)
            return
        refill = SEGMENT_BYTES * min(talk.refill_segments, amplified.length // (8 * SEGMENT_BYTES))
        secret = Key(
            packed=amplified.packed[refill : byte_length(amplified.length)],
            length=amplified.length - 8 * refill,
        )
        _add_account(report, talk, refill_bits=8 * refill, secret_bits=secret.length)
        terms = talk.options.amplification.epsilon, talk.most_epsilon_correctness, FORGERY_EPSILON
        report.epsilon_total = min(math.nextafter(math.fsum((*terms, segment.epsilon)), 1), 1)
        self.conclusion = Conclusion(report=report, refill=amplified.packed[:refill].tobytes(), secret=secret)

    def _conclude_empty(self, talk: Conversation) -> None:
        """End a key that releases nothing, and so needs no authentication."""
        report = build_report(talk, self.notes, complete=True)
        report.authentication.forgery_bound = 1
        _add_account(report, talk, refill_bits=0, secret_bits=0)
        self.conclusion = Conclusion(report=report, secret=Key.from_bytes(b"", 0))


def _add_account(report: Report, talk: Conversation, *, refill_bits: int, secret_bits: int) -> None:
    account, terms = talk.account(), talk.options.amplification
    if account is None or terms is None:
        return
    report.amplification.CopyFrom(
        AmplificationReport(
            sifted_bits=talk.key_bits,
            discarded_bits=talk.discarded_bits,
            leaked_bits=report.leaked_bits,
            removed_bits=talk.key_bits - account.min_entropy_bits + account.hash_penalty_bits,
            authentication_bits=refill_bits,
            secret_bits=secret_bits,
            min_entropy_bits=account.min_entropy_bits,
            hash_penalty_bits=account.hash_penalty_bits,
            epsilon=terms.epsilon,
            delivered=talk.delivers and secret_bits > 0,
        )
    )
    if secret_bits or not talk.verified_bits:
        return
    if refill_bits:
        why = "all of it went to refill the authentication pool"
    elif account.output_bits:
        why = (
            f"{account.output_bits} bits would, but authenticating them would take {8 * SEGMENT_BYTES} from "
            "a "
            "pool that is due a refill; use longer keys"
        )
    else:
        why = (
            f"the min-entropy bound of {account.min_entropy_bits:,} bits does not cover "
            f"{talk.discarded_bits:,} discarded, {report.leaked_bits:,} leaked and "
            f"{account.hash_penalty_bits} for the hash"
        )
    report.reason = f"nothing remains after privacy amplification: {why}"
