"""All the keys of one node: how they wait, end and expire. Alice's and Bob's parties add how they start."""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Callable
from typing import Generic, TypeVar

from qrecon_common.codes.library import SetLibrary
from qrecon_common.errors import InputError, PeerError, StateError
from qrecon_common.node import overlaps
from qrecon_common.node.settings import Config
from qrecon_common.protocol.authentication import BATCH_NAME_BYTES
from qrecon_common.protocol.report import build_report
from qrecon_common.protocol.session import Conclusion, Context, Session
from qrecon_common.protocol.stops import POOL_CAUSES, StopKey, advice
from qrecon_common.screening import randomness
from qrecon_common.store import STORE_ERRORS, Job, Store
from qrecon_common.store.pieces import Kind, merged
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import peer_pb2 as wire
from qrecon_common.v1.report_pb2 import Report

#: A message that breaks the rules costs the stream. This many about one key cost the key.
MAX_STRIKES = 5
#: After a restart, or a time without a pool, waiting keys get this long to pair before any expires.
_GRACE_SECONDS = 60.0
EMPTY_POOL = (
    "the authentication pool is empty; top it up on both nodes with `qrecon pool make` and `pool add`"
)
_GONE = wire.Stop(cause=wire.CAUSE_GONE)
_BROKEN = wire.Stop(cause=wire.CAUSE_PROTOCOL)
_log = logging.getLogger("qrecon")
Side = TypeVar("Side", bound=Session)


