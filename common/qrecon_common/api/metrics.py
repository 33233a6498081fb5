"""Prometheus metrics. They are drawn from reports and from the status, never from key bits."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, ProcessCollector, start_http_server
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from qrecon_common.channel.address import split_address
from qrecon_common.channel.transport import cannot_listen
from qrecon_common.errors import QreconError
from qrecon_common.protocol.ledger import CATEGORIES
from qrecon_common.v1.local_pb2 import GetStatusResponse
from qrecon_common.v1.report_pb2 import Report


class _Status(Collector):
    def __init__(self, status: Callable[[], GetStatusResponse]) -> None:
        self._status = status

    def collect(self) -> Iterator[GaugeMetricFamily]:
        try:
            status = self._status()
        except QreconError:
            return
        for name, meaning, value in (
            ("peer_connected", "1 while the peer link is up", status.peer_connected),
            ("queued_keys", "Keys on disk", status.queued_keys),
            ("queued_bits", "Their bits", status.queued_bits),
            ("pool_keys", "Keys that the authentication pool still covers", status.pool_keys),
            ("warnings", "Warnings that `qrecon status` shows", len(status.warnings)),
        ):
            yield GaugeMetricFamily(f"qrecon_{name}", meaning, value=value)


class Metrics:
    def __init__(self, status: Callable[[], GetStatusResponse]) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(_Status(status))
        ProcessCollector(registry=self._registry)
        place: dict[str, Any] = {"namespace": "qrecon", "registry": self._registry}
        self._keys = Counter("keys", "Keys that have ended", ["state"], **place)
        self._frames = Counter("frames", "Frames of those keys", ["outcome"], **place)
        self._leaked = Counter("leaked_bits", "Bits disclosed", ["heading"], **place)
        self._verified = Counter("verified_bits", "Bits reconciled and verified", **place)
        self._discarded = Counter("discarded_bits", "Bits not released", **place)
        self._secret = Counter("secret_bits", "Bits left after privacy amplification", **place)
        self._qber = Gauge("qber", "The measured error rate of the latest key", **place)
        self._efficiency = Gauge("efficiency", "f of the latest key that had errors", **place)
        self._throughput = Gauge("throughput_bits_per_second", "Of the latest key", **place)
        for state in ("done", "failed", "cancelled", "expired"):
            self._keys.labels(state)
        for category in CATEGORIES:
            self._leaked.labels(category)
        self._server: Any = None

    def serve(self, listen: str) -> None:
        host, port = split_address(listen)
        try:
            self._server, _ = start_http_server(port, host, self._registry)
        except OSError as error:
            raise cannot_listen("[metrics] listen", listen, error.strerror) from None

    def stop(self) -> None:
        if self._server:
            self._server.shutdown()
            self._server.server_close()

    def observe(self, state: str, report: Report) -> None:
        self._keys.labels(state).inc()
        outcomes = [frame.outcome for frame in report.frames]
        for outcome in set(outcomes):
            self._frames.labels(outcome).inc(outcomes.count(outcome))
        for category in CATEGORIES:
            self._leaked.labels(category).inc(getattr(report.leakage, category))
        self._verified.inc(report.verified_bits)
        self._discarded.inc(report.discarded_bits)
        self._secret.inc(report.amplification.secret_bits)
        if report.verified_bits:
            self._qber.set(report.qber_measured)
            self._throughput.set(report.verified_bits / max(report.seconds, 1e-6))
        if report.HasField("efficiency"):
            self._efficiency.set(report.efficiency)
