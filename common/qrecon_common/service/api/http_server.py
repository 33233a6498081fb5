"""The plain HTTP listener behind the metrics and the status page."""

import logging
import socket
import socketserver
import sys
import threading
from functools import partial
from typing import Any

from qrecon_common.base import threads
from qrecon_common.base.errors import LimitError, QreconError
from qrecon_common.transport.address import bind_address
from qrecon_common.transport.connections import cannot_listen

#: Enough for ten browsers, each of which opens six connections to a host.
_MOST_CONNECTIONS = 64
_SILENCE_SECONDS = 20
#: A connection that is served without a thread of its own holds up the others, so it gets less time.
_SILENCE_SECONDS_WITHOUT_THREAD = 1
_log = logging.getLogger("qrecon")


class HttpServer(socketserver.TCPServer):
    request_queue_size = _MOST_CONNECTIONS
    # On Windows this would let two servers share the port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, section: str, listen: str, handler: type[socketserver.BaseRequestHandler]) -> None:
        """Serves until `stop`. `section` is the part of config.toml that gave `listen`."""
        self._section, self._places = section, threading.Semaphore(_MOST_CONNECTIONS)
        try:
            self.address_family, address = bind_address(listen)
            super().__init__(address, handler)
        except OSError as error:
            raise cannot_listen(f"[{section}] listen", listen, error.strerror) from None
        threading.Thread(target=self.serve_forever, name=section, daemon=True).start()

    def stop(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def process_request(self, request: Any, client_address: Any) -> None:
        """A node that is out of threads still answers, since that is when its operator needs to look."""
        try:
            threads.start(self._section, partial(self._serve, request, client_address, _SILENCE_SECONDS))
        except LimitError:
            self._serve(request, client_address, _SILENCE_SECONDS_WITHOUT_THREAD)

    def _serve(self, request: socket.socket, client_address: Any, silence_seconds: float) -> None:
        try:
            request.settimeout(silence_seconds)
            self.finish_request(request, client_address)
        except (OSError, QreconError):
            pass
        except Exception:
            _log.exception(f"a request to the {self._section} listener failed")
        finally:
            self.shutdown_request(request)
            self._places.release()
