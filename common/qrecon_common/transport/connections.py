"""gRPC servers and channels. All use mutual TLS, and all check the name of the other end."""

import socket
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import grpc

from qrecon_common.base import files
from qrecon_common.base.errors import InputError, QreconError
from qrecon_common.transport.address import bind_address, split_address
from qrecon_common.transport.call_threads import CallThreads
from qrecon_common.transport.identity import Identity
from qrecon_common.transport.status import abort

MAX_MESSAGE_BYTES = 1 << 22
#: A silent connection is pinged this often, and dropped if no answer comes in twice the time.
_PING_MS = 10_000
#: The most calls that run or wait for a thread. It only bounds memory: CallThreads refuses long calls far
#: sooner.
_MOST_CALLS = 4096
#: The calls that are never refused for want of a thread. Watch and Fetch become long calls by themselves.
_BRIEF_METHODS = ("/GetStatus", "/Cancel", "LocalService/Watch", "/Fetch", "Health/Check", "/Wake")
_OPTIONS = [
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.keepalive_time_ms", _PING_MS),
    ("grpc.keepalive_timeout_ms", 2 * _PING_MS),
    ("grpc.http2.ping_timeout_ms", 2 * _PING_MS),
    ("grpc.http2.max_pings_without_data", 0),
]
_SERVER_OPTIONS = [
    # By default two servers may bind one port, and each then gets half of the connections.
    ("grpc.so_reuseport", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", _PING_MS // 2),
    ("grpc.server_handshake_timeout_ms", 2 * _PING_MS),
    ("grpc.max_connection_idle_ms", 30 * _PING_MS),
    ("grpc.max_allowed_incoming_connections", 512),
]


def open_channel(address: str, identity: Identity, trusted: bytes, name: str) -> grpc.Channel:
    """A channel to a server whose certificate comes from `trusted` and carries `name`."""
    credentials = grpc.ssl_channel_credentials(trusted, identity.key, identity.certificate)
    options = [
        *_OPTIONS,
        ("grpc.ssl_target_name_override", name),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        # The caller's thread reads a streamed answer. By default a second one is started to pass it on.
        ("SingleThreadedUnaryStream", 1),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 500),
    ]
    return grpc.secure_channel(f"dns:///{address}", credentials, options)


def make_server(
    setting: str,
    listen: str,
    identity: Identity,
    trusted: bytes,
    names: Collection[str],
    threads: CallThreads,
) -> grpc.Server:
    """A bound server that admits the holders of `names`."""
    _check_free(setting, listen)
    server = grpc.server(
        threads,  # type: ignore[arg-type]
        interceptors=[_Gate(names, threads)],
        options=[*_OPTIONS, *_SERVER_OPTIONS],
        maximum_concurrent_rpcs=_MOST_CALLS,
    )
    credentials = grpc.ssl_server_credentials(
        [(identity.key, identity.certificate)], root_certificates=trusted, require_client_auth=True
    )
    try:
        server.add_secure_port(listen, credentials)
    except RuntimeError:
        raise cannot_listen(setting, listen, "the port is in use") from None
    return server


def cannot_listen(setting: str, listen: str, reason: str | None) -> InputError:
    advice = f"stop whatever uses that port, or change {setting}"
    if split_address(listen)[1] >= 32768:
        advice += (
            ". The system may lend or reserve any port from 32768 up, so choose a lower one; for a new link, "
            "`qrecon init DIR --base-port 20051`"
        )
    return InputError(f"cannot listen on {listen}: {reason}; {advice}")


def _check_free(setting: str, listen: str) -> None:
    """Bind the port once by hand, since gRPC does not say why a bind failed.

    gRPC is also content with any one of a name's addresses, and would so miss that the port is in use.
    """
    try:
        family, address = bind_address(listen)
        with socket.socket(family) as probe:
            # On Windows this option would let the probe share a port that is in use.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not files.WINDOWS)
            probe.bind(address)
    except OSError as error:
        raise cannot_listen(setting, listen, error.strerror) from None


class _Gate(grpc.ServerInterceptor):
    """Checks the caller's name before every method, admits long calls, and turns errors into statuses."""

    def __init__(self, names: Collection[str], threads: CallThreads) -> None:
        self._names, self._threads = {name.lower().encode() for name in names}, threads

    def intercept_service(self, continuation: Callable[[Any], Any], handler_call_details: Any) -> Any:
        if (handler := continuation(handler_call_details)) is None:
            return None
        kind = "_".join(
            "stream" if each else "unary" for each in (handler.request_streaming, handler.response_streaming)
        )
        method = getattr(handler, kind)

        def admitted() -> AbstractContextManager[None]:
            brief = handler_call_details.method.endswith(_BRIEF_METHODS)
            return nullcontext() if brief else self._threads.long_call()

        def unary(request: Any, context: grpc.ServicerContext) -> Any:
            self._check(context)
            try:
                with admitted():
                    return method(request, context)
            except QreconError as error:
                abort(context, error)

        def streaming(request: Any, context: grpc.ServicerContext) -> Iterator[Any]:
            self._check(context)
            try:
                with admitted():
                    yield from method(request, context)
            except QreconError as error:
                abort(context, error)

        return getattr(grpc, f"{kind}_rpc_method_handler")(
            streaming if handler.response_streaming else unary,
            handler.request_deserializer,
            handler.response_serializer,
        )

    def _check(self, context: grpc.ServicerContext) -> None:
        if not self._names & {name.lower() for name in context.peer_identities() or ()}:
            context.abort(
                grpc.StatusCode.PERMISSION_DENIED, "the name in this certificate does not open this API"
            )
