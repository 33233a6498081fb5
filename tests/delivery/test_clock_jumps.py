"""Waiting keys and stored key expire by the time that has passed, whatever the machine's date does."""

import random
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from harness.machine import Machine
from harness.table import Table
from qrecon.lab.simulation import simulate_keys
from qrecon_common.engine.engine import Engine
from qrecon_common.service.api.status import node_status
from qrecon_common.service.delivery.key_store import KeyStore

HOUR, DAY = 3600, 86_400


class Node:
    """Bob with a waiting key and a block of four keys' stock, each of which lasts a day."""

    def __init__(self, folder, machine):
        self.path, self.machine, self.seat = folder / "vault", machine, Table().bob
        self.key_store = None
        self.start()
        self.seat.submit("key", simulate_keys(512, 0, 1)[1])
        self.key_store.deposit(bytes(16), random.Random(1).randbytes(16 + 4 * 32), "bob")
        self.run(1)

    def start(self):
        seat, host = self.seat, self.machine.host
        if self.key_store:
            self.key_store.close()
        self.key_store = KeyStore(self.path, "bob", host=host)
        seat.engine = Engine(seat.party_type, seat.config, seat.store, host=host)
        self.run(0)

    def run(self, seconds):
        self.machine.wait(seconds)
        self.seat.engine.work(None)
        self.seat.engine.flush()
        self.key_store.expire(DAY)

    @property
    def holds(self):
        stock = self.key_store.stock
        return self.seat.state("key"), stock.stored_bits // 256, stock.issuable_keys

    @property
    def clock_warning(self):
        status = node_status(self.seat.engine.snapshot, self.seat.config, datetime(2200, 1, 1, tzinfo=UTC))
        return "".join(warning for warning in status.warnings if "clock" in warning)


WHOLE, WITHHELD, EXPIRED = ("waiting", 4, 4), ("waiting", 4, 0), ("expired", 0, 0)


@pytest.fixture
def node(tmp_path, request):
    node = Node(tmp_path, Machine(names_its_boots=getattr(request, "param", True)))
    yield node
    node.key_store.close()


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("jumps", "words"),
    [
        ([2 * DAY], "2.0 days ahead;"),
        ([-2 * DAY], "2.0 days back;"),
        ([2 * DAY, -2 * DAY], "2.0 days ahead"),
        ([-2 * DAY, 2 * DAY], "2.0 days back"),
    ],
)
def test_a_jump_neither_hastens_nor_delays_expiry(node, jumps, words, restart):
    node.run(HOUR)
    assert not node.clock_warning
    warnings = ""
    for seconds in jumps:
        node.machine.date += seconds
        if restart:
            node.start()
        node.run(100)
        warnings += node.clock_warning
        assert node.holds == WHOLE
    assert f"clock jumped {words}" in warnings
    node.run(22 * HOUR)
    assert node.holds == WHOLE
    node.run(HOUR)
    assert node.holds == EXPIRED
    node.run(DAY)
    assert not node.clock_warning


def test_what_arrives_while_the_date_is_wrong_lasts_as_long(node):
    node.machine.date -= 2 * DAY
    node.seat.submit("late", simulate_keys(512, 0, 2)[1])
    node.key_store.deposit(b"1" * 16, bytes(48), "bob")
    node.machine.date += 2 * DAY
    node.run(23 * HOUR)
    assert (node.seat.state("late"), node.key_store.issuable_keys()) == ("waiting", 5)


@pytest.mark.parametrize("node", [True, False], indirect=True)
def test_time_counts_while_the_node_is_stopped(node):
    node.machine.wait(2 * DAY)
    node.start()
    node.run(61)
    assert node.holds == EXPIRED and not node.clock_warning


def test_time_counts_while_the_machine_sleeps(node):
    node.machine.sleep(2 * DAY)
    node.run(1)
    assert node.holds == EXPIRED and not node.clock_warning


@pytest.mark.parametrize("node", [True, False], indirect=True)
def test_a_wrong_date_at_boot_withholds_the_stock_until_it_is_set(node):
    node.machine.reboot(60)
    node.machine.date += 2 * DAY
    node.start()
    node.run(100)
    assert node.holds == WITHHELD and node.key_store.withholds()
    node.machine.date -= 2 * DAY
    node.run(1)
    assert node.holds == WHOLE and not node.key_store.withholds()


@pytest.mark.parametrize("date_is_lost", [False, True])
def test_after_days_switched_off_nothing_is_issued_that_the_other_side_has_erased(node, date_is_lost):
    node.run(12 * HOUR)
    node.machine.reboot(2 * DAY)
    # A machine with no battery for its clock starts at its last date, and then asks a time server.
    node.machine.date -= 2 * DAY * date_is_lost
    node.start()
    node.machine.date += 2 * DAY * date_is_lost
    node.run(1)
    node.key_store.deposit(b"1" * 16, bytes(48), "bob")
    node.run(11 * HOUR)
    assert node.holds == ("waiting", 5, 1)
    node.run(HOUR + 1)
    assert node.holds == ("expired", 1, 1)


def test_many_reboots_do_not_keep_a_key_for_ever(node):
    for _ in range(50):
        node.machine.reboot(1)
        node.start()
        node.run(HOUR / 2)
    assert node.holds == EXPIRED


def test_a_folder_moved_to_a_machine_with_a_long_uptime_does_not_age(node):
    node.machine.reboot(60)
    node.machine.awake = 100 * DAY
    node.start()
    node.run(100)
    assert node.holds == WHOLE


def test_a_wrong_date_at_the_upgrade_from_format_2_erases_nothing(node):
    node.key_store.close()
    with closing(sqlite3.connect(node.path)) as file:
        file.executescript(
            "DROP TABLE meta; DROP INDEX withheld_blocks; ALTER TABLE blocks DROP withheld;"
            "PRAGMA user_version = 2"
        )
    node.seat.store.database.write("DELETE FROM meta WHERE name = 'clock'")
    node.seat.store.database.commit()
    node.machine.date += 2 * DAY
    node.start()
    node.run(100)
    assert node.holds == WITHHELD
    node.machine.date -= 2 * DAY
    node.run(1)
    assert node.holds == WHOLE
    node.run(DAY)
    assert node.holds == EXPIRED
