"""Real node processes, which a test can stop, kill and start again."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

from qrecon import Client, UnavailableError
from qrecon.lab.throwaway import free_ports
from qrecon.provision import init_link
from qrecon_common.config.loading import load_config

QRECON = [sys.executable, "-m", "qrecon"]
_INIT_LINK = """
import json, sys
from qrecon.provision import init_link
init_link(sys.argv[1], **json.loads(sys.argv[2]))
"""


def running_from(checkout):
    """The arguments of Popen under which Python imports qrecon from another checkout."""
    if checkout is None:
        return {}
    path = os.pathsep.join(str(checkout / part) for part in ("", "common", "alice", "bob", "tests"))
    return {"cwd": checkout, "env": {**os.environ, "PYTHONPATH": path}}


def run_cli(*arguments, **options):
    """Run a command to its end. No command may ever show a traceback."""
    options = {"capture_output": True, "text": True, "timeout": 200, **options}
    finished = subprocess.run([*QRECON, *map(str, arguments)], **options)
    assert "Traceback" not in str(finished.stderr), finished.stderr
    return finished


def eventually(condition, seconds=120):
    """Wait until `condition` returns something true, and return that."""
    deadline = time.monotonic() + seconds
    while True:
        with suppress(UnavailableError):
            if result := condition():
                return result
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)


class NodeProcess:
    def __init__(self, folder, prefix=(), checkout=None):
        """`prefix` goes before the command, as `ip netns exec NAME` does."""
        self.folder, self.prefix, self.checkout = folder, list(prefix), checkout
        self.log_path = folder.with_suffix(".log")
        self.process = None
        self.client = Client(folder, connect_seconds=60)

    @property
    def config(self):
        return load_config(self.folder)

    def start(self):
        command = [*self.prefix, *QRECON, self.folder.name, str(self.folder), "--until-stdin-closes"]
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, **running_from(self.checkout)
            )
        return self

    def stop(self, how=signal.SIGKILL):
        """Returns the exit status."""
        process, self.process = self.process, None
        if process is None:
            return None
        process.send_signal(how)
        process.wait(60)
        process.stdin.close()
        return process.returncode

    def edit_config(self, old, new):
        path = self.folder / "config.toml"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def events(self):
        return [json.loads(line) for line in self.log_path.read_text().splitlines()]


class NodePair:
    """Two node folders under `root`. Nothing runs until `start`; leaving the `with` block ends all."""

    def __init__(self, root, *, pool_keys=2000, older=None, **options):
        """`older` is a role and the checkout that runs it, which then also makes both folders."""
        role, checkout = older or (None, None)
        options = {"ports": free_ports(8), "pool_keys": pool_keys, **options}
        if checkout:
            command = [sys.executable, "-c", _INIT_LINK, root, json.dumps(options)]
            subprocess.run(command, check=True, **running_from(checkout))
            folders = root / "alice", root / "bob"
        else:
            folders = init_link(root, **options)
        self.alice, self.bob = self.nodes = [
            NodeProcess(folder, checkout=checkout if folder.name == role else None) for folder in folders
        ]

    def start(self):
        for node in self.nodes:
            node.start()
        eventually(lambda: all(node.client.status()["peer_connected"] for node in self.nodes))
        return self

    def submit(self, key_id, keys, **options):
        for node, key in zip(self.nodes, keys, strict=True):
            node.client.submit(key_id, key, **options)

    def assert_reconciled(self, key_id, keys):
        """Both release Alice's key, and their ledgers agree. Returns Bob's report."""
        alice, bob = (node.client.fetch(key_id, timeout=200) for node in self.nodes)
        assert alice.packed == bob.packed == keys[0].packed.tobytes()
        assert alice.report["leakage"] == bob.report["leakage"]
        for node in self.nodes:
            assert node.client.status(key_id)["leakage"] == bob.report["leakage"]
        return bob.report

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for node in self.nodes:
            node.stop()
            node.client.close()
