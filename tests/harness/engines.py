"""The real engines on real files, joined without a network."""

import time
from contextlib import ExitStack
from unittest.mock import patch

from qrecon import Amplification
from qrecon.inprocess import join, offline_config
from qrecon.lab.simulation import simulate_keys
from qrecon_alice.node.party import AliceParty
from qrecon_bob.node.party import BobParty
from qrecon_common.config.options import Options
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.loop import Loop
from qrecon_common.intake.keys import Upload
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch

_OPTIONS = Options(qber_hint=0.01, amplification=Amplification(min_entropy_bits=3900))


def reconcile_on_disk(root, before_send):
    """Reconcile "key", with the stores in `root`/alice and `root`/bob.

    `before_send(role, envelopes)` runs on the sender's thread, just before they leave it.
    """
    pool, engines, send = new_batch(1), {}, Connection.send

    def watched_send(connection, envelopes):
        envelopes = list(envelopes)
        before_send(roles[connection], envelopes)
        send(connection, envelopes)

    with patch.object(Connection, "send", watched_send), ExitStack() as cleanup:
        for role, party_type in (("alice", AliceParty), ("bob", BobParty)):
            (root / role).mkdir()
            store = Store(root / role, role)
            cleanup.callback(store.database.close)
            store.pool.add(pool)
            store.database.commit()
            engines[role] = Loop(Engine(party_type, offline_config(role, auth={"refill_keys": 1}), store))
            engines[role].start()
            cleanup.callback(engines[role].stop)
        roles = dict(zip(join(*engines.values()), engines, strict=True))
        for engine, key in zip(engines.values(), simulate_keys(4000, 0.04, seed=1), strict=True):
            Upload("key", key.length, _OPTIONS, None).receive(engine, [key.packed.tobytes()])
        for engine in engines.values():
            while not engine.call(lambda party: party.store.blocks.require("key").ended):
                assert not any(connection.closed_because for connection in roles)
                time.sleep(0.01)
