"""What ETSI GS QKD 014 and SKIP share: who is asking, the calls to the key store, and the reply."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from starlette.requests import Request
from starlette.responses import JSONResponse

from qrecon_common.base.errors import AccessError, InputError
from qrecon_common.base.threads import started_pool
from qrecon_common.service.delivery.key_store import DeliveredKey, KeyStore

_log = logging.getLogger(__name__)
Result = TypeVar("Result")


class Exchange:
    def __init__(
        self, key_store: KeyStore, applications: Mapping[str, str], remote_applications: Sequence[str]
    ) -> None:
        self.key_store = key_store
        self.remote_applications = tuple(remote_applications)
        self._applications = {name.lower(): sae for name, sae in applications.items()}
        # One is enough, as the key store serves one call at a time.
        self._worker = started_pool(1, "key store")

    async def run(self, call: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        """Make a call to the key store, which waits for the disk, away from the server's thread."""
        return await asyncio.wrap_future(self._worker.submit(call, *arguments, **keywords))

    def caller(self, request: Request) -> str:
        """The SAE ID of the client's certificate."""
        names = [name.lower() for name in request.state.client_names]
        callers = {self._applications[name] for name in names if name in self._applications}
        if len(callers) != 1:
            raise AccessError(
                f"a certificate for {names} must match exactly one application of this node; "
                "check [delivery] applications"
            )
        if request.method == "HEAD":  # Starlette treats it as GET, which would spend keys on an empty reply
            raise InputError("HEAD is not served; use GET")
        return callers.pop()

    def remote(self, name: str, where: str) -> str:
        if name not in self.remote_applications:
            raise InputError(
                f"{name!r:.80} is not an application on the other side; "
                f"{where} takes an SAE ID from [delivery] remote_applications"
            )
        return name

    async def issue(self, master: str, slave: str, number: int, size_bits: int) -> list[DeliveredKey]:
        keys = await self.run(
            self.key_store.issue, master=master, slave=slave, number=number, size_bits=size_bits
        )
        _log.info("issued %d x %d bits to %s for %s", number, size_bits, master, slave)
        return keys

    async def collect(self, master: str, slave: str, key_ids: Sequence[str]) -> list[DeliveredKey]:
        others = set(self._applications.values()) - {slave}
        keys = await self.run(
            self.key_store.collect, key_ids, master=master, slave=slave, other_slaves=others
        )
        _log.info("%s collected %d of the keys issued to %s", slave, len(keys), master)
        return keys


def reply(content: Mapping[str, object], status: int = 200) -> JSONResponse:
    return JSONResponse(content, status, headers={"Cache-Control": "no-store"})
