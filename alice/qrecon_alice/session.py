"""Alice's side of one key: she answers Bob's requests, within her budget, and never twice differently."""

import hmac
import os
from functools import partial

import numpy as np

from qrecon_common.bits import Key
from qrecon_common.codes import catalogue, interleave
from qrecon_common.codes.nested import nested_set
from qrecon_common.codes.shape import LANES, MIN_BASE_ROWS
from qrecon_common.crypto import polyhash
from qrecon_common.errors import InputError
from qrecon_common.options import Options
from qrecon_common.protocol.authentication import Tags, transcript_tags
from qrecon_common.protocol.conversation import MAX_FRAMES, Conversation, fixed_frame_bits, parse
from qrecon_common.protocol.frame import Frame, require
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.ports import Exchange
from qrecon_common.protocol.session import Session
from qrecon_common.protocol.stops import StopKey
from qrecon_common.protocol.versions import features_for, in_common
from qrecon_common.v1 import peer_pb2 as wire


class AliceSession(Session):
    def restore(self) -> None:
        for frame, step, body, answer, _ in self.journal.exchanges():
            request, reply = wire.Request.FromString(body), wire.Reply.FromString(answer or b"")
            if self.talk is None:
                self.talk = Conversation(request.start, reply.accept)
                continue
            self.talk.request(frame, step, request)
            if answer is None:
                self._check_commit(self.talk, frame, step)
            else:
                self.talk.reply(frame, step, request, reply)

    def receive(self, frame: int, step: int, body: bytes) -> None:
        if self.talk is None:
            self._check_version(parse(wire.Request, body, strict=False).start)
        request, talk = parse(wire.Request, body), self.talk
        if talk is None:
            require((frame, step) == (0, 0) and request.HasField("start"), "Start was due")
            accept = self._on_start(request.start)
            self.talk = self._agree(request.start, accept)
            self._answer(Exchange(frame, step, body), wire.Reply(accept=accept), Charge())
        elif step < talk.next_step(frame):
            self._on_retry(frame, step, body)
        else:
            charge = talk.request(frame, step, request)
            if request.HasField("commit"):
                self.journal.record(Exchange(frame, step, body), charge)
                self._check_commit(talk, frame, step)
                return
            try:
                reply = self._reply_to(talk, frame, step, request)
            except StopKey:
                # Bob charged this exchange before he asked, and the ledgers should agree.
                self.journal.record(Exchange(frame, step, body), charge)
                raise
            talk.reply(frame, step, request, reply)
            self._answer(Exchange(frame, step, body), reply, charge)
            if request.HasField("close"):
                self._conclude_empty(talk)

    def _answer(self, exchange: Exchange, reply: wire.Reply, charge: Charge) -> None:
        body = reply.SerializeToString()
        self.journal.record(exchange._replace(reply=body), charge)
        self.send(exchange.frame, exchange.step, body)

    def _on_retry(self, frame: int, step: int, body: bytes) -> None:
        recorded = self.journal.exchange(frame, step)
        if recorded is None or recorded.request != body:
            raise StopKey(wire.CAUSE_PROTOCOL)
        if recorded.reply is not None:
            self.send(frame, step, recorded.reply)

    def _check_version(self, start: wire.Start) -> None:
        offered = in_common(self.name, self.capabilities)
        if start.version > offered.version or not set(start.features) <= set(offered.features):
            raise StopKey(wire.CAUSE_VERSION, outdated=wire.ROLE_ALICE)

    def _on_start(self, start: wire.Start) -> wire.Accept:
        config = self.context.config
        require(
            start.version and start.offered == (self.capabilities if start.version > 1 else b""),
            "Start repeats another offer",
        )
        self.journal.note_named(start.segment)
        if not features_for(self.options) <= set(start.features):
            raise StopKey(wire.CAUSE_VERSION, outdated=wire.ROLE_BOB)
        require(start.key_id == self.key_id, "Start names another key than was offered")
        if start.key_bits != self.key_bits:
            raise StopKey(wire.CAUSE_LENGTH, amount=self.key_bits, theirs=start.key_bits)
        try:
            bobs = Options.from_proto(start.options)
            options = bobs.merged_with(self.options)
        except InputError:
            raise StopKey(wire.CAUSE_OPTIONS) from None
        if bobs.amplification != self.options.amplification or start.deliver != self.delivers:
            raise StopKey(wire.CAUSE_AMPLIFICATION)
        if bobs.retry_of != self.options.retry_of:
            raise StopKey(wire.CAUSE_RETRY)

        accept = wire.Accept(
            options=self.options.to_proto(),
            leak_budget=config.reconcile.leak_budget,
            frames_in_flight=config.limits.frames_in_flight,
        )
        if start.version > 1:
            accept.earlier.CopyFrom(self.journal.earlier_charges().to_proto())
            accept.deliver_test_keys = config.delivery.test_keys
        least_leak = MIN_BASE_ROWS * LANES
        if options.names_fixed_set:
            accept.fixed_set.CopyFrom(catalogue.describe(self._fixed_set(options)))
            frames, tail = divmod(self.key_bits, size := fixed_frame_bits(accept.fixed_set))
            if frames >= MAX_FRAMES:
                raise StopKey(wire.CAUSE_FRAMES, amount=frames, allowed=MAX_FRAMES - 1)
            least_leak = frames * min(accept.fixed_set.rank, size) + min(accept.fixed_set.rank, tail)
        if least_leak > (allowed := int(accept.leak_budget * self.key_bits)):
            raise StopKey(wire.CAUSE_BUDGET, amount=least_leak, allowed=allowed)
        self._segment(start.segment)
        return accept

    def _reply_to(self, talk: Conversation, number: int, step: int, request: wire.Request) -> wire.Reply:
        if request.HasField("seed"):
            return wire.Reply(seed=os.urandom(talk.seed_piece_bytes(step)))
        if request.WhichOneof("kind") in ("abandon", "skip", "close"):
            return wire.Reply(noted=True)
        frame = talk.frames[number - 1]
        bits = self.journal.sifted(frame.offset, frame.bits)
        if request.HasField("verify"):
            return wire.Reply(equal=polyhash.tag(bits, request.verify.seed) == request.verify.tag)
        return wire.Reply(syndromes=self._syndromes(talk, frame, bits, repair=request.HasField("repair")))

    def _syndromes(self, talk: Conversation, frame: Frame, bits: Key, *, repair: bool) -> bytes:
        if frame.shape is None:
            fixed = self._fixed_set(talk.options)
            if frame.set_id != fixed.id or frame.set_id != talk.accept.fixed_set.id:
                raise StopKey(wire.CAUSE_SET_MISMATCH)
            parities = fixed.syndromes(interleave.frame_bits(bits, fixed.columns))
            return np.packbits(parities, bitorder="little").tobytes()
        matrices = nested_set(frame.shape)
        if frame.set_id != matrices.id:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        words = interleave.frame_words(bits, frame.shape.columns)
        if repair:
            return matrices.repair_syndrome(words, frame.repairs - 1).astype("<u4").tobytes()
        first_row = frame.rows - frame.syndrome_bytes * 8 // LANES
        return matrices.syndrome(words, first_row, frame.rows).astype("<u4").tobytes()

    def _check_commit(self, talk: Conversation, frame: int, step: int) -> None:
        commit = talk.commit or wire.Commit()
        tags = transcript_tags(self._segment(talk.start.segment), self.name, self.journal.exchanges(), commit)
        if not hmac.compare_digest(tags.bob, commit.mac):
            self.journal.count_failure(talk.start.segment)
            raise StopKey(wire.CAUSE_AUTHENTICATION)
        self._amplify(talk, partial(self._confirm, talk, frame, step, tags))

    def _confirm(self, talk: Conversation, frame: int, step: int, tags: Tags, amplified: Key | None) -> None:
        # This comes first, as it stops the key if another has spent the segment in the meantime.
        self._conclude(talk, amplified)
        self.journal.mark_signed(talk.start.segment)
        body = wire.Reply(mac=tags.alice).SerializeToString()
        self.journal.record_reply(frame, step, body)
        self.send(frame, step, body)
