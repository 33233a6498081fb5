"""Puts each dependency to work through qrecon. scripts/check_lowest.py runs this, without pytest."""

import importlib
import json
import pkgutil
import ssl
import subprocess
import sys
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path

import numpy as np
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc
from typer.main import get_command
from typer.testing import CliRunner

from qrecon import Client
from qrecon.cli import app
from qrecon.lab.throwaway import free_ports
from qrecon.provision import init_link
from qrecon_common.base.bits import Key
from qrecon_common.crypto.polyhash import tag
from qrecon_common.crypto.toeplitz import seed_bits, toeplitz_hash


def run(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def check_imports():
    for package in ("qrecon", "qrecon_common", "qrecon_alice", "qrecon_bob"):
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)


def check_commands():
    """Typer and Rich, and through `plan` SciPy and Matplotlib."""
    for name in get_command(app).commands:
        assert "Usage" in run(name, "--help")
    assert "Missing argument" in run("init", status=2)
    assert "No such option" in run("init", "--wrong", status=2)
    run("plan", "--km", 25, "--detections", 1_000_000, "--plot", "plan.png")
    assert Path("plan.png").read_bytes().startswith(b"\x89PNG")


def check_kernels():
    """Numba and NumPy, on the two hashes, which call LLVM directly."""
    rng = np.random.default_rng(1)
    bits, other = rng.integers(0, 2, (2, 512), dtype=np.uint8)
    tags = [tag(Key.from_bits(each), 12345) for each in (bits, other, bits)]
    assert tags[0] == tags[2] != tags[1]
    seed = Key.from_bits(rng.integers(0, 2, seed_bits(512, 64), dtype=np.uint8))
    hashes = [toeplitz_hash(Key.from_bits(each), seed, 64).to_bits() for each in (bits, other, bits ^ other)]
    assert hashes[0].any() and np.array_equal(hashes[0] ^ hashes[1], hashes[2])


def check_node(folder, ports):
    """gRPC, protobuf, cryptography, Prometheus, Starlette and uvicorn. None waits for the node's kernels."""
    with Client(folder, connect_seconds=120) as client:
        assert not client.status()["peer_connected"] and client.ledger() == []
        health = health_pb2_grpc.HealthStub(client._channel).Check(health_pb2.HealthCheckRequest())
        assert health.status == health.SERVING
        asking = iter([reflection_pb2.ServerReflectionRequest(list_services="")])
        (listed,) = reflection_pb2_grpc.ServerReflectionStub(client._channel).ServerReflectionInfo(asking)
        assert "qrecon.v1.LocalService" in str(listed)
    metrics = HTTPConnection("127.0.0.1", ports[2], timeout=60)
    metrics.request("GET", "/metrics")
    assert b"qrecon_pool_keys" in metrics.getresponse().read()
    context = ssl.create_default_context(cafile=folder / "tls/ca.pem")
    context.load_cert_chain(folder / "tls/app.pem", folder / "tls/app.key")
    delivery = HTTPSConnection("127.0.0.1", ports[3], context=context, timeout=60)
    delivery.request("GET", "/api/v1/keys/bob-app/status")
    assert json.load(delivery.getresponse())["stored_key_count"] == 0


def main():
    check_imports()
    check_commands()
    check_kernels()
    ports = free_ports(8)
    folder, _ = init_link(Path("link"), ports=ports, pool_keys=2000, delivery=True)
    run("renew", folder)
    command = [sys.executable, "-m", "qrecon", "alice", folder, "--until-stdin-closes"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as node:
        try:
            check_node(folder, ports)
        finally:
            node.kill()


if __name__ == "__main__":
    main()
