"""What a node gives back, as plain Python values."""

from dataclasses import dataclass

from qrecon_common.api.plain import Record, as_record
from qrecon_common.bits import Bytes, Key
from qrecon_common.protocol.stops import advice
from qrecon_common.v1.peer_pb2 import CAUSE_RECORDS, Stop

__all__ = ["Record", "Result", "as_record", "with_alices_word"]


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


def with_alices_word(report: Record, alices: Record) -> Record:
    """Bob's report with what only Alice's status says, for someone who holds both sides."""
    warnings = [f"at Alice, {each}" for each in alices["warnings"] if each not in report["warnings"]]
    refused = report["reason"] == advice(Stop(cause=CAUSE_RECORDS), 0)
    reason = f"at Alice, {alices['detail']}" if refused else report["reason"]
    return {**report, "reason": reason, "warnings": [*report["warnings"], *warnings]}
