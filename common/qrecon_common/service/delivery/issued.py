"""When the certificates that this node issued to its applications run out."""

import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from qrecon_common.base.errors import InputError
from qrecon_common.config.settings import Config
from qrecon_common.transport.identity import certificate_names, read_certificates

APP_CERTIFICATE = "tls/app.pem"
#: A copy of the latest certificate issued under each name.
ISSUED_FOLDER = "tls/issued"
_NOTICE = timedelta(days=30)
_REREAD_SECONDS = 10


class IssuedCertificates:
    """Thread-safe. Only the names in [delivery] applications count."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._read: tuple[float, Mapping[str, datetime]] = (time.monotonic(), self._read_files())

    def expiries(self) -> Mapping[str, datetime]:
        if time.monotonic() >= self._read[0] + _REREAD_SECONDS:
            self._read = time.monotonic(), self._read_files()
        return self._read[1]

    def earliest_expiry(self) -> datetime | None:
        return min(self.expiries().values(), default=None)

    def warnings(self) -> list[str]:
        now = datetime.now(UTC)
        return [
            f"application {name}'s certificate {'ended' if end < now else 'ends'} on {end:%Y-%m-%d}; "
            "give it a new one with `qrecon issue`"
            for name, end in self.expiries().items()
            if end < now + _NOTICE
        ]

    def _read_files(self) -> dict[str, datetime]:
        folder, listed = self._config.folder, set(map(str.lower, self._config.delivery.applications))
        ends: dict[str, datetime] = {}
        for path in [folder / APP_CERTIFICATE, *sorted((folder / ISSUED_FOLDER).glob("*.pem"))]:
            with suppress(InputError):  # app.pem may have been moved to the machine that uses it
                certificate = read_certificates(path)[0]
                end = certificate.not_valid_after_utc
                for name in listed.intersection(map(str.lower, certificate_names(certificate))):
                    ends[name] = max(end, ends.get(name, end))
        return ends
