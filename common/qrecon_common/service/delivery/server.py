"""The HTTPS listener for key delivery. Importing this module does not need the `etsi` extra."""

import asyncio
import socket
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from qrecon_common.base.errors import InputError, UnavailableError
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.tls import server_context
from qrecon_common.transport.address import bind_address, split_address
from qrecon_common.transport.connections import cannot_listen

_GRACE_SECONDS = 3


class DeliveryServer:
    """Serves a key store over ETSI GS QKD 014 and SKIP from a thread. The caller still owns the key store.

    `applications` maps a client certificate's DNS name, or its common name if it has none, to an SAE ID.
    `remote_applications` are the SAE IDs that the other node serves. Clients' certificates come from `ca`
    or from `application_ca`.
    """

    def __init__(
        self,
        key_store: KeyStore,
        *,
        role: Literal["alice", "bob"],
        listen: str,
        ca: Path,
        certificate: Path,
        key: Path,
        applications: Mapping[str, str],
        remote_applications: Sequence[str],
        application_ca: Path | None = None,
    ) -> None:
        try:
            import uvicorn

            from qrecon_common.service.delivery.connection import IDLE_SECONDS, IdentifiedConnection
            from qrecon_common.service.delivery.routes import build_app
        except ImportError as error:
            raise InputError(
                f"key delivery needs the etsi extra ({error.name} is missing); "
                "install qrecon with its extra, qrecon[etsi]"
            ) from None
        if role != key_store.role:
            raise InputError(f"{role} cannot serve a key store that belongs to {key_store.role}")
        if len({name.lower() for name in applications}) < len(applications):
            raise InputError("[delivery] applications has names that differ only in case; keep one of each")
        self._listen = listen
        split_address(listen)  # A malformed address is refused here, and not only by `start`.
        self._config = uvicorn.Config(
            build_app(key_store, applications, remote_applications),
            http=IdentifiedConnection,
            loop="asyncio",
            ws="none",
            lifespan="off",
            workers=1,
            log_config=None,
            log_level="warning",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=IDLE_SECONDS,
            timeout_graceful_shutdown=_GRACE_SECONDS,
        )
        self._config.load()
        self._config.ssl = server_context(ca, certificate, key, application_ca)
        self._running: tuple[uvicorn.Server, threading.Thread] | None = None

    def start(self) -> None:
        """Bind the port, and return once requests are being served."""
        import uvicorn

        if self._running is not None:
            return
        listener = self._bind()
        server = uvicorn.Server(self._config)

        def serve() -> None:
            # On Windows uvicorn would take the proactor loop, which stops accepting after one failed accept.
            with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                runner.run(server.serve([listener]))

        thread = threading.Thread(target=serve, name="delivery", daemon=True)
        thread.start()
        while not server.started:
            thread.join(0.005)
            if not thread.is_alive():
                listener.close()
                raise UnavailableError(f"key delivery failed to start on {self._listen}; see the log")
        self._running = server, thread

    def stop(self) -> None:
        """Let requests in progress finish, for a few seconds at most, and free the port."""
        if self._running is not None:
            server, thread = self._running
            server.should_exit = True
            thread.join()
            self._running = None

    def _bind(self) -> socket.socket:
        try:
            family, address = bind_address(self._listen)
            listener = socket.create_server(address, family=family)
        except OSError as error:
            raise cannot_listen("[delivery] listen", self._listen, error.strerror) from None
        # Connections inherit this. Without it, each reply's body waits for its headers to be acknowledged.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
