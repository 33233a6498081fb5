"""A node's key delivery: the key store, what fills it and the server, started and stopped together."""

import os
from contextlib import ExitStack
from typing import Any

from qrecon_common.config.settings import Config
from qrecon_common.engine.host import REAL, Host
from qrecon_common.engine.party import Party
from qrecon_common.service.delivery.depositor import Depositor
from qrecon_common.service.delivery.issued import IssuedCertificates
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.server import DeliveryServer
from qrecon_common.service.delivery.stock import Stock
from qrecon_common.store.reserve import Reserve

KEY_STORE_NAME = "vault.sqlite3"


class KeyDelivery:
    def __init__(
        self, config: Config, cleanup: ExitStack, host: Host = REAL, reserve: Reserve | None = None
    ) -> None:
        self.certificates = IssuedCertificates(config)
        self._key_store = KeyStore(
            config.folder / KEY_STORE_NAME, config.role, config.limits.min_free_disk_bytes, host, reserve
        )
        cleanup.callback(self._key_store.close)
        self._depositor = Depositor(self._key_store, config.delivery)
        self._depositor.expire()
        own_ca = config.delivery.application_ca
        server = DeliveryServer(
            self._key_store,
            role=config.role,
            listen=config.delivery.listen,
            ca=config.tls.ca,
            certificate=config.tls.certificate,
            key=config.tls.key,
            applications=config.delivery.applications,
            remote_applications=config.delivery.remote_applications,
            application_ca=config.folder / os.path.expanduser(own_ca) if own_ca else None,
        )
        server.start()
        cleanup.callback(server.stop)

    @property
    def stock(self) -> Stock:
        """For any thread. It takes no lock and reads no file."""
        return self._key_store.stock

    def warnings(self) -> list[str]:
        return [*self._depositor.warnings, *self.certificates.warnings()]

    def move(self, party: Party[Any]) -> None:
        self._depositor.move(party)
