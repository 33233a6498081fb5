"""The routes of ETSI GS QKD 014, as an ASGI application over a key store."""

import base64
import logging
from collections.abc import Mapping, Sequence

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from qrecon_common.delivery.key_store import (
    DEFAULT_KEY_BITS,
    MAX_KEY_BITS,
    MAX_KEYS_PER_REQUEST,
    MIN_KEY_BITS,
    DeliveredKey,
    KeyStore,
)
from qrecon_common.delivery.parameters import read_key_ids, read_key_request
from qrecon_common.errors import AccessError, InputError, NotFoundError, QreconError, UnavailableError

_MAX_KEY_COUNT = 2**31 - 1  # only the disk limits a key store, but clients read this into a 32-bit integer
_USAGE = "use GET status, or GET or POST enc_keys or dec_keys, under /api/v1/keys/{SAE_ID}/"

_log = logging.getLogger(__name__)


def build_app(
    key_store: KeyStore, applications: Mapping[str, str], remote_applications: Sequence[str]
) -> Starlette:
    """The server must put the names of the verified client certificate in `request.state.client_names`."""
    routes = _Routes(key_store, applications, remote_applications)
    app = Starlette(
        routes=[
            Route("/api/v1/keys/{remote:path}/status", routes.status),
            Route("/api/v1/keys/{remote:path}/enc_keys", routes.enc_keys, methods=["GET", "POST"]),
            Route("/api/v1/keys/{remote:path}/dec_keys", routes.dec_keys, methods=["GET", "POST"]),
        ],
        exception_handlers={QreconError: _refuse, HTTPException: _refuse, Exception: _refuse},
    )
    app.router.redirect_slashes = False
    return app


class _Routes:
    def __init__(
        self, key_store: KeyStore, applications: Mapping[str, str], remote_applications: Sequence[str]
    ) -> None:
        self._key_store = key_store
        self._applications = {name.lower(): sae for name, sae in applications.items()}
        self._remote_applications = frozenset(remote_applications)

    async def status(self, request: Request) -> JSONResponse:
        master, slave = self._parties(request)
        return _reply(
            {
                "source_KME_ID": self._key_store.role,
                "target_KME_ID": "bob" if self._key_store.role == "alice" else "alice",
                "master_SAE_ID": master,
                "slave_SAE_ID": slave,
                "key_size": DEFAULT_KEY_BITS,
                "stored_key_count": min(
                    await run_in_threadpool(self._key_store.issuable_keys), _MAX_KEY_COUNT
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
        keys = await run_in_threadpool(
            self._key_store.issue, master=master, slave=slave, number=number, size_bits=size_bits
        )
        _log.info("issued %d x %d bits to %s for %s", number, size_bits, master, slave)
        return _key_container(keys)

    async def dec_keys(self, request: Request) -> JSONResponse:
        slave, master = self._parties(request)
        keys = await run_in_threadpool(
            self._key_store.collect,
            await read_key_ids(request),
            master=master,
            slave=slave,
            other_slaves=set(self._applications.values()) - {slave},
        )
        _log.info("%s collected %d of the keys issued to %s", slave, len(keys), master)
        return _key_container(keys)

    def _parties(self, request: Request) -> tuple[str, str]:
        """The SAE IDs of the caller and of the application that it names on the other side."""
        names = [name.lower() for name in request.state.client_names]
        callers = {self._applications[name] for name in names if name in self._applications}
        if len(callers) != 1:
            raise AccessError(
                f"a certificate for {names} must match exactly one application of this node; "
                "check [delivery] applications"
            )
        if request.method == "HEAD":  # Starlette treats it as GET, which would spend keys on an empty reply
            raise InputError(_USAGE)
        remote = request.path_params["remote"]
        if remote not in self._remote_applications:
            raise InputError(
                f"{remote!r:.80} is not an application on the other side; "
                "the path takes an SAE ID from [delivery] remote_applications"
            )
        return callers.pop(), remote


def _key_container(keys: Sequence[DeliveredKey]) -> JSONResponse:
    return _reply(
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
    return _reply({"message": message}, status)


def _reply(content: Mapping[str, object], status: int = 200) -> JSONResponse:
    return JSONResponse(content, status, headers={"Cache-Control": "no-store"})
