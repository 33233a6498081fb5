"""Bob's keys: he pairs them with Alice's offers, and shares the decoders among those that run."""

import json
import time
from collections import deque
from functools import partial

from qrecon_bob.memory import REMEMBERED_KEYS, guess_from
from qrecon_bob.session import BobSession
from qrecon_bob.window import Window
from qrecon_common.errors import PeerError
from qrecon_common.node.party import Party
from qrecon_common.node.settings import MAX_QUEUED_KEYS, Config
from qrecon_common.options import MAX_KEY_ID
from qrecon_common.protocol.session import Conclusion, Session
from qrecon_common.protocol.versions import SESSION_BYTES, in_common
from qrecon_common.store import Job, Store
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire

#: Keys run side by side to hide latency. Two always may; more only while they are short.
_MOST_RUNNING_KEYS, _MOST_RUNNING_BITS = 32, 1 << 26
_POOL_RETRY_SECONDS = 2.0


class BobParty(Party[BobSession]):
    def __init__(self, config: Config, store: Store) -> None:
        super().__init__(config, store)
        self._window = Window(config.reconcile.workers)
        #: Alice's offers on this stream that have not been started, by key ID and by session.
        self._offers: dict[str, bytes] = {}
        self._offered_ids: dict[bytes, str] = {}
        self._capabilities: dict[bytes, bytes] = {}
        #: Keys of which both halves are there, and since when.
        self._paired: deque[tuple[str, float]] = deque()
        self._history: list[list[int]] = json.loads(store.database.recall("link") or "[]")
        self._paused_until = 0.0

    def restore(self) -> None:
        super().restore()
        for job in self.store.jobs.in_state(api.KEY_STATE_RUNNING):
            session = self._new_session(job, job.session or b"", job.capabilities)
            self.run(session, session.restore)

    def link_up(self) -> None:
        super().link_up()
        for session in self.sessions.values():
            session.requests.resend()

    def link_down(self) -> None:
        super().link_down()
        self._offers.clear()
        self._offered_ids.clear()
        self._capabilities.clear()
        self._paired.clear()

    @property
    def awaits_peer(self) -> bool:
        return any(
            session.requests.unanswered and not session.confirmed for session in self.sessions.values()
        )

    def is_paired(self, job: Job) -> bool:
        return super().is_paired(job) or job.key_id in self._offers

    def submitted(self, job: Job) -> None:
        if job.key_id in self._offers:
            self._paired.append((job.key_id, time.time()))

    def receive(self, envelope: wire.Envelope) -> None:
        kind, name = envelope.WhichOneof("content"), envelope.session
        if kind is None or len(name) != SESSION_BYTES:
            raise PeerError("an envelope from Alice is empty or names no session")
        session = self.sessions.get(name)
        if kind == "offer":
            self._on_offer(name, envelope.offer, envelope.capabilities, accepted=envelope.accepted)
        elif kind == "stop":
            self._on_stop(name, envelope.stop)
        elif session:
            self.run(session, lambda: session.receive(envelope.frame, envelope.step, envelope.body))

    def _on_offer(self, name: bytes, key_id: str, capabilities: bytes, *, accepted: bool) -> None:
        in_common(name, capabilities)
        if len(key_id) > MAX_KEY_ID or len(self._offers) >= MAX_QUEUED_KEYS:
            raise PeerError("an offer passes the limits")
        if name in self.sessions or name in self._offered_ids:
            return
        known, job = self.store.jobs.of_session(name), self.store.jobs.named(key_id)
        if known or accepted or (job and job.charged.own):
            stop = known.stop if known else None
            self._tell(name, wire.Stop.FromString(stop) if stop else wire.Stop(cause=wire.CAUSE_GONE))
            return
        renewed = self._withdraw(self._offers.get(key_id, b""))
        self._offers[key_id], self._offered_ids[name] = name, key_id
        self._capabilities[name] = capabilities
        if job and not job.ended and not renewed:
            self._pair(key_id)

    def _pair(self, key_id: str) -> None:
        if len(self._paired) >= 2 * MAX_QUEUED_KEYS:
            raise PeerError("offers are made and withdrawn without end")
        self._paired.append((key_id, time.time()))

    def _withdraw(self, name: bytes) -> bool:
        self._capabilities.pop(name, None)
        return (key_id := self._offered_ids.pop(name, None)) is not None and bool(self._offers.pop(key_id))

    def _on_stop(self, name: bytes, stop: wire.Stop) -> None:
        self._withdraw(name)
        if (session := self.sessions.get(name)) is None or session.confirmed:
            return
        if stop.cause == wire.CAUSE_GONE and session.talk is None:
            # Alice's half went just as this one started. Nothing is disclosed, so it can wait for another.
            self._rewind(self.store.jobs.require(session.key_id))
        else:
            self._stop(name, stop, told=None)

    def _rewind(self, job: Job) -> None:
        super()._put_back(job)
        self.store.journal(job).forget_exchanges()
        self.store.pool.release(job.number)
        self.store.jobs.update(job.number, state=api.KEY_STATE_WAITING, session=None, paired_at=None)
        if job.key_id in self._offers:
            self._paired.appendleft((job.key_id, time.time()))

    def _put_back(self, job: Job) -> None:
        if job.key_id not in self._offers:
            self._offers[job.key_id], self._offered_ids[job.session or b""] = job.session or b"", job.key_id
            self._capabilities[job.session or b""] = job.capabilities
        self._rewind(job)
        self._paused_until = time.monotonic() + _POOL_RETRY_SECONDS

    def advance(self) -> None:
        if not self.connected:
            return
        while self._paired and self._has_room() and not self.store.pool.empty:
            key_id, since = self._paired.popleft()
            job = self.store.jobs.named(key_id)
            if job and job.state == api.KEY_STATE_WAITING and key_id in self._offers:
                self._start(job, since)
        self._open_frames()

    def _has_room(self) -> bool:
        running = [session.key_bits for session in self.sessions.values()]
        room = len(running) < 2 or (len(running) < _MOST_RUNNING_KEYS and sum(running) < _MOST_RUNNING_BITS)
        return room and time.monotonic() >= self._paused_until

    def _start(self, job: Job, since: float) -> None:
        name = self._offers[job.key_id]
        capabilities = self._capabilities[name]
        self._withdraw(name)
        segment = self.store.pool.reserve(job.number) or b""
        self.store.jobs.update(
            job.number, state=api.KEY_STATE_RUNNING, session=name, paired_at=since, capabilities=capabilities
        )
        session, refill = self._new_session(job, name, capabilities), 0
        if session.options.amplification and not session.options.test_key:
            promised = sum(other.refill_segments for other in self.sessions.values())
            refill = min(max(self.config.auth.refill_keys - self.store.pool.available() - promised, 0), 2**31)
        self.run(session, partial(session.start, segment, refill))

    def _new_session(self, job: Job, name: bytes, capabilities: bytes) -> BobSession:
        self.sessions[name] = BobSession(
            self.context,
            self.store.journal(job),
            name=name,
            key_id=job.key_id,
            key_bits=job.key_bits,
            options=job.parsed_options(),
            capabilities=capabilities,
            guess=guess_from(self._history),
            window=self._window,
        )
        return self.sessions[name]

    def _open_frames(self) -> None:
        """The oldest key comes first, and later ones take up what room it leaves."""
        started = [
            (each, each.frames, each.talk) for each in self.sessions.values() if each.frames and each.talk
        ]
        if started:
            self.gather_seconds = min(frames.gather_seconds for _, frames, _ in started)
            self.pool_trouble = self.pool_trouble if time.monotonic() < self._paused_until else ""
        if not any(frames.can_open for _, frames, _ in started):
            return
        ahead = sum(sum(frames.ahead.values()) for _, frames, _ in started)
        room = self.config.limits.frames_in_flight - sum(talk.open_frames for _, _, talk in started)
        for session, frames, talk in started:
            allowed = self._window.bits_ahead(frames.frame_bits, self.gather_seconds)
            while ahead < allowed and room > 0 and frames.can_open and session.name in self.sessions:
                opened = talk.opened_bits
                self.run(session, frames.open)
                ahead, room = ahead + talk.opened_bits - opened, room - 1

    def _is_committed(self, name: bytes) -> bool:
        if session := self.sessions.get(name):
            return bool(session.talk and session.talk.commit)
        # A running key without a session is shelved, which happens only after its commit.
        job = self.store.jobs.of_session(name)
        return bool(job and job.state == api.KEY_STATE_RUNNING)

    def _finish(self, session: Session, conclusion: Conclusion) -> None:
        super()._finish(session, conclusion)
        if conclusion.report.verified_bits and conclusion.report.leakage.error_count:
            totals = [conclusion.report.corrected_errors, conclusion.report.verified_bits]
            self._history = [totals, *self._history][:REMEMBERED_KEYS]
            self.store.database.remember("link", json.dumps(self._history))
