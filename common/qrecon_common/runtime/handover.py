"""Moving amplified keys from the store to key delivery."""

from contextlib import ExitStack
from typing import Any

from qrecon_common.config.settings import Config
from qrecon_common.delivery.key_store import KeyStore
from qrecon_common.delivery.server import DeliveryServer
from qrecon_common.errors import QreconError
from qrecon_common.node.party import Party
from qrecon_common.protocol.effects import Kind
from qrecon_common.v1.report_pb2 import Report

KEY_STORE_NAME = "vault.sqlite3"


class Handover:
    def __init__(self, config: Config, cleanup: ExitStack) -> None:
        #: Why a key is waiting to be moved.
        self.trouble = ""
        self._key_store = KeyStore(
            config.folder / KEY_STORE_NAME, config.role, config.limits.min_free_disk_bytes
        )
        cleanup.callback(self._key_store.close)
        server = DeliveryServer(
            self._key_store,
            role=config.role,
            listen=config.delivery.listen,
            ca=config.tls.ca,
            certificate=config.tls.certificate,
            key=config.tls.key,
            applications=config.delivery.applications,
            remote_applications=config.delivery.remote_applications,
        )
        server.start()
        cleanup.callback(server.stop)

    def move(self, party: Party[Any]) -> None:
        """The store must be committed. A crash part-way repeats a deposit, which is harmless."""
        self.trouble = ""
        for job in party.store.jobs.undelivered():
            size = Report.FromString(party.store.jobs.report(job)).amplification.secret_bits // 8
            try:
                self._key_store.deposit(
                    job.session or b"", party.store.pieces.read(job.number, Kind.SECRET, 0, size)
                )
            except QreconError as error:
                self.trouble = f"amplified keys cannot go to key delivery: {error}"
                return
            party.acknowledge(job)
