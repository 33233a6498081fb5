"""Nodes that run out of threads, lose one, or will not stop."""

import json
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import grpc
import pytest

from harness.nodes import NodePair, eventually
from harness.released import call_delivery
from qrecon import Amplification, LimitError, NotFoundError
from qrecon.lab.simulation import simulate_keys
from qrecon.lab.throwaway import free_ports
from qrecon_alice.node.service import AliceNode
from qrecon_common.service.runtime import node as node_module
from qrecon_common.v1 import local_pb2 as api

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it sets another process's limits")
GIB = 1 << 30
SUPERVISED = """
import sys, threading
from qrecon_common.config.settings import LogConfig
from qrecon_common.service.runtime import logs, supervision

class Node:
    def __init__(self):
        print("up", flush=True)
        if sys.argv[1] == "dies":
            threading.Thread(target=lambda: 1 / 0, name="engine").start()

    def stop(self):
        threading.Event().wait()

logs.configure("alice", LogConfig())
supervision.STOP_SECONDS = 0.2
supervision.run(Node, until_stdin_closes=False)
"""


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    settings = {"auth": {"refill_keys": 0}}
    with NodePair(
        tmp_path_factory.mktemp("link"), ports=free_ports(10), delivery=True, settings=settings
    ) as pair:
        for node in pair.start().nodes:
            node.threads_at_rest = thread_count(node)
        yield pair


def thread_count(node):
    return len(list(Path(f"/proc/{node.process.pid}/task").iterdir()))


def get(listen, path):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{listen}{path}") as reply:
        return reply.read().decode()


def verdict(node):
    return json.loads(get(node.config.page.listen, "/api/status"))["verdict"]


@contextmanager
def address_space_left(node, size):
    """As `ulimit -v` does, but counted from what the node has now, which depends on the machine's cores."""
    # Threads that an earlier test left idle would give their space back later.
    eventually(lambda: thread_count(node) < node.threads_at_rest + 5, 20)
    pid = node.process.pid
    used = int(Path(f"/proc/{pid}/statm").read_text().split()[0]) * resource.getpagesize()
    before = resource.prlimit(pid, resource.RLIMIT_AS)
    resource.prlimit(pid, resource.RLIMIT_AS, (used + size, before[1]))
    try:
        yield
    finally:
        with suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_AS, before)


def wait_many(node, key_id, count):
    calls = [node.client._stub.Watch(api.WatchRequest(key_id=key_id), timeout=60) for _ in range(count)]
    assert all(next(call).status.state == api.KEY_STATE_WAITING for call in calls)
    return calls


def outcome(call):
    try:
        return list(call)[-1].status.state
    except grpc.RpcError as failure:
        return failure.code()


def test_with_no_new_thread_at_all_every_listener_and_the_workers_go_on(pair):
    terms = Amplification(min_entropy_bits=300_000)
    with ExitStack() as limits:
        for node in pair.nodes:
            limits.enter_context(address_space_left(node, GIB // 10))
        pair.submit("secret", simulate_keys(400_000, 0.02, seed=1), amplification=terms)
        for node in pair.nodes:
            eventually(lambda node=node: node.client.status("secret")["state"] == "acknowledged")
            assert "qrecon_peer_connected 1.0" in get(node.config.metrics.listen, "/metrics")
        (issued,) = call_delivery(pair.alice, "enc_keys").json()["keys"]
        assert call_delivery(pair.bob, "dec_keys", key_ID=issued["key_ID"]).json()["keys"] == [issued]
        # More requests than the page has places for connections.
        assert all(get(pair.bob.config.page.listen, "/icon.svg") for _ in range(70))
        assert pair.bob.stop(signal.SIGTERM) == 0
        pair.bob.start()
        eventually(lambda: "Alice says: the node cannot start" in pair.bob.client.status()["peer_detail"], 20)
    eventually(lambda: pair.bob.client.status()["peer_connected"])


@pytest.mark.parametrize(
    ("left", "count", "cause"),
    [(GIB // 2, 200, "cannot start another thread"), (64 * GIB, 300, "256 long calls")],
    ids=["out of memory", "at the limit"],
)
def test_waiting_calls_are_refused_and_crowd_out_nothing(pair, left, count, cause):
    node, keys = pair.alice, simulate_keys(5000, 0.02, seed=count)
    node.client.submit(lonely := f"lonely {count}", simulate_keys(1000, 0, seed=count + 1)[0])
    with address_space_left(node, left):
        calls = wait_many(node, lonely, count)
        eventually(lambda: cause in " ".join(node.client.status()["warnings"]))
        assert node.client.status(lonely)["state"] == "waiting"
        with pytest.raises(LimitError, match=cause):
            node.client.wait(lonely, timeout=5)
        assert (found := verdict(node))["level"] == "bad" and cause in found["reason"]
        pair.submit(count, keys)
        eventually(lambda: node.client.status(count)["state"] == "done")
        pair.assert_reconciled(count, keys)
        node.client.cancel(lonely)
        assert set(map(outcome, calls)) == {api.KEY_STATE_CANCELLED, grpc.StatusCode.RESOURCE_EXHAUSTED}
        node.client.submit(lonely, simulate_keys(1000, 0, seed=count + 2)[0])
        (call,) = wait_many(node, lonely, 1)
        node.client.cancel(lonely)
        assert outcome(call) == api.KEY_STATE_CANCELLED


def test_a_node_that_is_refused_threads_or_stuck_says_so_and_still_stops(tmp_path, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(AliceNode, "compile_kernels", lambda _: None)
    with NodePair(tmp_path, ports=free_ports(10)) as pair:
        alice, go_on = pair.alice, threading.Event()
        node = AliceNode(alice.config)
        try:
            eventually(lambda: not alice.client.status()["warming_up"])
            with monkeypatch.context() as patch:
                patch.setattr(node_module, "_STUCK_SECONDS", 0.3)
                node.loop._events.put(go_on.wait)
                time.sleep(0.4)
                assert "stuck in one step" in verdict(alice)["reason"]
                assert "stuck in one step" in " ".join(alice.client.status()["warnings"])
            go_on.set()
            alice.client.status()
            monkeypatch.setattr(threading.Thread, "start", refuse)
            assert "Bob is not connected" in verdict(alice)["reason"]
            with pytest.raises(NotFoundError):
                alice.client.acknowledge("nowhere")
        finally:
            go_on.set()
            node.stop()
        with pytest.raises(OSError):
            verdict(alice)


@pytest.mark.parametrize(
    ("fault", "reason"), [("dies", "thread 'engine' failed (ZeroDivisionError)"), ("hangs", "did not stop")]
)
def test_a_dead_thread_or_a_stop_that_hangs_ends_the_process_with_an_error(fault, reason):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SUPERVISED, fault], **pipes) as process:
        try:
            assert process.stdout.readline() == "up\n"
            if fault == "hangs":
                process.terminate()
            log = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert process.returncode == 1 and reason in json.loads(log)["reason"]
