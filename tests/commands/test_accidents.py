"""`folder` and `fetch --out` neither lose a key nor pass an old one off as new."""

import itertools
import json
import os
import pty
import sys

import numpy as np
import pytest

from harness.nodes import NodePair, eventually, run_cli
from qrecon.cli.keys import fetch
from qrecon.folder_mode.inbox import Watcher
from qrecon.formats.keys import FORMATS, read_key, write_key
from qrecon.formats.keys.overwriting import holds_other_data
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base import files
from qrecon_common.base.errors import ConflictError, NotFoundError, QreconError, StateError, UnavailableError

SEEDS = itertools.count()


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with NodePair(tmp_path_factory.mktemp("link")) as pair:
        yield pair.start()


def new_keys():
    return simulate_keys(4000, 0.02, seed=next(SEEDS))


class Block:
    """One name in the inbox of a watcher on Bob's side."""

    def __init__(self, pair, root):
        self.pair, self.name, self.keys = pair, f"block-{next(SEEDS)}.bin", new_keys()
        self.released = self.keys[0].packed.tobytes()
        self.inbox, self.outbox = root / "in", root / "out"
        self.inbox.mkdir()
        self.outbox.mkdir()
        self.input, self.reads = self.inbox / self.name, 0
        write_key(self.input, self.keys[1])
        self.restart()

    def restart(self, **options):
        folders = {"inbox": self.inbox, "outbox": self.outbox, "out_format": "packed"}
        client = self.pair.bob.client
        self.watcher = Watcher(client=client, read=self.read, options=options, settle_seconds=0, **folders)

    def read(self, path):
        self.reads += 1
        return read_key(path)

    def drain(self):
        events = []
        eventually(lambda: events.extend(self.watcher.poll()) or self.watcher.idle)
        return events

    def finish(self):
        self.pair.alice.client.submit(self.name, self.keys[0])
        return self.drain()

    def out(self, suffix):
        return self.outbox / f"{self.name}.{suffix}"

    def suffixes(self):
        return sorted(path.suffix[1:] for path in self.outbox.iterdir())

    def drop_stamp(self):
        """Leave the report as the first release wrote it."""
        self.out("json").write_text(json.dumps(self.pair.bob.client.report(self.name), indent=2) + "\n")

    def assert_refused(self, events):
        (failure,) = [event for event in events if event.failed]
        assert f"{self.name}.old1" in failure.message
        assert self.out("error").read_text() == f"{failure.message}\n"
        assert not self.out("key").exists()
        assert self.out("old1").read_bytes() == self.released


@pytest.fixture
def block(pair, tmp_path):
    return Block(pair, tmp_path)


@pytest.mark.parametrize(
    "case", ["running", "restarted", "unstamped", "same times", "no report", "unreadable"]
)
def test_new_data_under_a_finished_name_is_refused(block, case):
    block.finish()
    before = block.input.stat()
    block.input.write_bytes(b"" if case == "unreadable" else new_keys()[1].packed.tobytes())
    if case == "same times":
        os.utime(block.input, ns=(before.st_atime_ns, before.st_mtime_ns))
    if case == "unstamped":
        block.drop_stamp()
    if case == "no report":
        block.out("json").unlink()
    if case != "running":
        block.restart()
    block.assert_refused(block.drain())
    assert block.drain() == []


def test_once_fails_for_as_long_as_the_new_data_is_there(pair, block):
    block.finish()
    write_key(block.input, new_keys()[1])
    block.assert_refused(block.drain())
    finished = run_cli("folder", pair.bob.folder, block.inbox, block.outbox, "--once", "--settle", 0)
    assert finished.returncode == 1
    assert f"{block.name}: new data under a finished name" in finished.stderr
    write_key(block.input, block.keys[1])
    assert block.drain() == []
    assert block.suffixes() == ["json", "old1"]


