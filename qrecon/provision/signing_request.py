"""Reading an application's certificate signing request (PKCS #10)."""

from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from qrecon.provision.authority import PublicKey
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to
from qrecon_common.base.text_encoding import detect_encoding

# What Python's TLS server accepts of a client.
_MIN_RSA_BITS = 2048
_CURVES = ("secp256r1", "secp384r1", "secp521r1")


def requested_key(path: Path) -> PublicKey:
    """The request's public key. The names and extensions that it asks for are ignored."""
    with trying_to(f"read the signing request {path}"):
        raw = Path(path).read_bytes()
    text = raw.decode(detect_encoding(raw), errors="replace")
    try:
        request = (
            x509.load_pem_x509_csr(text.encode()) if "-----BEGIN" in text else x509.load_der_x509_csr(raw)
        )
        key, signed = request.public_key(), request.is_signature_valid
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise InputError(
            f"{path} is not a signing request (a BEGIN CERTIFICATE REQUEST block, or DER)"
        ) from None
    if not signed:
        raise InputError(
            f"the signature of the request {path} is wrong or too weak; make it again, with SHA-256"
        )
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= _MIN_RSA_BITS:
        return key
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in _CURVES:
        return key
    raise InputError(f"the key in {path} must be RSA of {_MIN_RSA_BITS} bits or more, P-256, P-384 or P-521")
