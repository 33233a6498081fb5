"""The one mapping between qrecon's errors and gRPC's status codes."""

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
_KINDS = {code: kind for kind, code in _CODES.items()}
#: What gRPC's own words for a failed connection mean.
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


def code_for(error: errors.QreconError) -> grpc.StatusCode:
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), grpc.StatusCode.UNKNOWN)


def is_refusal(failure: grpc.RpcError) -> bool:
    """Whether nothing was listening, so that the call cannot have had any effect."""
    return failure.code() == grpc.StatusCode.UNAVAILABLE and "Connection refused" in (failure.details() or "")


def error_for(failure: grpc.RpcError, address: str) -> errors.QreconError:
    code, details = failure.code(), failure.details() or ""
    if code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED):
        for pattern, meaning in _FAILURES:
            if re.search(pattern, details):
                return errors.UnavailableError(meaning.format(address=address))
    printable = "".join(each if each.isprintable() else "?" for each in details[:1000])
    if code in _KINDS:
        return _KINDS[code](printable)
    return errors.UnavailableError(f"the call to {address} ended with {code.name}: {printable}")
