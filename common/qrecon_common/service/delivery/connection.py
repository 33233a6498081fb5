"""An HTTP connection that tells the application who is calling, which uvicorn alone does not."""

import asyncio
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

MAX_CONNECTIONS = 256
IDLE_SECONDS = 60
_CLOSING_SECONDS = 0.5


class IdentifiedConnection(H11Protocol):
    """Made once the TLS handshake has verified the client's certificate."""

    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # A new dictionary: the one that uvicorn passed in is shared by all connections.
        self.app_state = {"client_names": _names(transport.get_extra_info("peercert") or {})}
        # uvicorn times out only the gap after a reply, not a client that never finishes a request.
        self._abort_after(IDLE_SECONDS)
        if len(self.connections) > MAX_CONNECTIONS:
            transport.abort()

    def on_response_complete(self) -> None:
        self._abort_after(IDLE_SECONDS)
        super().on_response_complete()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer is not None:
            self._timer.cancel()
        super().connection_lost(exc)

    def shutdown(self) -> None:
        """Closing TLS waits for the client's answer, which an idle one never sends, so cut it off soon."""
        if self.cycle is None or self.cycle.response_complete:
            self._abort_after(_CLOSING_SECONDS)
        if not self.transport.is_closing():
            super().shutdown()

    def _abort_after(self, seconds: float) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._timer = self.loop.call_later(seconds, self.transport.abort)


def _names(certificate: dict[str, Any]) -> list[str]:
    """The DNS subjectAltNames, or the common name if there are none."""
    return [name for kind, name in certificate.get("subjectAltName", ()) if kind == "DNS"] or [
        name for part in certificate.get("subject", ()) for kind, name in part if kind == "commonName"
    ]
