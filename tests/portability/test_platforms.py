"""What Windows, macOS and unusual file systems do differently, imitated on any system."""

import errno
import os
import re
import socket
import stat
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from qrecon import InputError, UnavailableError
from qrecon.cli import node, pool
from qrecon.lab import throwaway
from qrecon.provision import init_link
from qrecon_common import store
from qrecon_common.base import files
from qrecon_common.base.shell import command_line
from qrecon_common.transport.connections import cannot_listen

posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows does not sync folders")
USER = "S-1-5-21-7-8-9-1001"


@pytest.fixture
def windows(monkeypatch):
    """The calls of icacls: its arguments, and whether the path held anything by then."""
    calls = []

    def run_system(program, *arguments):
        if program == "whoami.exe":
            return f'"lab\\s-1-2 müller","{USER}"\r\n'.encode("cp850")
        path = Path(arguments[0])
        calls.append((path, arguments[1:], bool(os.listdir(path) if path.is_dir() else path.stat().st_size)))
        return b""

    monkeypatch.setattr(files, "WINDOWS", True)
    monkeypatch.setattr(files, "_run_system", run_system)
    monkeypatch.setattr(files, "_user", files._user.__wrapped__)
    monkeypatch.setattr(files, "_REPLACE_PAUSES", (0, 0))
    return calls


def fail_folder_syncs(monkeypatch, number):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fsync)


@posix_only
def test_a_folder_that_cannot_be_synced_takes_a_link_and_a_pool(tmp_path, monkeypatch):
    fail_folder_syncs(monkeypatch, errno.EINVAL)
    assert all((each / "config.toml").exists() for each in init_link(tmp_path / "link", pool_keys=1))
    pool.make(tmp_path / "new.pool", 1)
    assert (tmp_path / "new.pool").exists()


@posix_only
def test_a_pool_that_failed_leaves_no_secret(tmp_path, monkeypatch):
    fail_folder_syncs(monkeypatch, errno.EIO)
    with pytest.raises(InputError, match="cannot write"):
        pool.make(tmp_path / "new.pool", 1)
    assert os.listdir(tmp_path) == []


def test_macos_flushes_the_drive(tmp_path, monkeypatch):
    calls = []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, command: calls.append(command))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))
    files.write_private(tmp_path / "key", b"secret")
    assert calls == [51]


def test_windows_restricts_each_folder_and_file_before_it_holds_a_secret(tmp_path, windows):
    folders = init_link(tmp_path, pool_keys=1)
    assert not any(held for _, _, held in windows)
    only = ("/inheritance:r", "/grant:r")
    assert [path for path, given, _ in windows if given == (*only, f"*{USER}:(OI)(CI)F")] == list(folders)
    written = [each for each in tmp_path.rglob("*") if each.is_file()]
    assert sum(given == (*only, f"*{USER}:F") for _, given, _ in windows) == len(written) > 10


def test_a_volume_without_access_lists_gets_a_warning(tmp_path, windows, monkeypatch, caplog):
    def refuse(*arguments):
        raise subprocess.CalledProcessError(1, arguments)

    monkeypatch.setattr(files, "_run_system", refuse)
    files.write_private(tmp_path / "key", b"secret")
    assert "other users may read" in caplog.text


def test_windows_waits_for_an_open_file_and_then_names_it(tmp_path, windows, monkeypatch):
    path, replace, refusals = tmp_path / "key", os.replace, [2]

    def replace_unless_open(*paths):
        if refusals[0]:
            refusals[0] -= 1
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", replace_unless_open)
    files.write_private(path, b"first")
    refusals[0] = 3
    with pytest.raises(UnavailableError, match="key is open in another program"):
        files.write_private(path, b"second")
    assert os.listdir(tmp_path) == ["key"] and path.read_bytes() == b"first"


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"C:\link\alice", r"C:\link\alice"),
        (r"C:\my link\alice", r'"C:\my link\alice"'),
        ("R&D", '"R&D"'),
        ("C:\\my link\\", '"C:\\my link\\\\"'),
    ],
)
def test_commands_are_quoted_for_cmd(windows, word, quoted):
    assert command_line("qrecon", word) == f"qrecon {quoted}"


def test_init_prints_commands_for_cmd(tmp_path, windows, capsys):
    node.init(tmp_path / "my link", pool_keys=1)
    assert f'qrecon bob "{tmp_path / "my link" / "bob"}"' in capsys.readouterr().out


def test_no_thread_is_left_reading_standard_input():
    code = """
import os, threading
from qrecon_common.service.runtime.process import watch_input
watch_input(ended := threading.Event())
import numpy
print(os.read(0, 1), ended.is_set(), flush=True)
print(ended.wait(60))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as child:
        assert child.stdout.readline() == "b'' False\n"
        assert child.communicate()[0] == "True\n"


def test_throwaway_ports_are_free_and_never_ephemeral(monkeypatch):
    ports = throwaway.free_ports(50)
    assert len(set(ports)) == 50 and 1024 <= min(ports) <= max(ports) < 32768
    monkeypatch.setattr(throwaway, "_SAFE_PORTS", ports[:1])
    with socket.create_server(("127.0.0.1", ports[0])), pytest.raises(UnavailableError, match="no 1 free"):
        throwaway.free_ports(1)


def test_a_high_port_that_is_taken_gets_advice():
    assert "--base-port 20051" in str(cannot_listen("[peer] listen", "127.0.0.1:50051", "taken"))
    assert "--base-port" not in str(cannot_listen("[peer] listen", "127.0.0.1:20051", "taken"))


def test_no_query_numbers_its_placeholders():
    """Python 3.12.1 takes `?1` for a named placeholder, and warns."""
    sources = Path(store.__file__).parents[1].rglob("*.py")
    queries = {path.name: text for path in sources if "SELECT " in (text := path.read_text("utf-8"))}
    assert queries and not [name for name, text in queries.items() if re.search(r"\?\d", text)]
