"""The one mapping between qrecon's errors and gRPC's statuses.

A status code tells the kind of an error. A trailer names its exact class, so that a client can tell a
subclass apart without reading the message.
"""

import re

import grpc

from qrecon_common.base import errors

_CODES: dict[type[errors.QreconError], grpc.StatusCode] = {
    errors.InputError: grpc.StatusCode.INVALID_ARGUMENT,
    errors.NotFoundError: grpc.StatusCode.NOT_FOUND,
    errors.ConflictError: grpc.StatusCode.ALREADY_EXISTS,
    errors.StateError: grpc.StatusCode.FAILED_PRECONDITION,
    errors.LimitError: grpc.StatusCode.RESOURCE_EXHAUSTED,
    errors.UnavailableError: grpc.StatusCode.UNAVAILABLE,
    errors.AccessError: grpc.StatusCode.PERMISSION_DENIED,
    errors.PeerError: grpc.StatusCode.ABORTED,
}
_CLASS_TRAILER = "qrecon-error"
_KINDS = {code: kind for kind, code in _CODES.items()}
#: What a failed connection means for the user. gRPC gives all of these one code, so only its words tell them
#: apart.
_FAILURES = (
    (r"certificate has expired", "the certificate of {address} has expired; renew it with `qrecon renew`"),
    (
        r"CERTIFICATE_VERIFY_FAILED|verif(y|ication) (check )?failed|not in peer certificate",
        "the certificate of {address} is wrong: it is expired, or not from the expected CA, or not for the "
        "expected name; are both folders from the same `qrecon init`?",
    ),
    (r"Connection refused", "nothing listens at {address}"),
    (r"resolv|DNS|lookup", "the host name in {address} cannot be resolved"),
    (r"timed? ?out|unreachable|No route|Deadline", "{address} does not answer"),
    (
        r"failed to connect|[Hh]andshake",
        "{address} closed the connection: it is not a qrecon node, or it does not accept this side's "
        "certificate",
    ),
    (
        r"Socket closed|reset by peer|Broken pipe|GOAWAY|Stream removed|Cancelling all",
        "the connection to {address} broke",
    ),
)


def abort(context: grpc.ServicerContext, error: errors.QreconError) -> None:
    """End a call that is being served with `error`. `error_for` rebuilds it at the other end."""
    code = next((code for kind, code in _CODES.items() if isinstance(error, kind)), grpc.StatusCode.UNKNOWN)
    context.set_trailing_metadata(((_CLASS_TRAILER, type(error).__name__),))
    context.abort(code, str(error))


def is_refusal(failure: grpc.RpcError) -> bool:
    """Whether nothing was listening, so that the call cannot have had any effect."""
    return failure.code() == grpc.StatusCode.UNAVAILABLE and "Connection refused" in (failure.details() or "")


def error_for(failure: grpc.RpcError, address: str) -> errors.QreconError:
    """The error that a failed call to `address` stands for."""
    code, details = failure.code(), failure.details() or ""
    if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        for pattern, meaning in _FAILURES:
            if re.search(pattern, details):
                return errors.UnavailableError(meaning.format(address=address))
    printable = "".join(each if each.isprintable() else "?" for each in details[:1000])
    if code in _KINDS:
        trailers, general = tuple(failure.trailing_metadata() or ()), _KINDS[code]
        named = (each for each in general.__subclasses__() if (_CLASS_TRAILER, each.__name__) in trailers)
        return next(named, general)(printable)
    return errors.UnavailableError(f"the call to {address} ended with {code.name}: {printable}")
