"""The routes of ETSI GS QKD 014, and the ASGI application that serves them and SKIP's."""

import base64
import logging
from collections.abc import Mapping, Sequence

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from qrecon_common.base.errors import AccessError, InputError, NotFoundError, QreconError, UnavailableError
from qrecon_common.config.settings import other_role
from qrecon_common.service.delivery.exchange import Exchange, reply
from qrecon_common.service.delivery.key_store import (
    DEFAULT_KEY_BITS,
    MAX_KEY_BITS,
    MAX_KEYS_PER_REQUEST,
    MIN_KEY_BITS,
    DeliveredKey,
    KeyStore,
)
from qrecon_common.service.delivery.parameters import read_key_ids, read_key_request
from qrecon_common.service.delivery.skip import SkipRoutes

_MAX_KEY_COUNT = 2**31 - 1  # only the disk limits a key store, but clients read this into a 32-bit integer
_USAGE = (
    "use GET status, or GET or POST enc_keys or dec_keys, under /api/v1/keys/{SAE_ID}/; "
    "for SKIP, GET /capabilities, /key, /key/{keyId} or /entropy"
)
_NOT_FOUND = "one or more keys specified are not found on KME"  # the standard's words, which clients match

_log = logging.getLogger(__name__)


def build_app(
    key_store: KeyStore, applications: Mapping[str, str], remote_applications: Sequence[str]
) -> Starlette:
    """The server must put the names of the verified client certificate in `request.state.client_names`."""
    exchange = Exchange(key_store, applications, remote_applications)
    etsi, skip = _Routes(exchange), SkipRoutes(exchange)
    routes = [
        ("/api/v1/keys/{remote:path}/status", etsi.status, ["GET"]),
        ("/api/v1/keys/{remote:path}/enc_keys", etsi.enc_keys, ["GET", "POST"]),
        ("/api/v1/keys/{remote:path}/dec_keys", etsi.dec_keys, ["GET", "POST"]),
        ("/capabilities", skip.capabilities, ["GET"]),
        ("/key", skip.new_key, ["GET"]),
        ("/key/{key_id}", skip.key_by_id, ["GET"]),
        ("/entropy", skip.entropy, ["GET"]),
    ]
    app = Starlette(
        routes=[
            Route(path + end, serve, methods=methods) for path, serve, methods in routes for end in ("", "/")
        ],
        exception_handlers={QreconError: _refuse, HTTPException: _refuse, Exception: _refuse},
    )
    app.router.redirect_slashes = False
    return app


class _Routes:
    def __init__(self, exchange: Exchange) -> None:
        self._exchange, self._key_store = exchange, exchange.key_store

    async def status(self, request: Request) -> JSONResponse:
        master, slave = self._parties(request)
        return reply(
            {
                "source_KME_ID": self._key_store.role,
                "target_KME_ID": other_role(self._key_store.role),
                "master_SAE_ID": master,
                "slave_SAE_ID": slave,
                "key_size": DEFAULT_KEY_BITS,
                "stored_key_count": min(
                    await self._exchange.run(self._key_store.issuable_keys), _MAX_KEY_COUNT
                ),
                "max_key_count": _MAX_KEY_COUNT,
                "max_key_per_request": MAX_KEYS_PER_REQUEST,
                "max_key_size": MAX_KEY_BITS,
                "min_key_size": MIN_KEY_BITS,
                "max_SAE_ID_count": 0,
            }
        )

    async def enc_keys(self, request: Request) -> JSONResponse:
        master, slave = self._parties(request)
        number, size_bits = await read_key_request(request)
        return _key_container(await self._exchange.issue(master, slave, number, size_bits))

    async def dec_keys(self, request: Request) -> JSONResponse:
        slave, master = self._parties(request)
        return _key_container(await self._exchange.collect(master, slave, await read_key_ids(request)))

    def _parties(self, request: Request) -> tuple[str, str]:
        """The SAE IDs of the caller and of the application that it names on the other side."""
        return self._exchange.caller(request), self._exchange.remote(
            request.path_params["remote"], "the path"
        )


def _key_container(keys: Sequence[DeliveredKey]) -> JSONResponse:
    return reply(
        {"keys": [{"key_ID": key.key_id, "key": base64.b64encode(key.secret).decode()} for key in keys]}
    )


async def _refuse(request: Request, error: Exception) -> JSONResponse:
    """The standard has three error codes, so a wrong path or method is a 400 as well."""
    if isinstance(error, HTTPException):
        status, message = 400, _USAGE
    elif isinstance(error, InputError | NotFoundError):
        status, message = 400, str(error)
    elif isinstance(error, AccessError):
        status, message = 401, str(error)
    elif isinstance(error, QreconError):
        status, message = 503, str(error)
    else:
        status, message = 503, "the node failed to serve this request; see its log"
    level = logging.WARNING if isinstance(error, AccessError | UnavailableError) else logging.DEBUG
    _log.log(level, "refused a key request with %d: %s", status, message)
    if isinstance(error, NotFoundError):
        return reply({"message": _NOT_FOUND, "details": [{"reason": message}]}, status)
    return reply({"message": message}, status)