def test_the_same_data_again_is_silent_and_read_once_for_each_change(pair, block):
    block.restart(profile="fast")
    block.finish()
    report, ledger = block.out("json").stat().st_mtime_ns, pair.bob.client.ledger()
    block.restart(profile="efficient")
    assert (block.drain(), block.reads) == ([], 1)
    write_key(block.input, block.keys[1])
    assert (block.drain(), block.drain(), block.reads) == ([], [], 2)
    assert (block.out("json").stat().st_mtime_ns, pair.bob.client.ledger()) == (report, ledger)
    block.drop_stamp()
    block.restart()
    assert (block.drain(), block.suffixes()) == ([], ["json", "key"])


@pytest.mark.parametrize("same", [True, False])
def test_a_file_rewritten_while_its_key_is_in_flight(pair, block, same):
    list(block.watcher.poll())
    with block.input.open("wb") as file:
        pair.alice.client.submit(block.name, block.keys[0])
        pair.bob.client.wait(block.name)
        if sys.platform == "linux":
            assert (list(block.watcher.poll()), block.suffixes()) == ([], [])
        file.write((block.keys if same else new_keys())[1].packed.tobytes())
    events = block.drain()
    if same:
        assert not any(event.failed for event in events)
        assert block.out("key").read_bytes() == block.released
    else:
        block.assert_refused(events)
    assert block.drain() == []


@pytest.mark.parametrize("stamped", [True, False])
def test_a_name_whose_key_disclosed_nothing_takes_new_data(pair, block, stamped):
    list(block.watcher.poll())
    pair.bob.client.cancel(block.name)
    assert block.drain()[0].failed
    if not stamped:
        block.drop_stamp()
    block.restart()
    assert list(block.watcher.poll()) == []
    block.keys = new_keys()
    eventually(lambda: write_key(block.input, block.keys[1]) and list(block.watcher.poll()))
    assert block.suffixes() == []
    assert not any(event.failed for event in block.finish())
    assert block.out("key").read_bytes() == block.keys[0].packed.tobytes()


def test_a_finished_file_is_not_reconciled_again_by_a_node_that_never_had_it(pair, block):
    block.out("key").write_bytes(block.released)
    block.out("json").write_text('{"leaked_bits": 900}')
    assert (block.drain(), block.suffixes()) == ([], ["json", "key"])
    os.utime(block.out("json"), (0, 0))
    block.restart()
    block.assert_refused(block.drain())
    with pytest.raises(NotFoundError):
        pair.bob.client.status(block.name)


@pytest.mark.parametrize("released", [True, False])
def test_a_key_left_in_the_outbox_is_neither_overwritten_nor_left_by_a_new_report(pair, block, released):
    block.out("old1").write_bytes(b"oldest")
    block.out("key").write_bytes(b"older")
    list(block.watcher.poll())
    if not released:
        pair.bob.client.cancel(block.name)
    events = block.finish() if released else block.drain()
    assert events[0].warning and "old2" in events[0].message
    assert (block.out("old1").read_bytes(), block.out("old2").read_bytes()) == (b"oldest", b"older")
    assert block.out("key").exists() == released


@pytest.fixture
def done(pair, tmp_path):
    """A released key's ID and bytes, and a file that holds another key."""
    key_id, keys, out = f"fetched-{next(SEEDS)}", new_keys(), tmp_path / "key.bin"
    pair.submit(key_id, keys)
    pair.bob.client.wait(key_id)
    write_key(out, new_keys()[0])
    return key_id, keys[0].packed.tobytes(), out


def test_no_clobber_keeps_both_keys(pair, done):
    key_id, _, out = done
    other = out.read_bytes()
    refused = run_cli("fetch", pair.bob.folder, "--id", key_id, "--out", out, "--no-clobber", "--acknowledge")
    assert refused.returncode == 1 and "holds another key" in refused.stderr
    assert (out.read_bytes(), pair.bob.client.status(key_id)["state"]) == (other, "done")


