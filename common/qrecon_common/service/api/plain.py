"""The API's messages as plain Python values."""

from collections.abc import MutableSequence
from typing import Any

from google.protobuf.message import Message

from qrecon_common.config.options import state_name

Record = dict[str, Any]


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
