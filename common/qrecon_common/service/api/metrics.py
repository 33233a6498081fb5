"""Prometheus metrics. They are drawn from reports and from the status, never from key bits."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, Counter, MetricsHandler, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from qrecon_common.base.errors import QreconError
from qrecon_common.protocol.ledger import CATEGORIES
from qrecon_common.service.api.http_server import HttpServer
from qrecon_common.store.tables.history import Summary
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
        for name, meaning in (
            ("stock_keys", "256-bit keys that key delivery can still issue on this side"),
            ("stock_bits", "Bits that key delivery stores"),
        ):
            if status.HasField(name):
                yield GaugeMetricFamily(f"qrecon_{name}", meaning, value=getattr(status, name))
        for name, meaning in (
            ("position", "The bits or rounds written to a stream"),
            ("lag", "Those of them that are in no block yet"),
            ("lag_seconds", "The age of a stream's oldest input that is in no ended block"),
            ("dropped", "The bits or rounds that no block got"),
            ("slips", "How often the nodes have found a new alignment"),
            ("full", "1 while the writer must wait"),
            ("paused", "1 while the stream is paused"),
        ):
            gauge = GaugeMetricFamily(f"qrecon_stream_{name}", meaning, labels=["stream"])
            for stream in status.streams:
                gauge.add_metric(
                    [stream.name], bool(stream.paused) if name == "paused" else getattr(stream, name)
                )
            if gauge.samples:
                yield gauge
        ends = GaugeMetricFamily(
            "qrecon_certificate_expiry_timestamp_seconds", "When a certificate ends", labels=["certificate"]
        )
        ends.add_metric(["node"], status.certificate_ends_at)
        if status.HasField("application_certificate_ends_at"):
            ends.add_metric(["application"], status.application_certificate_ends_at)
        yield ends


class _Latest(Collector):
    """Each gauge is of the latest key that had its figure, and is absent until one has."""

    def __init__(self) -> None:
        self.values: dict[str, float] = {}

    def collect(self) -> Iterator[GaugeMetricFamily]:
        values = self.values
        for figure, name, meaning in (
            ("qber", "qber", "The measured error rate of the latest key"),
            ("efficiency", "efficiency", "f of the latest key that had errors"),
            ("throughput", "throughput_bits_per_second", "Of the latest key"),
            ("secret_bits", "last_key_secret_bits", "The secret bits of the latest amplified key"),
            ("seconds", "last_key_duration_seconds", "From the latest key's pairing to its end"),
            ("ended_at", "last_key_timestamp_seconds", "When the latest key ended"),
        ):
            if figure in values:
                yield GaugeMetricFamily(f"qrecon_{name}", meaning, value=values[figure])
        by_basis = GaugeMetricFamily(
            "qrecon_basis_qber", "The latest error rate in a basis", labels=["basis"]
        )
        for basis in "01":
            if (rate := values.get(f"qber_basis_{basis}")) is not None:
                by_basis.add_metric([basis], rate)
        if by_basis.samples:
            yield by_basis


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
        self._latest = _Latest()
        self._registry.register(self._latest)
        for state in ("done", "failed", "cancelled", "expired"):
            self._keys.labels(state)
        for category in CATEGORIES:
            self._leaked.labels(category)

    def serve(self, listen: str) -> HttpServer:
        return HttpServer("metrics", listen, MetricsHandler.factory(self._registry))

    def observe(self, state: str, report: Report, summary: Summary | None) -> None:
        self._keys.labels(state).inc()
        outcomes = [frame.outcome for frame in report.frames]
        for outcome in set(outcomes):
            self._frames.labels(outcome).inc(outcomes.count(outcome))
        for category in CATEGORIES:
            if bits := getattr(report.leakage, category):
                self._leaked.labels(category).inc(bits)
        self._verified.inc(report.verified_bits)
        self._discarded.inc(report.discarded_bits)
        self._secret.inc(report.amplification.secret_bits)
        self.note_latest(summary, report.verified_bits)

    def note_latest(self, summary: Summary | None, verified_bits: int) -> None:
        figures = summary._asdict() if summary else {}
        if verified_bits and summary and summary.seconds:
            figures["throughput"] = verified_bits / summary.seconds
        self._latest.values = self._latest.values | {
            name: value for name, value in figures.items() if value is not None
        }
