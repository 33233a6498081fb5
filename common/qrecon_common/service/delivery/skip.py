"""The routes of SKIP (draft-cisco-skip). A system ID is an SAE ID; a keyId is a key ID's 32 hex digits."""

import os
import re
import uuid

from starlette.requests import Request
from starlette.responses import JSONResponse

from qrecon_common.base.errors import InputError
from qrecon_common.service.delivery.exchange import Exchange, reply
from qrecon_common.service.delivery.key_store import DEFAULT_KEY_BITS, MAX_KEY_BITS, DeliveredKey
from qrecon_common.service.delivery.parameters import read_integer


class SkipRoutes:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange

    async def capabilities(self, request: Request) -> JSONResponse:
        return reply(
            {
                "entropy": True,
                "key": True,
                "algorithm": "QKD",
                "localSystemID": self._exchange.caller(request),
                "remoteSystemID": self._exchange.remote_applications,
            }
        )

    async def new_key(self, request: Request) -> JSONResponse:
        master, slave = self._parties(request)
        size_bits = read_integer(request.query_params, "size", DEFAULT_KEY_BITS)
        return _key(*await self._exchange.issue(master, slave, 1, size_bits))

    async def key_by_id(self, request: Request) -> JSONResponse:
        slave, master = self._parties(request)
        if not re.fullmatch(r"[0-9a-fA-F]{32}", digits := request.path_params["key_id"]):
            raise InputError("a keyId must be 32 hex digits, exactly as /key returned it")
        return _key(*await self._exchange.collect(master, slave, [str(uuid.UUID(digits))]))

    async def entropy(self, request: Request) -> JSONResponse:
        """From the operating system's random source, so it spends no key."""
        self._exchange.caller(request)
        bits = read_integer(request.query_params, "minentropy", DEFAULT_KEY_BITS)
        if not 1 <= bits <= MAX_KEY_BITS:
            raise InputError(f"minentropy must be from 1 to {MAX_KEY_BITS} bits")
        return reply({"randomStr": os.urandom((bits + 7) // 8).hex(), "minentropy": bits})

    def _parties(self, request: Request) -> tuple[str, str]:
        caller = self._exchange.caller(request)
        return caller, self._exchange.remote(request.query_params.get("remoteSystemID", ""), "remoteSystemID")


def _key(key: DeliveredKey) -> JSONResponse:
    return reply({"keyId": uuid.UUID(key.key_id).hex, "key": key.secret.hex()})
