"""One party's certificate authority."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from qrecon_common.transport.identity import PrivateKey

PublicKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey
AUTHORITY_DAYS = 7305
LEAF_DAYS = 730
# The machine that a folder is carried to may have a slower clock.
_BACKDATE = timedelta(days=1)


@dataclass(frozen=True, repr=False, kw_only=True)
class Authority:
    certificate: x509.Certificate
    key: PrivateKey

    @classmethod
    def create(cls, role: str) -> "Authority":
        key = new_key()
        # The suffix keeps the CAs of different links apart in a bundle and in error messages.
        name = _subject(f"qrecon {role} CA {secrets.token_hex(4)}")
        certificate = (
            _builder(name, name, key.public_key(), datetime.now(UTC) + timedelta(days=AUTHORITY_DAYS))
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_key_usage(signs_certificates=True), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(certificate=certificate, key=key)

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    def issue(
        self,
        key: PrivateKey | PublicKey,
        names: Sequence[x509.GeneralName],
        *,
        server: bool,
        days: int = LEAF_DAYS,
    ) -> bytes:
        """A client certificate in PEM, also good for a server if `server`. It never outlives the CA."""
        expires = min(datetime.now(UTC) + timedelta(days=days), self.certificate.not_valid_after_utc)
        purposes = [x509.OID_CLIENT_AUTH, x509.OID_SERVER_AUTH] if server else [x509.OID_CLIENT_AUTH]
        public = key.public_key() if isinstance(key, PrivateKey) else key
        issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        return (
            _builder(_subject(str(names[0].value)[:64]), self.certificate.subject, public, expires)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_key_usage(signs_certificates=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
            .add_extension(x509.SubjectAlternativeName(names), critical=False)
            .add_extension(issuer_id, critical=False)
            .sign(self.key, hashes.SHA256())
            .public_bytes(serialization.Encoding.PEM)
        )


def new_key() -> PrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _subject(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.OID_COMMON_NAME, common_name)])


def _builder(
    subject: x509.Name, issuer: x509.Name, key: PublicKey, expires: datetime
) -> x509.CertificateBuilder:
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.now(UTC) - _BACKDATE)
        .not_valid_after(expires)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _key_usage(*, signs_certificates: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not signs_certificates,
        key_cert_sign=signs_certificates,
        crl_sign=signs_certificates,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
