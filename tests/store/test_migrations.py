"""The release's stores reach today's format whole, however the migration is cut short."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from itertools import count

import pytest

from harness.released import unpack_folders
from qrecon_common.store.database import Database
from qrecon_common.store.older.migrations import LAYOUT


def content(path):
    with closing(sqlite3.connect(path)) as file:
        assert file.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return file.execute("PRAGMA user_version").fetchone()[0], list(file.iterdump())


def migrate(path, role, fatal_write):
    writes, begin = count(1), Database._begin

    def begin_or_die(database):
        # With so small a cache, pages reach the log before the commit, as those of a large store would.
        database.rows("PRAGMA cache_size = 1")
        if next(writes) == fatal_write:
            os.kill(os.getpid(), signal.SIGKILL)
        begin(database)

    Database._begin = begin_or_die
    Database(path, role, LAYOUT).close()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="a new interpreter for each write would take minutes")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("role", ["alice", "bob"])
def test_a_kill_at_any_write_leaves_the_old_format_and_the_next_start_finishes(tmp_path, role):
    def copy(name):
        return shutil.copytree(tmp_path / role, tmp_path / name) / "store.sqlite3"

    with unpack_folders(tmp_path):
        old = content(copy("old"))
        Database(path := copy("new"), role, LAYOUT).close()
        new = content(path)
        assert (old[0], new[0]) == (1, len(LAYOUT.migrations))
        for write in count(1, 3):
            path = copy(str(write))
            child = multiprocessing.get_context("fork").Process(target=migrate, args=(path, role, write))
            child.start()
            child.join()
            if child.exitcode == 0:
                break
            assert child.exitcode == -signal.SIGKILL
            assert content(shutil.copytree(path.parent, tmp_path / f"{write}-seen") / path.name) == old
            Database(path, role, LAYOUT).close()
            assert content(path) == new
    assert write > 40
