"""A running node: its store, engine and listeners, started and stopped together."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from qrecon_common.channel import transport
from qrecon_common.channel.identity import load_identity, load_trust
from qrecon_common.node.engine import Engine
from qrecon_common.node.handover import Handover
from qrecon_common.node.local_service import LocalService
from qrecon_common.node.metrics import Metrics
from qrecon_common.node.party import EMPTY_POOL, Party
from qrecon_common.node.results import key_status
from qrecon_common.node.settings import Config
from qrecon_common.node.warming import warm_common
from qrecon_common.node.watchdog import Watchdog
from qrecon_common.options import state_name
from qrecon_common.protocol.authentication import SEGMENT_BYTES
from qrecon_common.store import Store
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import local_pb2_grpc

_LOCAL_CALLS, _PEER_CALLS = 256, 8
_LATEST_KEYS = 20
_CERTIFICATE_NOTICE = timedelta(days=30)
_GRACE_SECONDS = 1.0
_PASSED_OVER = (
    "Bob has passed over many authentication keys that this node holds unspent, as if it had been restored "
    "from a backup; load a new pool on both nodes with `qrecon pool add --replace`"
)
_log = logging.getLogger("qrecon")


class Node:
    """Subclasses give the party, the peer service and the way to reach the peer."""

    def __init__(self, config: Config) -> None:
        """Bind every listener and start serving, or else leave nothing behind."""
        self.config = config
        self.identity = load_identity(config.tls.ca, config.tls.certificate, config.tls.key)
        self.watchdog = Watchdog(config.limits.idle_seconds)
        self.stopping = threading.Event()
        self._peer_ca = load_trust(config.tls.peer_ca)
        self._watchers: dict[threading.Event, str] = {}
        self._checked_at, self._warnings = 0.0, set[str]()
        self._metrics = Metrics(self.status)
        with ExitStack() as cleanup:
            store = Store(config.folder, config.role)
            cleanup.callback(store.database.close)
            self._handover = Handover(config, cleanup) if config.delivery.enabled else None
            self.engine = Engine(lambda: self.make_party(store), self._committed)
            self.engine.kernels_checked.clear()
            self.engine.start()
            cleanup.callback(self.engine.stop)
            if config.metrics.listen:
                self._metrics.serve(config.metrics.listen)
                cleanup.callback(self._metrics.stop)
            self._listen(cleanup)
            self._cleanup = cleanup.pop_all()
        _log.info("serving", extra={"fields": {"peer": config.peer.listen, "local": config.local.listen}})
        threading.Thread(target=self.reach_peer, name="link", daemon=True).start()
        threading.Thread(target=self._warm_up, name="compiler", daemon=True).start()

    def make_party(self, store: Store) -> Party[Any]:
        raise NotImplementedError

    def add_peer_service(self, server: grpc.Server) -> str:
        """Returns the service's full name."""
        raise NotImplementedError

    def reach_peer(self) -> None:
        """Keep the link up until `stopping` is set."""
        raise NotImplementedError

    def peer_channel(self) -> grpc.Channel:
        return transport.open_channel(
            self.config.peer.address, self.identity, self._peer_ca, self.config.tls.peer_name
        )

    def compile_kernels(self) -> None:
        warm_common()

    def _warm_up(self) -> None:
        try:
            self.compile_kernels()
        except Exception as error:
            _log.exception("warm-up failed")
            self.engine.kernel_trouble = (
                f"the kernels failed to load ({type(error).__name__}), so this node starts no key; its log "
                "has "
                "more. Mend the installation, and restart it"
            )
        self.engine.kernels_checked.set()

    def stop(self) -> None:
        self.stopping.set()
        self._cleanup.close()
        _log.info("stopped")

    def _listen(self, cleanup: ExitStack) -> None:
        config, tls = self.config, self.config.tls
        peer = transport.make_server(
            "[peer] listen",
            config.peer.listen,
            self.identity,
            self._peer_ca,
            [tls.peer_name],
            calls=_PEER_CALLS,
        )
        _add_health(peer, self.add_peer_service(peer))
        peer.start()
        cleanup.callback(lambda: peer.stop(0).wait())
        local = transport.make_server(
            "[local] listen",
            config.local.listen,
            self.identity,
            self.identity.ca,
            tls.client_names,
            calls=_LOCAL_CALLS,
        )
        local_pb2_grpc.add_LocalServiceServicer_to_server(LocalService(self), local)
        name = api.DESCRIPTOR.services_by_name["LocalService"].full_name
        _add_health(local, name)
        reflection.enable_server_reflection([name, health.SERVICE_NAME, reflection.SERVICE_NAME], local)
        local.start()
        cleanup.callback(lambda: local.stop(_GRACE_SECONDS).wait())

    @contextmanager
    def watching(self, key_id: str, ended: threading.Event) -> Iterator[None]:
        self._watchers[ended] = key_id
        try:
            yield
        finally:
            del self._watchers[ended]

    def status(self) -> api.GetStatusResponse:
        def read(party: Party[Any]) -> api.GetStatusResponse:
            (keys, bits), pool_keys = party.store.jobs.queued(), party.store.pool.available()
            return api.GetStatusResponse(
                role=self.config.role,
                peer_connected=party.connected,
                peer_detail=self.engine.link_trouble,
                queued_keys=keys,
                queued_bits=bits,
                pool_keys=pool_keys,
                pool_bits=8 * SEGMENT_BYTES * pool_keys,
                warnings=self._current_warnings(party),
                keys=[key_status(self.engine, party, job) for job in party.store.jobs.latest(_LATEST_KEYS)],
                warming_up=not self.engine.kernels_checked.is_set(),
            )

        return self.engine.call(read)

    def _current_warnings(self, party: Party[Any]) -> list[str]:
        warnings = [
            self.engine.kernel_trouble,
            party.pool_trouble,
            _PASSED_OVER if party.store.pool.passed_over else "",
            self.engine.store_trouble,
            self._handover.trouble if self._handover else "",
        ]
        if party.store.pool.empty:
            warnings.append(EMPTY_POOL)
        elif not party.store.pool.covers(self.config.auth.warn_keys):
            warnings.append(
                f"the authentication pool covers fewer than {self.config.auth.warn_keys:,} more keys; "
                "top it up with `qrecon pool make` and `pool add`"
            )
        if self.identity.expires < datetime.now(UTC) + _CERTIFICATE_NOTICE:
            warnings.append(
                f"this node's certificate ends on {self.identity.expires:%Y-%m-%d}; run `qrecon renew`"
            )
        if party.store.database.free_bytes() < self.config.limits.min_free_disk_bytes:
            warnings.append("the disk is nearly full, so new keys are refused")
        return [warning for warning in warnings if warning]

    def _committed(self, party: Party[Any]) -> None:
        for job, report in party.ended:
            self._metrics.observe(state_name(job.state), report)
            fields = {
                field.name: list(value) if field.is_repeated else value
                for field, value in report.ListFields()
                if field.message_type is None
            }
            level = logging.WARNING if report.reason or report.warnings else logging.INFO
            _log.log(level, f"key {state_name(job.state)}", extra={"fields": fields})
        due = time.monotonic() > self._checked_at + 1
        if self._handover and (due or party.ended):
            self._handover.move(party)
        if party.ended:
            ended = {job.key_id for job, _ in party.ended}
            for event, key_id in self._watchers.copy().items():
                if key_id in ended:
                    event.set()
        if due:
            self._checked_at = time.monotonic()
            self.watchdog.check()
            warnings = set(self._current_warnings(party))
            for warning in warnings - self._warnings:
                _log.warning("attention", extra={"fields": {"reason": warning}})
            self._warnings = warnings


def _add_health(server: grpc.Server, service: str) -> None:
    servicer = health.HealthServicer()
    servicer.set(service, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
