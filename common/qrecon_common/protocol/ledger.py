"""The categories under which disclosed bits are charged."""

from typing import NamedTuple

from qrecon_common.v1.report_pb2 import Leakage


class Charge(NamedTuple):
    """Bits disclosed, by category. The report's Leakage has a field for each."""

    syndromes: int = 0
    verification: int = 0
    requests: int = 0
    verdicts: int = 0
    error_count: int = 0
    earlier_attempts: int = 0

    @property
    def total(self) -> int:
        return sum(self)

    @property
    def own(self) -> int:
        """The bits that this block disclosed itself, without those of the failed blocks that it retries."""
        return self.total - self.earlier_attempts

    def plus(self, other: "Charge") -> "Charge":
        return Charge(*map(int.__add__, self, other))

    def to_proto(self) -> Leakage:
        return Leakage(**self._asdict())


CATEGORIES = Charge._fields
