"""The rows that Jobs keeps in memory are those in the file."""

import random

from qrecon_common.protocol.ledger import Charge
from qrecon_common.store import Store
from qrecon_common.store.tables import blocks as blocks


def test_cached_rows_follow_every_write_and_rollback(monkeypatch):
    monkeypatch.setattr(blocks, "_CACHED_ROWS", 4)
    store, chance, names = Store(None, "bob"), random.Random(1), "abcdef"
    table = store.blocks
    for step in range(1, 600):
        name, action = chance.choice(names), chance.randrange(6)
        if (block := table.named(name)) is None:
            table.update(table.begin_upload(step), key_id=name, state=1)
        elif action == 0:
            table.update(block.number, detail=str(step), session=step.to_bytes(2))
        elif action == 1:
            table.charge(
                block.number, block.charged, block.charged.plus(Charge(syndromes=step, verdicts=step % 2))
            )
        elif action == 2:
            table.forget(block)
        elif action == 3:
            store.rollback()
        else:
            store.database.commit()
        stored = {each.key_id: each for each in table.after(0, 100)}
        for name in chance.sample(names, 3):
            assert table.named(name) == stored.get(name)
            assert name not in stored or table.numbered(stored[name].number) == stored[name]
