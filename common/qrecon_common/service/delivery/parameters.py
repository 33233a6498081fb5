"""Reading the parameters of requests. Unknown fields are ignored, and null means absent."""

import asyncio
import json
import re
from collections.abc import Mapping
from typing import Any

from starlette.requests import ClientDisconnect, Request

from qrecon_common.base.errors import InputError
from qrecon_common.service.delivery.key_store import DEFAULT_KEY_BITS

MAX_BODY_BYTES = 1 << 16
_BODY_SECONDS = 10


async def read_key_request(request: Request) -> tuple[int, int]:
    """The number and the size in bits of the keys that enc_keys is asked for."""
    fields = {**request.query_params, **await _body(request)}
    if fields.get("extension_mandatory"):
        raise InputError("not all extension_mandatory parameters are supported")
    if fields.get("additional_slave_SAE_IDs"):
        raise InputError("additional_slave_SAE_IDs is not supported: a key has one slave SAE")
    return read_integer(fields, "number", 1), read_integer(fields, "size", DEFAULT_KEY_BITS)


async def read_key_ids(request: Request) -> list[str]:
    """The key IDs that dec_keys is asked for."""
    entries = (await _body(request)).get("key_IDs")
    if entries is None:
        entries = [{"key_ID": text} for text in request.query_params.getlist("key_ID")]
    if not (
        isinstance(entries, list)
        and entries
        and all(isinstance(entry, dict) and isinstance(entry.get("key_ID"), str) for entry in entries)
    ):
        raise InputError('name the keys as ?key_ID=UUID, or POST {"key_IDs": [{"key_ID": "UUID"}]}')
    return [entry["key_ID"] for entry in entries]


async def _body(request: Request) -> dict[str, Any]:
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise InputError(f"the request body is longer than the limit of {MAX_BODY_BYTES} bytes")
    except (TimeoutError, ClientDisconnect):
        raise InputError(f"the request body did not arrive in full within {_BODY_SECONDS} seconds") from None
    try:
        fields = json.loads(body.strip() or b"{}")
    except (ValueError, RecursionError):
        raise InputError("the request body is not valid JSON") from None
    if not isinstance(fields, dict):
        raise InputError("the request body must be a JSON object")
    return {name: value for name, value in fields.items() if value is not None}


def read_integer(fields: Mapping[str, Any], name: str, default: int) -> int:
    value = fields.get(name, default)
    if (
        type(value) is int
        or (type(value) is float and value.is_integer())
        or (type(value) is str and re.fullmatch(r"-?[0-9]{1,18}", value))
    ):
        return int(value)
    raise InputError(f"{name} must be a whole number")