class Party(Generic[Side]):
    """It holds nothing that the store lacks, so after any failure it can be thrown away and made again."""

    def __init__(self, config: Config, store: Store) -> None:
        self.config, self.store = config, store
        self.context = Context(config=config, library=SetLibrary(config.folder / "matrices"))
        self.sessions: dict[bytes, Side] = {}
        #: Keys that have ended since whoever runs the party last emptied this list.
        self.ended: list[tuple[Job, Report]] = []
        self.connected = False
        #: Why the two pools do not let keys start.
        self.pool_trouble = ""
        #: While the workers have tasks in hand, messages wait this long to share a commit and a batch.
        self.gather_seconds = 0.0
        self._strikes: Counter[bytes] = Counter()
        self._hindered_at = time.time()

    def restore(self) -> None:
        """Take up the keys that were running, and screen those that an earlier release took in."""
        for job in self.store.jobs.unmarked():
            overlaps.remember_held(self.store, job, Kind.SIFTED, [(0, job.key_bits)])
            terms = job.parsed_options().amplification
            if terms and not job.ended and not self.store.pool.has_spent(job.number):
                try:
                    randomness.screen(self.store.journal(job).verified_key([(0, job.key_bits)]), terms)
                except InputError as error:
                    self._fail(job, api.KEY_STATE_FAILED, str(error), _GONE)

    def link_up(self) -> None:
        self.connected = True

    def link_down(self) -> None:
        self.connected = False

    def receive(self, envelope: wire.Envelope) -> None:
        """Raises PeerError if the message breaks the rules. The stream must then be dropped."""
        raise NotImplementedError

    def submitted(self, job: Job) -> None:
        raise NotImplementedError

    def advance(self) -> None:
        """Begin whatever work is due."""

    @property
    def awaits_peer(self) -> bool:
        return bool(self.sessions)

    def is_paired(self, job: Job) -> bool:
        return job.state == api.KEY_STATE_RUNNING

    def run(self, session: Session, step: Callable[[], object]) -> None:
        """Take one step of a session, if it is still current, and act on how the step ends."""
        if self.sessions.get(session.name) is not session:
            return
        try:
            step()
        except StopKey as stop:
            if self._is_committed(session.name) and stop.told.cause != wire.CAUSE_AUTHENTICATION:
                self._shelve(session, advice(stop.seen, session.key_bits))
            else:
                self._stop(session.name, stop.seen, told=stop.told)
        except PeerError:
            self._strikes[session.name] += 1
            if self._strikes[session.name] >= MAX_STRIKES and not self._is_committed(session.name):
                self._stop(session.name, _BROKEN, told=_BROKEN)
            raise
        except STORE_ERRORS:
            raise
        except Exception as error:
            _log.exception("internal error", extra={"fields": {"key_id": session.key_id}})
            reason = f"an internal error ({type(error).__name__}) stopped this key; the node's log has more"
            if self._is_committed(session.name):
                self._shelve(session, reason)
            else:
                self._fail(self.store.jobs.require(session.key_id), api.KEY_STATE_FAILED, reason, _GONE)
        else:
            if session.conclusion:
                self._finish(session, session.conclusion)

    def cancel(self, key_id: str) -> None:
        job = self.store.jobs.require(key_id)
        if job.state == api.KEY_STATE_DONE:
            raise StateError(f"key {key_id!r} is done; `qrecon acknowledge` erases it")
        if job.session and self._is_committed(job.session):
            raise StateError(f"key {key_id!r} may have been released by Alice, so it is too late to cancel")
        if not job.ended:
            self._fail(job, api.KEY_STATE_CANCELLED, "it was cancelled", _GONE)

    def acknowledge(self, job: Job) -> None:
        self.store.pieces.erase(job.number)
        self.store.jobs.update(job.number, state=api.KEY_STATE_ACKNOWLEDGED)

    def expire(self, now: float) -> None:
        patience = self.config.limits.unpaired_seconds
        if self.store.pool.empty or self.pool_trouble:
            self._hindered_at = now
        if now < self._hindered_at + min(patience, _GRACE_SECONDS):
            return
        for job in self.store.jobs.in_state(api.KEY_STATE_WAITING, before=now - patience):
            if not self.is_paired(job):
                reason = f"it expired: its other half did not come within {patience:,.0f} s"
                self._fail(job, api.KEY_STATE_EXPIRED, reason, _GONE)

    def _is_committed(self, name: bytes) -> bool:
        """Whether the peer may already have released the key."""
        return False

    def _shelve(self, session: Session, reason: str) -> None:
        """Keep a key that the peer may have released, and that cannot be finished now, for the next start."""
        del self.sessions[session.name]
        detail = f"{reason}. Alice may have released it, so it is kept: restart this node to finish it"
        self.store.jobs.update(self.store.jobs.require(session.key_id).number, detail=detail)
        _log.error("key shelved", extra={"fields": {"key_id": session.key_id, "reason": detail}})

    def _tell(self, name: bytes, stop: wire.Stop) -> None:
        self.context.outbox.append(wire.Envelope(session=name, stop=stop))

    def _stop(self, name: bytes, seen: wire.Stop, *, told: wire.Stop | None) -> None:
        """Stop the key of a session. `told` is None when it was the peer who said so."""
        job, session = self.store.jobs.of_session(name), self.sessions.get(name)
        if job is None or job.ended:
            return
        if seen.cause in POOL_CAUSES and not (session and session.talk):
            self.pool_trouble = advice(seen, job.key_bits)
            self._put_back(job)
            if told:
                self._tell(name, told)
        else:
            self._fail(job, api.KEY_STATE_FAILED, advice(seen, job.key_bits), told)

    def _put_back(self, job: Job) -> None:
        """Let a key that the peer has not accepted wait again."""
        self.sessions.pop(job.session or b"", None)

    def _fail(self, job: Job, state: api.KeyState, reason: str, told: wire.Stop | None) -> None:
        session = self.sessions.get(job.session or b"")
        report = Report(key_id=job.key_id, key_bits=job.key_bits, discarded_bits=job.key_bits)
        if session and session.talk:
            report = build_report(session.talk, session.notes, complete=False)
        report.reason, report.leaked_bits = reason, job.charged.total
        report.leakage.CopyFrom(job.charged.to_proto())
        self.store.journal(job).forget_exchanges()
        self._remember(job, used=self.store.pool.has_spent(job.number))
        self.store.pieces.erase(job.number)
        self.store.jobs.update(
            job.number,
            stop=(told or _GONE).SerializeToString(),
            fingerprint=job.fingerprint if job.charged.own else None,
        )
        if told and job.session:
            self._tell(job.session, told)
        self._end(job, state, report)

    def _finish(self, session: Session, conclusion: Conclusion) -> None:
        job, talk = self.store.jobs.require(session.key_id), session.talk
        # The last exchange stays, since Bob asks again if Alice's reply is lost.
        last = (len(talk.frames) + 1, talk.closing_steps - 1) if talk else (0, 0)
        self.store.journal(job).forget_exchanges(keep=last)
        if conclusion.refill and talk:
            name = hashlib.sha256(b"qrecon refill" + talk.start.segment).digest()[:BATCH_NAME_BYTES]
            self.store.pool.add(name + conclusion.refill, epsilon=conclusion.report.epsilon_total)
        used = bool(conclusion.released_bits or conclusion.refill)
        self._remember(job, used=used)
        if used and talk and self.config.role == "bob":
            # Alice's bits too, should they ever be submitted on this side.
            kept = merged([(each.offset, each.bits) for each in talk.frames if each.outcome == "verified"])
            overlaps.remember_held(self.store, job, Kind.CORRECTED, kept)
        if conclusion.secret is not None or not conclusion.released_bits:
            self.store.pieces.erase(job.number)
        if conclusion.secret is not None:
            self.store.pieces.put_secret(job.number, conclusion.secret.packed.tobytes())
        self.store.jobs.update(job.number, deliver=conclusion.report.amplification.delivered)
        self._end(
            job, api.KEY_STATE_DONE if conclusion.released_bits else api.KEY_STATE_FAILED, conclusion.report
        )

    def _remember(self, job: Job, *, used: bool) -> None:
        """Keep what will recognise the bits of a key that is ending.

        `used`: either side may have released it.
        """
        if used:
            for earlier in self.store.jobs.earlier_attempts(job.number):
                self.store.marks.erase_short(earlier.number)
        elif job.charged.own:
            overlaps.remember_failed(self.store, job)
        else:
            self.store.marks.forget(job.number)

    def _end(self, job: Job, state: api.KeyState, report: Report) -> None:
        self.sessions.pop(job.session or b"", None)
        self._strikes.pop(job.session or b"", None)
        self.store.pool.release(job.number)
        report.seconds = max(time.time() - job.paired_at, 0.0) if job.paired_at else 0.0
        report.test_key |= job.parsed_options().test_key
        report.warnings[:] = [*job.warnings.splitlines(), *report.warnings]
        self.store.jobs.keep_report(job, report.SerializeToString())
        self.store.jobs.update(
            job.number,
            state=state,
            detail=report.reason,
            warnings="\n".join(report.warnings),
            verified_bits=report.verified_bits,
            discarded_bits=report.discarded_bits,
        )
        self.ended.append((self.store.jobs.require(job.key_id), report))
