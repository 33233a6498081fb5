"""Loading TLS credentials. A failed handshake says little, so faults are caught and named here."""

from dataclasses import dataclass
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from qrecon_common.base.errors import InputError
from qrecon_common.base.text_encoding import detect_encoding

PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
# gRPC's TLS library shakes hands with the first two curves only, and checks a CA's signature with all three.
_LEAF_CURVES = ("secp256r1", "secp384r1")
_CA_CURVES = (*_LEAF_CURVES, "secp521r1")


@dataclass(frozen=True, repr=False, kw_only=True)
class Identity:
    """A certificate chain (leaf first), its private key and the CAs that vouch for it, in PEM."""

    ca: bytes
    certificate: bytes
    key: bytes
    names: tuple[str, ...]
    """The leaf's DNS subjectAltNames, or its common name if it has none."""
    expires: datetime
    """When the first certificate on the path to the CA runs out, in UTC."""

    def __repr__(self) -> str:
        return f"<identity of {', '.join(self.names)}>"


def load_identity(ca: Path, certificate: Path, key: Path, *, node_name: str | None = None) -> Identity:
    """Load a certificate and check that it is current, matches `key` and descends from a CA in `ca`.

    It must suit a TLS client, and with `node_name` also a server of that name.
    """
    anchors = read_certificates(ca)
    chain = read_certificates(certificate)
    private_key = read_private_key(key)
    _check_curve(private_key.public_key(), f"the private key {key}", _LEAF_CURVES)
    leaf = next((each for each in chain if each.public_key() == private_key.public_key()), None)
    if leaf is None:
        raise InputError(f"the private key {key} does not match the certificate {certificate}")
    intermediates = [each for each in chain if each != leaf]
    lineage = _lineage(leaf, intermediates, anchors)
    if lineage is None:
        raise InputError(
            f"the certificate {certificate} was not issued by a CA in {ca}: its issuer is "
            f"{leaf.issuer.rfc4514_string()!r}; name that CA, and append any intermediates to the certificate"
        )
    for each in lineage:
        _check_dates(each, certificate if each in chain else ca, is_leaf=each == leaf)
    for each in lineage[1:]:
        _check_curve(
            each.public_key(), f"the CA certificate in {certificate if each in chain else ca}", _CA_CURVES
        )
    for each in lineage[:-1]:
        _check_usage(each, certificate, is_leaf=each == leaf, server=node_name is not None)
    names = certificate_names(leaf)
    if node_name and not any(fnmatchcase(node_name.lower(), name.lower()) for name in names):
        raise InputError(
            f"the certificate {certificate} is for {', '.join(names) or 'no name'}, not {node_name}; "
            "set [tls] name, and peer_name on the other node, to one of its DNS subjectAltNames"
        )
    return Identity(
        ca=_pem(anchors),
        certificate=_pem([leaf, *intermediates]),
        key=private_key_pem(private_key),
        names=names,
        expires=min(each.not_valid_after_utc for each in lineage),
    )


def load_trust(ca: Path) -> bytes:
    """A CA or a bundle of them in PEM, of which at least one is current."""
    anchors = read_certificates(ca)
    if not any(map(_is_current, anchors)):
        _check_dates(anchors[0], ca, is_leaf=False)
    return _pem(anchors)


def read_certificates(path: Path) -> list[x509.Certificate]:
    pem = _read_pem(path, "certificate")
    try:
        return x509.load_pem_x509_certificates(pem)
    except (ValueError, x509.InvalidVersion):
        raise InputError(
            f"{path} is not a PEM certificate (a BEGIN CERTIFICATE block); "
            "`openssl x509 -inform der` converts a binary one"
        ) from None


def read_private_key(path: Path) -> PrivateKey:
    pem = _read_pem(path, "private key")
    try:
        key = serialization.load_pem_private_key(pem, password=None)
    except TypeError:
        raise InputError(f"the private key {path} has a passphrase; remove it with `openssl pkey`") from None
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(f"{path} is not a PEM private key (a BEGIN PRIVATE KEY block)") from None
    if not isinstance(key, PrivateKey):
        raise InputError(f"the private key {path} is neither RSA nor ECDSA, the kinds that gRPC accepts")
    return key


def private_key_pem(key: PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def is_issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True


def _read_pem(path: Path, what: str) -> bytes:
    try:
        raw = Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(
            f"the {what} {path} does not exist; check the paths under [tls] and [delivery]"
        ) from None
    except OSError as error:
        raise InputError(f"cannot read the {what} {path}: {error.strerror}") from None
    return raw.decode(detect_encoding(raw), errors="replace").encode()


def _lineage(
    certificate: x509.Certificate, intermediates: list[x509.Certificate], anchors: list[x509.Certificate]
) -> list[x509.Certificate] | None:
    """The certificates from this one up to an anchor.

    `cryptography`'s own verifier enforces the web's certificate profile, which a lab's CA rarely follows.
    """
    issuers = [
        each
        for each in anchors + intermediates
        if is_issued_by(certificate, each) and (each == certificate or _may_issue(each))
    ]
    # A bundle can hold a CA's expired certificate beside its renewed one.
    for issuer in sorted(issuers, key=_is_current, reverse=True):
        if issuer in anchors:
            return [certificate, issuer]
        if rest := _lineage(issuer, [each for each in intermediates if each != issuer], anchors):
            return [certificate, *rest]
    return None


def _may_issue(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except x509.ExtensionNotFound:
        return certificate.subject == certificate.issuer


def _is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _check_curve(key: object, what: str, curves: tuple[str, ...]) -> None:
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name not in curves:
        raise InputError(
            f"{what} uses the curve {key.curve.name}, which gRPC cannot; use P-256, P-384 or RSA"
        )


def _check_usage(certificate: x509.Certificate, path: Path, *, is_leaf: bool, server: bool) -> None:
    what = f"the certificate {path}" if is_leaf else f"an intermediate certificate in {path}"
    needed = {"clientAuth": x509.OID_CLIENT_AUTH} | ({"serverAuth": x509.OID_SERVER_AUTH} if server else {})
    for usage in (extension.value for extension in certificate.extensions):
        if isinstance(usage, x509.ExtendedKeyUsage) and (
            missing := [name for name, purpose in needed.items() if purpose not in usage]
        ):
            raise InputError(
                f"{what} lacks {' and '.join(missing)} in its extended key usage; "
                f"have it issued with {' and '.join(needed)}"
            )
        if isinstance(usage, x509.KeyUsage) and not (
            usage.digital_signature if is_leaf else usage.key_cert_sign
        ):
            bit = "digitalSignature" if is_leaf else "keyCertSign"
            raise InputError(f"{what} lacks {bit} in its key usage; have it issued with that")


def _check_dates(certificate: x509.Certificate, path: Path, *, is_leaf: bool) -> None:
    what = f"the certificate {path}" if is_leaf else f"the CA certificate in {path}"
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if datetime.now(UTC) > end:
        raise InputError(f"{what} expired on {end:%Y-%m-%d %H:%M} UTC; renew it")
    if datetime.now(UTC) < start:
        raise InputError(f"{what} is not valid until {start:%Y-%m-%d %H:%M} UTC; check this machine's clock")


def certificate_names(certificate: x509.Certificate) -> tuple[str, ...]:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName) and (
            names := extension.value.get_values_for_type(x509.DNSName)
        ):
            return tuple(names)
    return tuple(str(each.value) for each in certificate.subject.get_attributes_for_oid(x509.OID_COMMON_NAME))


def _pem(certificates: list[x509.Certificate]) -> bytes:
    return b"".join(each.public_bytes(serialization.Encoding.PEM) for each in certificates)
