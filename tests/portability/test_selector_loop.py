import asyncio
from contextlib import closing
from types import SimpleNamespace

from uvicorn.loops import asyncio as uvicorn_loop

from qrecon.lab.throwaway import free_ports
from qrecon.provision import init_link
from qrecon_common.config.loading import load_config
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.service.delivery.server import DeliveryServer


def test_delivery_does_not_take_the_proactor_loop_on_windows(tmp_path, monkeypatch):
    taken = []

    def proactor():
        taken.append("proactor")
        return asyncio.SelectorEventLoop()

    monkeypatch.setattr(uvicorn_loop, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(asyncio, "ProactorEventLoop", proactor, raising=False)
    config = load_config(init_link(tmp_path / "link", ports=free_ports(8), pool_keys=1)[0])
    tls = {name: getattr(config.tls, name) for name in ("ca", "certificate", "key")}
    with closing(KeyStore(tmp_path / "vault", "alice")) as store:
        server = DeliveryServer(
            store, role="alice", listen=config.delivery.listen, applications={}, remote_applications=[], **tls
        )
        server.start()
        server.stop()
    assert not taken
