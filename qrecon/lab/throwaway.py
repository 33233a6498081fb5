"""Two real nodes on free loopback ports, with credentials that last as long as they do."""

import random
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qrecon.client import Client
from qrecon.formats.tags import TagFile
from qrecon.provision import init_link
from qrecon.results import Record
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import UnavailableError
from qrecon_common.engine.states import KERNEL_FAILURE

if TYPE_CHECKING:
    from qrecon.formats.records import RecordFile
    from qrecon_common.codes.explicit import ExplicitSet

#: Linux lends ports from 32768 up, Windows and macOS from 49152 up, and Hyper-V reserves blocks of those.
_SAFE_PORTS = range(10_000, 30_000)
_START_SECONDS = 600
_QUIET: dict[str, Mapping[str, object]] = {
    "log": {"level": "error"},
    "auth": {"warn_keys": 0, "refill_keys": 0},
    "metrics": {"listen": ""},
}


@dataclass(frozen=True, kw_only=True)
class Link:
    alice: Client
    bob: Client
    folders: tuple[Path, Path]
    processes: tuple["subprocess.Popen[bytes]", ...]

    def run(
        self,
        key_id: str,
        keys: tuple[Key, Key] | tuple["RecordFile | TagFile", "RecordFile | TagFile"],
        progress: Callable[[Record], object] | None = None,
        **options: Any,
    ) -> Record:
        """Submit both sides' keys, records or tags, wait until both nodes are done, and return Bob's
        report."""

        def submit(client: Client, given: Any) -> Record:
            if isinstance(given, TagFile):
                return client.submit_tags(key_id, given, given.tagger, **options)
            if isinstance(given, Key):
                return client.submit(key_id, given, **options)
            return client.submit_records(key_id, given, **options)

        with ThreadPoolExecutor(1) as other:
            submitted = other.submit(submit, self.alice, keys[0])
            submit(self.bob, keys[1])
            submitted.result()
        self.bob.wait(key_id, progress=progress)
        self.alice.wait(key_id)
        return self.bob.report(key_id)


def free_ports(count: int) -> list[int]:
    """Loopback ports that are free now, and that the system will not give to an outgoing connection."""
    ports = []
    for port in random.SystemRandom().sample(_SAFE_PORTS, min(len(_SAFE_PORTS), 100 * count)):
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            ports.append(port)
        if len(ports) == count:
            return ports
    raise UnavailableError(f"found no {count} free loopback ports from {_SAFE_PORTS[0]} to {_SAFE_PORTS[-1]}")


@contextmanager
def throwaway_link(
    settings: Mapping[str, Mapping[str, object]] | None = None,
    *,
    pool_keys: int = 16,
    matrix_set: "ExplicitSet | None" = None,
    pages: bool = False,
    waiting: Callable[[str], object] = lambda _: None,
) -> Iterator[Link]:
    """Yields once both nodes are connected and compiled. Both have `matrix_set` imported.

    Until then, `waiting` is told again and again what they are doing.
    """
    with ExitStack() as cleanup:
        root = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="qrecon-")))
        folders = init_link(
            root,
            ports=free_ports(10 if pages else 8),
            pool_keys=pool_keys,
            settings={**_QUIET, **(settings or {})},
        )
        processes = []
        for folder in folders:
            if matrix_set:
                _import(matrix_set, folder)
            processes.append(_spawn(folder))
            cleanup.callback(_end, processes[-1])
        alice, bob = (cleanup.enter_context(Client(folder, connect_seconds=0)) for folder in folders)
        _await_ready((alice, bob), processes, folders, waiting)
        yield Link(alice=alice, bob=bob, folders=folders, processes=tuple(processes))


def _import(matrix_set: "ExplicitSet", folder: Path) -> None:
    from qrecon_common.codes.library import SetLibrary

    SetLibrary(folder / "matrices").add(matrix_set)


def _spawn(folder: Path) -> "subprocess.Popen[bytes]":
    # The node ends when its standard input closes, so it cannot outlive this process however that ends.
    # -P keeps a stray numpy.py or the like in the working folder off its path.
    command = [sys.executable, "-P", "-m", "qrecon", folder.name, str(folder), "--until-stdin-closes"]
    # Ctrl-C is for this process alone. Windows has no sessions, and takes this flag instead.
    flags = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)
    with folder.with_suffix(".log").open("wb") as log:
        return subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
            creationflags=flags,
        )


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    process.communicate()


def _await_ready(
    clients: tuple[Client, Client],
    processes: list["subprocess.Popen[bytes]"],
    folders: tuple[Path, Path],
    waiting: Callable[[str], object],
) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while time.monotonic() < deadline:
        for process, folder in zip(processes, folders, strict=True):
            if process.poll() is not None:
                last = folder.with_suffix(".log").read_text(errors="replace").strip().rpartition("\n")[2]
                raise UnavailableError(
                    f"{folder.name.title()}'s node did not start: {last or 'it was killed'}"
                )
        doing = {
            folder.name.title(): _doing(client, folder)
            for client, folder in zip(clients, folders, strict=True)
        }
        if set(doing.values()) == {"ready"}:
            return
        waiting(", ".join(f"{name} is {what}" for name, what in doing.items()))
        time.sleep(0.03)
    raise UnavailableError(f"the nodes were not ready after {_START_SECONDS} s")


def _doing(client: Client, folder: Path) -> str:
    try:
        status = client.status()
    except UnavailableError:
        return "starting"
    for warning in status["warnings"]:
        if warning.startswith(KERNEL_FAILURE):
            raise UnavailableError(f"{folder.name.title()}'s node did not start: {warning}")
    if status["warming_up"]:
        return "compiling" if status["compiling"] else "loading its kernels"
    return "ready" if status["peer_connected"] else "connecting"
