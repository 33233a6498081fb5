"""Moving amplified keys from the store to key delivery."""

import logging
import os
from contextlib import ExitStack
from typing import Any

from qrecon_common.config.settings import Config
from qrecon_common.delivery.issued import IssuedCertificates
from qrecon_common.delivery.key_store import KeyStore
from qrecon_common.delivery.server import DeliveryServer
from qrecon_common.delivery.stock import Stock
from qrecon_common.errors import QreconError
from qrecon_common.node.party import Party
from qrecon_common.protocol.effects import Kind
from qrecon_common.v1.report_pb2 import Report

KEY_STORE_NAME = "vault.sqlite3"
_log = logging.getLogger("qrecon")


class Handover:
    def __init__(self, config: Config, cleanup: ExitStack) -> None:
        #: Why a key is waiting to be moved.
        self.trouble = ""
        self.certificates = IssuedCertificates(config)
        self._settings, self._split_warning = config.delivery, ""
        self._key_store = KeyStore(
            config.folder / KEY_STORE_NAME, config.role, config.limits.min_free_disk_bytes
        )
        cleanup.callback(self._key_store.close)
        self._expire()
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
        return [*filter(None, (self.trouble, self._split_warning)), *self.certificates.warnings()]

    def move(self, party: Party[Any]) -> None:
        """The store must be committed. A crash part-way repeats a deposit, which is harmless."""
        self.trouble = ""
        self._expire()
        for job in party.store.jobs.undelivered():
            # The master is the one in the authenticated terms. The setting may have changed since.
            agreed = Report.FromString(party.store.jobs.report(job)).amplification
            size, master = agreed.secret_bits // 8, agreed.master or "both"
            try:
                self._key_store.deposit(
                    job.session or b"", party.store.pieces.read(job.number, Kind.SECRET, 0, size), master
                )
            except QreconError as error:
                self.trouble = f"amplified keys cannot go to key delivery: {error}"
                return
            party.acknowledge(job)
            self._split_warning = ""
            if master == "both" != self._settings.master:
                self._split_warning = (
                    f'[delivery] master is "{self._settings.master}", but the last key was split in halves; '
                    "set the same on the other node, which may need an upgrade first"
                )

    def _expire(self) -> None:
        try:
            if (seconds := self._settings.expire_seconds) and (bits := self._key_store.expire(seconds)):
                _log.info("erased %d bits of stored key, older than [delivery] expire_seconds", bits)
        except QreconError as error:
            self.trouble = f"expired keys cannot be erased: {error}"
