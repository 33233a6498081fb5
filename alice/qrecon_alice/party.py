"""Alice's keys: she offers each one to Bob, and waits to be asked."""

import os
import time

from qrecon_alice.session import AliceSession
from qrecon_common.errors import PeerError
from qrecon_common.node.party import Party
from qrecon_common.protocol.versions import CAPABILITIES, SESSION_BYTES, session_name
from qrecon_common.store import Job
from qrecon_common.store.jobs import UNFINISHED
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire

#: More running keys than this are left in the store until Bob speaks of them.
_SESSIONS_IN_MEMORY = 64


class AliceParty(Party[AliceSession]):
    def restore(self) -> None:
        super().restore()
        for job in self.store.jobs.in_state(api.KEY_STATE_RUNNING)[:_SESSIONS_IN_MEMORY]:
            self._load(job)

    def link_up(self) -> None:
        super().link_up()
        for state in reversed(UNFINISHED):
            for job in self.store.jobs.in_state(state):
                accepted = state == api.KEY_STATE_RUNNING
                self.context.outbox.append(
                    wire.Envelope(
                        session=job.session,
                        offer=job.key_id,
                        accepted=accepted,
                        capabilities=job.capabilities,
                    )
                )

    def submitted(self, job: Job) -> None:
        name = session_name(os.urandom(SESSION_BYTES))
        self.store.jobs.update(job.number, session=name, capabilities=CAPABILITIES)
        self.context.outbox.append(wire.Envelope(session=name, offer=job.key_id, capabilities=CAPABILITIES))

    def receive(self, envelope: wire.Envelope) -> None:
        kind, name = envelope.WhichOneof("content"), envelope.session
        if kind not in ("body", "stop") or len(name) != SESSION_BYTES:
            raise PeerError("an envelope from Bob holds neither a request nor a stop")
        if kind == "stop":
            self._stop(name, envelope.stop, told=None)
            return
        if name not in self.sessions and (job := self.store.jobs.of_session(name)) and not job.ended:
            self._load(job)
        session = self.sessions.get(name)
        if session is None:
            self._answer_late(envelope)
        elif session.talk:
            self.run(session, lambda: session.receive(envelope.frame, envelope.step, envelope.body))
        else:
            self.run(session, lambda: self._start(session, envelope))

    def _start(self, session: AliceSession, envelope: wire.Envelope) -> None:
        session.receive(envelope.frame, envelope.step, envelope.body)
        job = self.store.jobs.require(session.key_id)
        self.store.jobs.update(job.number, state=api.KEY_STATE_RUNNING, paired_at=time.time())
        self.pool_trouble = ""

    def _load(self, job: Job) -> None:
        if len(self.sessions) >= _SESSIONS_IN_MEMORY:
            del self.sessions[next(iter(self.sessions))]
        session = self.sessions[job.session or b""] = AliceSession(
            self.context,
            self.store.journal(job),
            name=job.session or b"",
            key_id=job.key_id,
            key_bits=job.key_bits,
            options=job.parsed_options(),
            capabilities=job.capabilities,
        )
        self.run(session, session.restore)

    def _answer_late(self, envelope: wire.Envelope) -> None:
        """Repeat how a key ended, for Bob may not have heard."""
        job = self.store.jobs.of_session(envelope.session)
        last = self.store.journal(job).exchange(envelope.frame, envelope.step) if job else None
        if last and last.reply and last.request == envelope.body:
            reply = wire.Envelope(session=envelope.session, frame=last.frame, step=last.step, body=last.reply)
            self.context.outbox.append(reply)
        else:
            told = wire.Stop.FromString(job.stop) if job and job.stop else wire.Stop(cause=wire.CAUSE_GONE)
            self._tell(envelope.session, told)
