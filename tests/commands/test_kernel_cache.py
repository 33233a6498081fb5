"""A fault in the kernel cache costs a compilation and nothing more."""

import re
import shutil
from pathlib import Path

import numba
import pytest

from qrecon import Client, UnavailableError
from qrecon.cli import pair_run
from qrecon.lab import throwaway
from qrecon_common.engine.warming import compilations
from qrecon_common.jit import kernel


def load():
    """A kernel as a new process would have it."""

    def scale(number):
        return number * 0x1122334455

    return kernel(scale)


def was_cached():
    scale = load()
    assert scale(3) == 3 * 0x1122334455
    return bool(scale.stats.cache_hits)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not was_cached()
    assert was_cached()
    return list(tmp_path.rglob("*.nb?"))


FACTOR = (0x1122334455).to_bytes(8, "little")
DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbage": lambda content: content[::-1],
    "altered code": lambda content: content.replace(FACTOR, bytes(8)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_a_miss_and_heals(files, damage):
    for path in files:
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not was_cached()
    assert was_cached()


def test_a_file_that_cannot_be_opened_is_a_miss_and_heals(files):
    # A link to itself stops root too, as a file's mode would not.
    for path in files:
        path.unlink()
        path.symlink_to(path)
    assert not was_cached()
    assert was_cached()


def test_a_file_that_cannot_be_replaced_is_a_miss_and_leaves_no_litter(files):
    for path in files:
        path.unlink()
        path.mkdir()
    assert not was_cached()
    assert sorted(files[0].parent.iterdir()) == sorted(files)


def test_a_folder_that_goes_bad_after_import_is_a_miss(files):
    scale = load()
    shutil.rmtree(files[0].parent)
    files[0].parent.touch()
    assert scale(1) == 0x1122334455


def test_one_signature_is_never_served_for_another(files):
    load()(0.5)
    (other,) = set(files[0].parent.iterdir()) - set(files)
    shutil.copy(other, files[0])
    assert not was_cached()


def test_a_file_from_another_numba_is_a_miss(files, monkeypatch):
    monkeypatch.setattr(numba, "__version__", "0.0")
    assert not was_cached()


def test_a_node_notes_a_compilation_but_not_a_load_from_the_cache(files, monkeypatch):
    monkeypatch.setattr(compilations, "began", False)
    assert was_cached()
    assert not compilations.began
    for path in files:
        path.unlink()
    assert not was_cached()
    assert compilations.began


@pytest.mark.parametrize("compiling", [False, True])
def test_a_slow_start_speaks_of_compiling_only_if_a_node_compiles(monkeypatch, capsys, compiling):
    status = {"peer_connected": False, "warming_up": True, "compiling": compiling, "warnings": []}
    monkeypatch.setattr(Client, "status", lambda _: status)
    monkeypatch.setattr(throwaway, "_START_SECONDS", 0.2)
    monkeypatch.setattr(pair_run, "_NOTE_SECONDS", 0)
    with (
        pytest.raises(UnavailableError, match="not ready"),
        pair_run.started_link(pair_run.Terms({}, {}, None)),
    ):
        pass
    said = " ".join(capsys.readouterr().err.split())
    assert ("compil" in said, "later runs" in said, "loading" in said) == (
        compiling,
        compiling,
        not compiling,
    )


def test_only_the_jit_package_compiles():
    root = Path(__file__).parents[2]
    compiling = [
        path.relative_to(root).as_posix()
        for folder in ("alice", "bob", "common", "qrecon", "benchmarks", "examples", "scripts")
        for path in (root / folder).rglob("*.py")
        if re.search(r"\b(n?jit|cfunc|(gu)?vectorize)\(|@n?jit\b|cache=True", path.read_text())
    ]
    assert compiling == ["common/qrecon_common/jit/__init__.py"]


@pytest.mark.parametrize("role", ["alice", "bob"])
def test_throwaway_nodes_end_with_the_cause_of_a_failed_warm_up(monkeypatch, role):
    def status(client):
        failed = client._config.role == role
        warnings = ["the disk is nearly full", *["the kernels failed to load: no compiler"] * failed]
        return {"peer_connected": True, "warming_up": not failed, "compiling": False, "warnings": warnings}

    monkeypatch.setattr(Client, "status", status)
    monkeypatch.setattr(throwaway, "_START_SECONDS", 5)
    with (
        pytest.raises(UnavailableError, match=f"{role.title()}'s node .*: no compiler"),
        throwaway.throwaway_link(),
    ):
        pass
