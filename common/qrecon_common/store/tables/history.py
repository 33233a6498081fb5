"""A narrow row of figures for each block that has ended, so that a plot reads no reports."""

from typing import NamedTuple

from qrecon_common.store.database import Database
from qrecon_common.v1.report_pb2 import Report


class Summary(NamedTuple):
    """None is a figure that the block does not have. KeyStatus has a field for each."""

    ended_at: float
    seconds: float | None = None
    qber: float | None = None
    qber_basis_0: float | None = None
    qber_basis_1: float | None = None
    efficiency: float | None = None
    secret_bits: int | None = None
    pool_keys: int | None = None
    stock_keys: int | None = None


def summarise(report: Report, ended_at: float, pool_keys: int) -> Summary:
    meant_as_secret = report.HasField("amplification") or report.HasField("estimation")
    return Summary(
        ended_at=ended_at,
        seconds=report.seconds or None,
        qber=report.qber_measured if report.HasField("qber_measured") else None,
        qber_basis_0=_basis_qber(report, 0),
        qber_basis_1=_basis_qber(report, 1),
        efficiency=report.efficiency if report.HasField("efficiency") else None,
        secret_bits=report.amplification.secret_bits if meant_as_secret else None,
        pool_keys=pool_keys,
    )


def _basis_qber(report: Report, basis: int) -> float | None:
    counts = [each for each in report.sifting.counts if each.basis == basis]
    detections = sum(each.detections for each in counts)
    if detections and all(each.HasField("errors") for each in counts):
        return sum(each.errors for each in counts) / detections
    # Alice has no errors by basis, but with a source the key is all of one basis.
    whole_key = report.HasField("estimation") and basis == report.estimation.key_basis
    return report.qber_measured if whole_key and report.HasField("qber_measured") else None


#: The figures that are averaged over a bucket of time. `qber` counts only where the bases are not told apart.
AVERAGED = ("qber", "qber_basis_0", "qber_basis_1", "efficiency")


class Bucket(NamedTuple):
    """The blocks that ended in one stretch of time. The first three fields are those of the last block."""

    ended_at: float
    pool_keys: int | None
    stock_keys: int | None
    secret_bits: int | None
    #: Of each figure in AVERAGED.
    totals: tuple[float, ...]
    counts: tuple[int, ...]

    @classmethod
    def of(cls, block: Summary) -> "Bucket":
        by_basis = block.qber_basis_0 is not None or block.qber_basis_1 is not None
        values = None if by_basis else block.qber, block.qber_basis_0, block.qber_basis_1, block.efficiency
        totals, counts = tuple(each or 0 for each in values), tuple(int(each is not None) for each in values)
        return cls(block.ended_at, block.pool_keys, block.stock_keys, block.secret_bits, totals, counts)

    def plus(self, other: "Bucket") -> "Bucket":
        secrets = [each.secret_bits for each in (self, other) if each.secret_bits is not None]
        return (other if other.ended_at >= self.ended_at else self)._replace(
            secret_bits=sum(secrets) if secrets else None,
            totals=tuple(map(sum, zip(self.totals, other.totals, strict=True))),
            counts=tuple(map(sum, zip(self.counts, other.counts, strict=True))),
        )


_TERMS = ("CASE WHEN coalesce(qber_basis_0, qber_basis_1) IS NULL THEN qber END", *AVERAGED[1:])
# Beside max(), SQLite takes the bare columns from the row that has the maximum.
_BUCKETS = f"""
    SELECT CAST(ended_at / ? AS INTEGER), max(ended_at), pool_keys, stock_keys, sum(secret_bits),
        {", ".join(f"{aggregate}({term})" for aggregate in ("total", "count") for term in _TERMS)}
    FROM history NOT INDEXED WHERE serial > ? AND serial <= ? AND ended_at >= ? GROUP BY 1"""


class History:
    """Rows have serial numbers in the order of writing, so a reader can go on from where it stopped."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def serials(self, since: float) -> tuple[int, int]:
        """The serial before the first row from that time on, and the last serial."""
        last = self._database.value("SELECT max(serial) FROM history") or 0
        first = self._database.value(
            "SELECT serial FROM history WHERE ended_at >= ? ORDER BY ended_at LIMIT 1", since
        )
        return first - 1 if first else last, last

    def buckets(self, after: int, up_to: int, *, since: float, width: float) -> dict[int, Bucket]:
        """By ended_at // width."""
        counts_at = 5 + len(AVERAGED)
        return {
            row[0]: Bucket._make((*row[1:5], row[5:counts_at], row[counts_at:]))
            for row in self._database.rows(_BUCKETS, width, after, up_to, since)
        }
