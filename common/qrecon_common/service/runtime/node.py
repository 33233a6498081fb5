"""A running node: its store, engine and listeners, started and stopped together."""

import logging
import threading
import time
from collections.abc import MutableSequence
from contextlib import ExitStack, suppress
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from qrecon_common.base.errors import InputError, QreconError
from qrecon_common.config.options import state_name
from qrecon_common.config.settings import Config
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.engine.snapshot import Faults
from qrecon_common.engine.states import KERNEL_FAILURE
from qrecon_common.engine.warming import warm_common
from qrecon_common.intake.cutter import Cutter
from qrecon_common.service.api.local_service import LocalService
from qrecon_common.service.api.metrics import Metrics
from qrecon_common.service.api.status import node_status
from qrecon_common.service.runtime.key_delivery import KeyDelivery
from qrecon_common.service.status_page.server import PageServer
from qrecon_common.service.status_page.views import Views
from qrecon_common.store import Store
from qrecon_common.store.reserve import Reserve
from qrecon_common.transport import connections as transport
from qrecon_common.transport.address import dial_address
from qrecon_common.transport.call_threads import CallThreads
from qrecon_common.transport.identity import load_identity, load_trust
from qrecon_common.v1 import local_pb2 as api
from qrecon_common.v1 import local_pb2_grpc

#: An engine whose turn takes this long is reported as stuck. A choice: a turn takes milliseconds as a rule.
_STUCK_SECONDS = 30
#: How long the local API's calls may go on once the node is told to stop.
_GRACE_SECONDS = 1.0
#: After a restart, the metrics of the latest key are filled in from this many stored blocks.
_RECALLED = 64
#: How often the streams are looked at while nothing changes.
_CUTTER_SECONDS = 0.1
_log = logging.getLogger("qrecon")


