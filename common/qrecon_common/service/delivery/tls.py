"""TLS for key delivery: whom it trusts, and a log of the handshakes that it refuses."""

import logging
import ssl
import time
from collections import Counter
from pathlib import Path

from qrecon_common.base.errors import InputError
from qrecon_common.transport.identity import load_identity, load_trust

_QUIET_SECONDS = 60
_OTHER_CA = "its certificate is from another CA; use `qrecon issue`, or set [delivery] application_ca"
#: By OpenSSL's X509_V_ERR number, or by the name of its reason.
_REASONS: dict[int | str, str] = {
    **dict.fromkeys((2, 7, 18, 19, 20, 21), _OTHER_CA),
    9: "its certificate is not valid yet; check the clocks",
    10: "its certificate has expired; issue a new one",
    26: "its certificate's usage does not allow a TLS client (clientAuth)",
    "PEER_DID_NOT_RETURN_A_CERTIFICATE": "it sent no certificate, or has none from a trusted CA",
    "HTTP_REQUEST": "it spoke plain HTTP; use https://",
    "TLSV1_ALERT_UNKNOWN_CA": "it does not trust this node's CA",
    "SSLV3_ALERT_BAD_CERTIFICATE": (
        "it rejected this node's certificate; `qrecon renew --name` adds the host that it dials"
    ),
}

_log = logging.getLogger(__name__)


def server_context(ca: Path, certificate: Path, key: Path, application_ca: Path | None) -> ssl.SSLContext:
    trusted = load_identity(ca, certificate, key).ca + (load_trust(application_ca) if application_ca else b"")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_REQUIRED
    try:
        context.load_verify_locations(cadata=trusted.decode())
        context.load_cert_chain(certificate, key)
    except OSError as error:
        advice = "save both as ASCII PEM, with the node's own certificate first"
        if str(getattr(error, "reason", "")).endswith(("TOO_SMALL", "TOO_WEAK")):
            advice = "use RSA keys of 2048 bits or more, and signatures with SHA-256"
        raise InputError(
            f"key delivery cannot use {certificate} with {key}: {error.strerror}; {advice}"
        ) from None
    refusals = _Refusals()

    class LoggedHandshake(ssl.SSLObject):
        """asyncio drops a failed handshake before any protocol hears of the connection."""

        def do_handshake(self) -> None:
            try:
                super().do_handshake()
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError, ssl.SSLSyscallError):
                raise
            except ssl.SSLError as error:
                refusals.note(_reason(error))
                raise

    context.sslobject_class = LoggedHandshake
    return context


def _reason(error: ssl.SSLError) -> str:
    """One of a fixed set of texts: a client chooses none of its words."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return _REASONS.get(error.verify_code, f"its certificate failed a check: {error.verify_message}")
    return _REASONS.get(error.reason or "", f"the TLS handshake failed ({error.reason})")


class _Refusals:
    """Each reason has its own limit, so that a frequent one hides no other."""

    def __init__(self) -> None:
        self._quiet_until: dict[str, float] = {}
        self._unlogged = Counter[str]()

    def note(self, reason: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(reason, now):
            self._unlogged[reason] += 1
            return
        self._quiet_until[reason] = now + _QUIET_SECONDS
        others = self._unlogged.pop(reason, 0)
        since = f" ({others} more since the last such line)" if others else ""
        _log.warning("key delivery refused a client: %s%s", reason, since)
