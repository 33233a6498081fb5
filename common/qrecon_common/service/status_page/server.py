"""The page's HTTP server. It has no login, so it answers only requests that name a loopback host."""

import json
import re
from collections.abc import Iterable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any
from urllib.parse import parse_qsl

from qrecon_common.base.errors import InputError, NotFoundError, QreconError
from qrecon_common.service.api.http_server import HttpServer
from qrecon_common.service.status_page.views import Views
from qrecon_common.transport.address import is_loopback

_FILES = {
    "/": ("index.html", "text/html"),
    "/icon.svg": ("icon.svg", "image/svg+xml"),
    **{f"/{name}": (name, "text/css") for name in ("page.css", "uplot/uPlot.min.css")},
    **{
        f"/{name}": (name, "text/javascript")
        for name in ("page.js", "plots.js", "blocks.js", "pairing.js", "text.js", "uplot/uPlot.iife.min.js")
    },
}
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_HOST = re.compile(r"(?:\[([0-9a-f:]+)\]|([a-z0-9.]+))(?::[0-9]+)?")
_NEWEST = 2**62


class PageServer(HttpServer):
    def __init__(self, listen: str, views: Views) -> None:
        self.views = views
        super().__init__("page", listen, _Handler)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_GET(self) -> None:
        # A site that points its own name at 127.0.0.1 still sends that name. A tunnel may change the port.
        named = _HOST.fullmatch(self.headers.get("Host", "").lower())
        if not named or not is_loopback(named[1] or named[2]):
            self._refuse(HTTPStatus.FORBIDDEN, "open this page as localhost or 127.0.0.1")
            return
        path, _, query = self.path.partition("?")
        if path in _FILES:
            name, kind = _FILES[path]
            self._send(HTTPStatus.OK, kind, (files(__package__) / "static" / name).read_bytes())
        elif path == "/ledger.csv":
            self._download(self.server.views.ledger_csv())
        else:
            self._answer(path, dict(parse_qsl(query)))

    def _answer(self, path: str, query: dict[str, str]) -> None:
        try:
            view = self._view(path, query)
        except QreconError as error:
            known = {InputError: HTTPStatus.BAD_REQUEST, NotFoundError: HTTPStatus.NOT_FOUND}
            self._refuse(known.get(type(error), HTTPStatus.SERVICE_UNAVAILABLE), str(error))
        else:
            self._send(HTTPStatus.OK, "application/json", json.dumps(view).encode())

    def _view(self, path: str, query: dict[str, str]) -> dict[str, Any]:
        def number(name: str, default: int) -> int:
            if name in query and not re.fullmatch(r"[0-9]{1,18}", query[name]):
                raise InputError(f"{name} must be a whole number")
            return int(query.get(name, default))

        views = self.server.views
        match path:
            case "/api/status":
                return views.status()
            case "/api/history":
                return views.history(query.get("span", ""))
            case "/api/blocks":
                return views.blocks(number("before", _NEWEST))
            case "/api/block":
                return views.block(query.get("id", ""), number("frame", 0))
        raise NotFoundError("there is no such page")

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, "application/json", json.dumps({"error": reason}).encode())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        self._begin(status, kind, {"Content-Length": str(len(body))})
        self.wfile.write(body)

    def _download(self, parts: Iterable[str]) -> None:
        """In chunks, so that a download that is cut short shows as failed."""
        disposition = 'attachment; filename="ledger.csv"'
        self._begin(
            HTTPStatus.OK, "text/csv", {"Transfer-Encoding": "chunked", "Content-Disposition": disposition}
        )
        for part in map(str.encode, parts):
            self.wfile.write(b"%x\r\n%s\r\n" % (len(part), part))
        self.wfile.write(b"0\r\n\r\n")

    def _begin(self, status: HTTPStatus, kind: str, headers: dict[str, str]) -> None:
        self.send_response(status)
        fixed = {"Content-Type": f"{kind}; charset=utf-8", "Connection": "close", **_HEADERS}
        for name, value in {**fixed, **headers}.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks every few seconds, which would fill the log."""