def test_a_script_is_warned_of_another_key_and_not_of_the_same(pair, done, capsys):
    key_id, key, out = done
    fetch(pair.bob.folder, key_id, out)
    assert "held another key" in capsys.readouterr().err
    assert out.read_bytes() == key
    fetch(pair.bob.folder, key_id, out, no_clobber=True)
    assert "Warning" not in capsys.readouterr().err


@pytest.mark.parametrize("answer", [b"y\n", b"\n", b"\x04"])
def test_a_person_is_asked(pair, done, answer, monkeypatch, capsys):
    key_id, key, out = done
    other, (keyboard, terminal) = out.read_bytes(), pty.openpty()
    with open(keyboard, "wb", buffering=0) as typed, open(terminal) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        typed.write(answer)
        if answer == b"y\n":
            fetch(pair.bob.folder, key_id, out, acknowledge=True)
        else:
            with pytest.raises(ConflictError):
                fetch(pair.bob.folder, key_id, out, acknowledge=True)
    assert "Replace it? [y/N]" in capsys.readouterr().err
    expected = (key, "acknowledged") if answer == b"y\n" else (other, "done")
    assert (out.read_bytes(), pair.bob.client.status(key_id)["state"]) == expected


def test_a_key_that_was_not_released_warns_of_the_old_file(pair, tmp_path, capsys):
    pair.bob.client.submit("dropped", new_keys()[1])
    pair.bob.client.cancel("dropped")
    write_key(tmp_path / "key.bin", new_keys()[0])
    with pytest.raises(StateError):
        fetch(pair.bob.folder, "dropped", tmp_path / "key.bin")
    assert "does not hold this key" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("format", "bit_order"), [*((each, None) for each in FORMATS), ("packed", "msb32le"), ("hex", "lsb")]
)
def test_a_key_is_recognised_in_every_form(tmp_path, format, bit_order):
    path, form = tmp_path / "key", {"format": format, "bit_order": bit_order}
    key, other = simulate_keys(1001, 0.01, seed=1)
    path.touch()
    assert not holds_other_data(path, key, **form)
    write_key(path, key, **form)
    assert not holds_other_data(path, key, **form)
    assert holds_other_data(path, other, **form)
    assert holds_other_data(path, key.from_bits(key.to_bits()[:960]), **form)


def test_a_result_that_is_open_on_windows_is_written_once_it_is_closed(pair, tmp_path, monkeypatch):
    block, replace = Block(pair, tmp_path), os.replace

    def replace_unless_key(source, target):
        if target.suffix == ".key":
            raise PermissionError
        replace(source, target)

    pair.alice.client.submit(block.name, block.keys[0])
    with monkeypatch.context() as patch:
        patch.setattr(files, "WINDOWS", True)
        patch.setattr(files, "restrict_on_windows", lambda path: None)
        patch.setattr(os, "replace", replace_unless_key)
        list(block.watcher.poll())
        pair.bob.client.wait(block.name)
        with pytest.raises(UnavailableError, match="is open in another program"):
            list(block.watcher.poll())
    block.drain()
    assert (block.outbox / f"{block.name}.key").read_bytes() == block.released


def test_an_integer_key_id_is_its_text(pair):
    keys = new_keys()
    pair.alice.client.submit(np.int64(17), keys[0])
    pair.bob.client.submit("17", keys[1])
    assert pair.assert_reconciled(17, keys)["key_id"] == "17"
    with pytest.raises(QreconError, match=r"^retry_of names '17'"):
        pair.bob.client.submit(18, new_keys()[1], retry_of=17)


def test_a_file_that_never_pairs_is_explained_once(block, monkeypatch):
    monkeypatch.setattr("qrecon.folder_mode.inbox._PAIRING_SECONDS", 0)
    (block.inbox / "z.txt").touch()
    events = [event for _ in range(4) for event in block.watcher.poll()]
    (stall,) = [event for event in events if event.warning]
    assert f"must also be called {block.name}" in stall.message
    assert [event.message for event in events if event.failed] == ["it is empty"]
    block.finish()
