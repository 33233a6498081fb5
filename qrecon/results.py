"""What a node gives back, as plain Python values."""

from collections.abc import MutableSequence
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import Message

from qrecon_common.bits import Bytes, Key
from qrecon_common.options import state_name
from qrecon_common.protocol.stops import advice
from qrecon_common.v1.peer_pb2 import CAUSE_RECORDS, Stop

Record = dict[str, Any]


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


def as_record(message: Message) -> Record:
    """Every field by name, with None for one that is absent and numbers as numbers."""
    record: Record = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.has_presence and not message.HasField(field.name):
            value = None
        elif isinstance(value, MutableSequence):  # No descriptor attribute says so in protobuf 5 and 7 alike.
            value = [as_record(each) if field.message_type else each for each in value]
        elif field.message_type:
            value = as_record(value)
        elif field.enum_type:
            value = state_name(value)
        record[field.name] = value
    return record


def with_alices_word(report: Record, alices: Record) -> Record:
    """Bob's report with what only Alice's status says, for someone who holds both sides."""
    warnings = [f"at Alice, {each}" for each in alices["warnings"] if each not in report["warnings"]]
    refused = report["reason"] == advice(Stop(cause=CAUSE_RECORDS), 0)
    reason = f"at Alice, {alices['detail']}" if refused else report["reason"]
    return {**report, "reason": reason, "warnings": [*report["warnings"], *warnings]}
