"""Key delivery keeps its invariants under random schedules, and they catch the bugs planted here."""

from collections import Counter

import pytest

from faults import delivery
from faults.invariants import Violation
from qrecon_common.engine.clock import Clock
from qrecon_common.service.delivery import depositor
from qrecon_common.service.delivery.depositor import Block, Depositor
from qrecon_common.service.delivery.key_store import KeyStore
from qrecon_common.store.tables.blocks import Blocks


def test_the_invariants_hold_under_random_schedules():
    totals = Counter()
    for seed in range(25):
        try:
            totals += delivery.run(seed)
        except Exception as error:
            error.add_note(f"uv run python scripts/simulate_faults.py --delivery --replay {seed}")
            raise
    assert set(totals) >= {"crash", "key store fault", "jump", "key issued", "key withdrawn"}


def deposit_a_long_secret_whole(patch):
    patch(depositor, "blocks_of", lambda session, size: [Block(session, 0, size)])


def drop_the_last_block(patch):
    cut = depositor.blocks_of
    patch(depositor, "blocks_of", lambda session, size: cut(session, size)[:-1] or cut(session, size))


def wait_behind_a_stuck_secret(patch):
    move, undelivered = Depositor.move, Blocks.undelivered

    def in_order(self, party):
        party.store.blocks.undelivered = lambda: undelivered(party.store.blocks)[:1]
        try:
            move(self, party)
        finally:
            del party.store.blocks.undelivered

    patch(Depositor, "move", in_order)


def forget_used_blocks(patch):
    deposit = KeyStore.deposit

    def again(key_store, block_id, *rest):
        key_store.withdraw(block_id)
        with key_store._transaction() as database:
            database.write("DELETE FROM deposits")
        deposit(key_store, block_id, *rest)

    patch(KeyStore, "deposit", again)


def leave_withdrawn_key_in_stock(patch):
    patch(KeyStore, "withdraw", lambda key_store, block_id: None)


def expire_by_the_date(patch):
    patch(Clock, "read", lambda clock: clock.host.time())


BUGS = {
    deposit_a_long_secret_whole: "never delivered",
    drop_the_last_block: "could never be issued",
    wait_behind_a_stuck_secret: "never delivered",
    forget_used_blocks: "issued before|twice",
    leave_withdrawn_key_in_stock: "had been withdrawn",
    expire_by_the_date: "does not have a key|could never be issued|it expired",
}


@pytest.mark.parametrize("plant", BUGS)
def test_random_schedules_find(plant, monkeypatch):
    plant(monkeypatch.setattr)
    with pytest.raises(Violation, match=BUGS[plant]):
        for seed in range(300):
            delivery.run(seed)
