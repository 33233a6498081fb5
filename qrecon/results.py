"""What a node gives back, as plain Python values."""

from dataclasses import dataclass

from qrecon_common.base.bits import Bytes, Key
from qrecon_common.protocol.peer.stops import REFUSALS_BY_PEER
from qrecon_common.service.api.plain import Record, as_record

__all__ = ["Record", "Result", "as_record", "with_alices_status"]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A released key and its report. It prints without the key."""

    _key: Key
    report: Record

    @property
    def key(self) -> Bytes:
        """A new array with one bit in each byte."""
        return self._key.to_bits()

    @property
    def packed(self) -> bytes:
        """Most significant bit first, padded with zeros."""
        return self._key.packed.tobytes()

    @property
    def bits(self) -> int:
        return self._key.length

    def __repr__(self) -> str:
        return f"<result of {self.bits} bits for key {self.report['key_id']!r}>"


def with_alices_status(report: Record, alices: Record) -> Record:
    """Bob's report with what only Alice's status says, for someone who holds both sides."""
    warnings = [_at_alice(each) for each in alices["warnings"] if each not in report["warnings"]]
    reason = _at_alice(alices["detail"]) if report["reason"] in REFUSALS_BY_PEER else report["reason"]
    return {**report, "reason": reason, "warnings": [*report["warnings"], *warnings]}


def _at_alice(sentence: str) -> str:
    return sentence if "Alice's" in sentence else f"at Alice, {sentence}"
