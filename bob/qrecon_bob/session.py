"""Bob's side of one key, from Start to Commit. He asks; Alice only answers."""

import hmac
import time

from qrecon_bob.asking import Requests
from qrecon_bob.frames import Frames
from qrecon_bob.memory import Guess
from qrecon_bob.window import Window
from qrecon_common.bits import Key
from qrecon_common.codes import catalogue
from qrecon_common.errors import PeerError
from qrecon_common.options import Options
from qrecon_common.protocol.authentication import Tags, transcript_tags, tries_left
from qrecon_common.protocol.conversation import Conversation, parse
from qrecon_common.protocol.frame import require
from qrecon_common.protocol.ports import Journal
from qrecon_common.protocol.report import corrected_errors
from qrecon_common.protocol.session import Context, Session
from qrecon_common.protocol.stops import StopKey
from qrecon_common.protocol.versions import features_for, in_common
from qrecon_common.v1 import peer_pb2 as wire


class BobSession(Session):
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
        guess: Guess,
        window: Window,
    ) -> None:
        super().__init__(
            context,
            journal,
            name=name,
            key_id=key_id,
            key_bits=key_bits,
            options=options,
            capabilities=capabilities,
        )
        self.requests = Requests(self)
        self.frames: Frames | None = None
        self.refill_segments = 0
        #: Alice's tag was right, so the key is released as soon as it is amplified.
        self.confirmed = False
        self._guess, self._window = guess, window
        self._tags: Tags | None = None
        self._amplified: tuple[Key | None] | None = None

    def start(self, segment: bytes, refill_segments: int) -> None:
        self.refill_segments = refill_segments
        agreed = in_common(self.name, self.capabilities)
        if not features_for(self.options) <= set(agreed.features):
            raise StopKey(wire.CAUSE_VERSION, outdated=wire.ROLE_ALICE)
        start = wire.Start(
            version=agreed.version,
            key_id=self.key_id,
            key_bits=self.key_bits,
            options=self.options.to_proto(),
            default_profile=self.context.config.reconcile.profile,
            segment=segment,
            refill_segments=refill_segments,
            deliver=self.delivers,
        )
        if agreed.version > 1:
            start.offered, start.features[:] = self.capabilities, agreed.features
            start.earlier.CopyFrom(self.journal.earlier_charges().to_proto())
            start.deliver_test_keys = self.context.config.delivery.test_keys
        self.requests.ask(None, 0, wire.Request(start=start))

    def restore(self) -> None:
        for number, step, body, answer, notes in self.journal.exchanges():
            request, reply = wire.Request.FromString(body), wire.Reply.FromString(answer or b"")
            if notes:
                self.notes[number] = notes
            if self.talk:
                self.talk.request(number, step, request)
            if answer is None:
                self.requests.expect(number, step, request, body)
            elif self.talk:
                self.talk.reply(number, step, request, reply)
            else:
                self.talk = Conversation(request.start, reply.accept)
                self.refill_segments = request.start.refill_segments
        if self.talk:
            self._resume(self.talk)

    def _resume(self, talk: Conversation) -> None:
        frames = self.frames = self._frames_for(talk)
        for number, frame in enumerate(talk.frames, 1):
            if frame.outcome == "open" and (number, frame.steps - 1) not in self.requests.unanswered:
                frames.proceed(number)
        if talk.commit:
            self._await_confirmation(talk, self._sign(talk, talk.commit))
        else:
            self._close(talk)

    def receive(self, frame: int, step: int, body: bytes) -> None:
        if (asked := self.requests.answered_by(frame, step, body)) is None:
            return
        request, reply, talk = asked.request, parse(wire.Reply, body), self.talk
        self._window.observe_latency(time.monotonic() - asked.at)
        if talk is None or self.frames is None:
            require(reply.HasField("accept"), "Start got no Accept")
            self.talk = talk = self._agree(request.start, reply.accept)
            self.frames = self._frames_for(talk)
            self.requests.settle(frame, step, body)
            return
        talk.reply(frame, step, request, reply)
        if request.HasField("commit"):
            self._on_confirmation(talk, reply.mac)
            return
        self.requests.settle(frame, step, body)
        if request.HasField("close"):
            self._conclude_empty(talk)
        elif frame <= len(talk.frames) and talk.frames[frame - 1].outcome == "open":
            self.frames.proceed(frame, reply.syndromes)
        else:
            self._close(talk)

    def _frames_for(self, talk: Conversation) -> Frames:
        fixed = self._fixed_set(talk.options) if talk.fixed else None
        if fixed and catalogue.describe(fixed) != talk.fixed:
            raise StopKey(wire.CAUSE_SET_MISMATCH)
        hint = talk.options.qber_hint
        guess = self._guess if hint is None else Guess(qber=hint, steady=True)
        return Frames(self, talk, self.requests, fixed=fixed, guess=guess, window=self._window)

    def _close(self, talk: Conversation) -> None:
        """Once every frame is closed, fetch the amplification seed, and then commit."""
        if not talk.frames_closed or self.requests.unanswered:
            return
        number = len(talk.frames) + 1
        errors = corrected_errors(talk, self.notes)
        if talk.releases_nothing:
            if talk.start.version > 1:
                self.requests.ask(talk, number, wire.Request(close=wire.Close(corrected_errors=errors)))
            else:
                # Version 1 has no other end that spends nothing.
                self.context.outbox.append(
                    wire.Envelope(session=self.name, stop=wire.Stop(cause=wire.CAUSE_GONE))
                )
                self._conclude_empty(talk)
            return
        if missing := talk.seed_pieces - talk.closing_steps:
            for _ in range(min(missing, 16)):
                self.requests.ask(talk, number, wire.Request(seed=wire.Seed()))
            return
        commit = wire.Commit(
            corrected_errors=errors,
            leaked_bits=talk.final_leak,
            amplified_bits=talk.amplified_bits,
        )
        tags = self._sign(talk, commit)
        commit.mac = tags.bob
        self.journal.mark_signed(talk.start.segment)
        self.requests.ask(talk, number, wire.Request(commit=commit))
        self._await_confirmation(talk, tags)

    def _sign(self, talk: Conversation, commit: wire.Commit) -> Tags:
        return transcript_tags(self._segment(talk.start.segment), self.name, self.journal.exchanges(), commit)

    def _await_confirmation(self, talk: Conversation, tags: Tags) -> None:
        self._tags = tags

        def amplified(key: Key | None) -> None:
            self._amplified = (key,)
            self._release(talk)

        self._amplify(talk, amplified)

    def _on_confirmation(self, talk: Conversation, mac: bytes) -> None:
        # The reply is not recorded: after a restart Bob asks again, and Alice repeats it.
        if not (self._tags and hmac.compare_digest(self._tags.alice, mac)):
            if tries_left(self._segment(talk.start.segment)) == 1:
                raise StopKey(wire.CAUSE_AUTHENTICATION)
            self.journal.count_failure(talk.start.segment)
            raise PeerError("Alice's tag on the transcript is wrong")
        self.confirmed = True
        self._release(talk)

    def _release(self, talk: Conversation) -> None:
        if self.confirmed and self._amplified:
            self._conclude(talk, *self._amplified)