class Node:
    """Subclasses give the party, the cutter, the peer service and the way to reach the peer."""

    PARTY: type[Party[Any]]
    CUTTER: type[Cutter]

    def __init__(self, config: Config) -> None:
        """Bind every listener and start serving, or else leave nothing behind."""
        self.config = config
        self.identity = load_identity(
            config.tls.ca, config.tls.certificate, config.tls.key, node_name=config.tls.name
        )
        self.stopping = threading.Event()
        self._peer_ca = load_trust(config.tls.peer_ca)
        self._checked_at, self._warnings = 0.0, set[str]()
        self._streams: object = None
        self._page_url = self._page_fault = ""
        self._metrics = Metrics(self.status)
        with ExitStack() as cleanup:
            with (reserve := Reserve(config.folder)).lent():
                store = Store(config.folder, config.role, reserve)
                cleanup.callback(store.database.close)
                self._delivery = (
                    KeyDelivery(config, cleanup, reserve=reserve) if config.delivery.enabled else None
                )
            latest = [
                (block.summary, block.verified_bits)
                for block in store.blocks.latest(_RECALLED)
                if block.summary
            ]
            for summary, verified_bits in sorted(latest, key=lambda each: each[0].ended_at):
                self._metrics.note_latest(summary, verified_bits)
            self.loop = Loop(Engine(self.PARTY, config, store, committed=self._committed))
            self.loop.engine.faults = Faults(kernels=None)
            self._local_threads = cleanup.enter_context(CallThreads(ready=16, most_waiting=256))
            self._peer_threads = cleanup.enter_context(CallThreads(ready=4, most_waiting=6))
            self._local = LocalService(self.loop, self.status, self._local_threads)
            self.loop.start()
            cleanup.callback(self.loop.stop)
            if config.metrics.listen:
                cleanup.callback(self._metrics.serve(config.metrics.listen).stop)
            self._listen(cleanup)
            if config.page.listen:
                self._serve_page(cleanup)
            self._cleanup = cleanup.pop_all()
        page = {"page": self._page_url} if self._page_url else {}
        _log.info(
            "serving", extra={"fields": {"peer": config.peer.listen, "local": config.local.listen, **page}}
        )
        threading.Thread(target=self.reach_peer, name="link", daemon=True).start()
        threading.Thread(target=self._warm_up, name="compiler", daemon=True).start()
        threading.Thread(target=self._cut_streams, name="cutter", daemon=True).start()

    def add_peer_service(self, server: grpc.Server) -> str:
        """Add this side's peer service to `server`, and return the service's full name."""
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
            self.loop.kernels_checked("")
        except Exception as error:
            _log.exception("warm-up failed")
            self.loop.kernels_checked(
                f"{KERNEL_FAILURE} ({type(error).__name__}), so this node starts no key; its log "
                "has more. Mend the installation, and restart it"
            )

    def _cut_streams(self) -> None:
        cutter, engine, changed = self.CUTTER(self.loop), self.loop.engine, self._local.streams_changed
        while not self.stopping.is_set():
            seen = engine.snapshot.streams
            with suppress(QreconError):
                if engine.faults.kernels == "" and cutter.step():
                    continue
            with changed:
                # A block also falls due by its age.
                if engine.snapshot.streams is seen:
                    changed.wait(_CUTTER_SECONDS if seen else None)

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
            self._peer_threads,
        )
        _add_health(peer, self.add_peer_service(peer))
        peer.start()
        cleanup.callback(peer.stop, None)
        local = transport.make_server(
            "[local] listen",
            config.local.listen,
            self.identity,
            self.identity.ca,
            tls.client_names,
            self._local_threads,
        )
        local_pb2_grpc.add_LocalServiceServicer_to_server(self._local, local)
        name = api.DESCRIPTOR.services_by_name["LocalService"].full_name
        _add_health(local, name)
        reflection.enable_server_reflection([name, health.SERVICE_NAME, reflection.SERVICE_NAME], local)
        local.start()
        cleanup.callback(_stop_gently, local)

    def _serve_page(self, cleanup: ExitStack) -> None:
        """Start the status page. If its port is taken, the node warns and runs without it."""
        try:
            cleanup.callback(
                PageServer(self.config.page.listen, Views(self.loop, self.status, self._fault)).stop
            )
            self._page_url = f"http://{dial_address(self.config.page.listen)}/"
        except InputError as error:
            self._page_fault = f"the status page is off: {error}"

    def _fault(self) -> str:
        """A fault of the process that no snapshot shows: a stuck engine, or a lack of threads. Or ""."""
        # While the kernels compile, a turn may have to wait for them.
        if self.loop.stalled_seconds > _STUCK_SECONDS and self.loop.engine.faults.kernels is not None:
            return (
                f"the node has been stuck in one step for over {_STUCK_SECONDS} s; check its disk, and "
                "restart it if this lasts"
            )
        refusal = self._local_threads.refusal or self._peer_threads.refusal
        return refusal and f"a call was refused: {refusal}"

    def status(self) -> api.GetStatusResponse:
        status = node_status(self.loop.engine.snapshot, self.config, self.identity.expires)
        if self._delivery:
            status.warnings.extend(self._delivery.warnings())
            stock = self._delivery.stock
            status.stock_keys, status.stock_bits = stock.issuable_keys, stock.stored_bits
            if ends := self._delivery.certificates.earliest_expiry():
                status.application_certificate_ends_at = ends.timestamp()
        if self._page_url:
            status.page_url = self._page_url
        if self._page_fault:
            status.warnings.append(self._page_fault)
        if fault := self._fault():
            status.warnings.append(fault)
        return status

    def _committed(self, party: Party[Any]) -> None:
        """After each commit, on the engine's thread: report the blocks that ended, and do periodic chores."""
        for block, report in party.ended:
            self._metrics.observe(state_name(block.state), report, block.summary)
            fields = {
                field.name: list(value) if isinstance(value, MutableSequence) else value
                for field, value in report.ListFields()
                if field.message_type is None
            }
            level = logging.WARNING if report.reason or report.warnings else logging.INFO
            _log.log(level, f"key {state_name(block.state)}", extra={"fields": fields})
        due = time.monotonic() > self._checked_at + 1
        if self._delivery and (due or party.ended):
            self._delivery.move(party)
            for block, _ in party.ended:
                party.store.blocks.keep_stock(block.number, self._delivery.stock.issuable_keys)
        if party.ended:
            self._local.wake_watchers({block.key_id for block, _ in party.ended})
        if (streams := self.loop.engine.snapshot.streams) is not self._streams:
            self._streams = streams
            with self._local.streams_changed:
                self._local.streams_changed.notify_all()
        if due:
            self._checked_at = time.monotonic()
            self._local.watchdog.check()
            party.store.reserve.refill()
            warnings = set(self.status().warnings)
            for warning in warnings - self._warnings:
                _log.warning("attention", extra={"fields": {"reason": warning}})
            self._warnings = warnings


def _stop_gently(server: grpc.Server) -> None:
    try:
        server.stop(_GRACE_SECONDS).wait()
    except RuntimeError:
        # gRPC times the grace on a new thread, and could not start it.
        server.stop(None)


def _add_health(server: grpc.Server, service: str) -> None:
    servicer = health.HealthServicer()
    servicer.set(service, health_pb2.HealthCheckResponse.SERVING)
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
