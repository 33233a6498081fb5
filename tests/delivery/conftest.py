import random
import socket
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import requests

from qrecon.provision import init_link, issue_application
from qrecon_common.config.loading import load_config
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.server import DeliveryServer


class Side:
    """One node's delivery settings on a free port, and its application's view of them."""

    def __init__(self, folder, key_store_path):
        config = load_config(folder)
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.folder, self.role, self.key_store_path = folder / "tls", config.role, key_store_path
        self.ca = str(config.tls.ca)
        self.remote = config.delivery.remote_applications[0]
        self.url = f"https://localhost:{self.port}"
        self.settings = {
            "role": config.role,
            "listen": f"127.0.0.1:{self.port}",
            "ca": config.tls.ca,
            "certificate": config.tls.certificate,
            "key": config.tls.key,
            "applications": {**config.delivery.applications, "Second": "second sae/2"},
            "remote_applications": [self.remote, "second sae/2"],
        }

    def credentials(self, name="app"):
        return str(Path(self.folder, f"{name}.pem")), str(Path(self.folder, f"{name}.key"))

    def call(self, route, method="GET", *, remote=None, session=requests, **options):
        url = f"{self.url}/api/v1/keys/{remote or self.remote}/{route}"
        options.setdefault("cert", self.credentials())
        return session.request(method, url, verify=self.ca, timeout=20, **options)


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "localhost,127.0.0.1")


@pytest.fixture(scope="session")
def node_folders(tmp_path_factory):
    folders = init_link(tmp_path_factory.mktemp("delivery") / "link", delivery=True, pool_keys=1)
    for folder in folders:
        for name in ("second", "unlisted"):
            issue_application(folder, name, folder / "tls")
    return folders


@pytest.fixture
def sides(node_folders, tmp_path):
    """Alice and Bob, not yet serving. Each can issue 1000 keys of 256 bits."""
    pair = [Side(folder, tmp_path / f"{folder.name}.db") for folder in node_folders]
    for side in pair:
        rng = random.Random(14)
        with closing(KeyStore(side.key_store_path, side.role)) as key_store:
            for keys in (4, 996):
                key_store.deposit(rng.randbytes(16), rng.randbytes(16 + 64 * keys))
    return pair


@pytest.fixture
def link(sides):
    """Alice and Bob, serving."""
    with ExitStack() as stack:
        for side in sides:
            side.key_store = stack.enter_context(closing(KeyStore(side.key_store_path, side.role)))
            side.server = DeliveryServer(side.key_store, **side.settings)
            side.server.start()
            stack.callback(side.server.stop)
        yield sides
