"""Links with a past, and keys that do not match, for the tests and the benchmark of Bob's planning."""

import json
import re

import numpy as np

from harness.table import Table
from qrecon.lab.simulation import simulate_keys
from qrecon_common.base.bits import Key
from qrecon_common.base.entropy import binary_entropy


def _with_bobs(change):
    return lambda keys: (keys[0], Key.from_bits(change(keys[1].to_bits())))


MISMATCHES = {
    "unrelated": _with_bobs(lambda bits: np.random.default_rng(bits.sum()).permutation(bits)),
    "offset": _with_bobs(lambda bits: np.roll(bits, 1)),
    "inverted": _with_bobs(lambda bits: 1 - bits),
}


def after(rates):
    """A link whose Bob has restarted, and remembers keys of 1 Mbit with these error rates, newest first."""
    table = Table(pool_keys=2)
    table.bob.store.database.remember("link", json.dumps([[round(rate * 10**6), 10**6] for rate in rates]))
    table.bob.store.database.commit()
    table.bob.crash()
    table.reconnect()
    return table


def efficiency(reports, qber):
    """f of all the keys together. It is over the channel's rate, since a short key may have no error."""
    leaked, verified = (sum(report[name] for report in reports) for name in ("leaked_bits", "verified_bits"))
    return leaked / (verified * binary_entropy(qber))


def range_in(reason):
    """The lowest and the highest error rate that a report's reason allows, or None if it gives no rate."""
    if found := re.search(r"\(([\d.]+)% to ([\d.]+)%\)", reason):
        return float(found[1]) / 100, float(found[2]) / 100
    if found := re.search(r"at least ([\d.]+)%", reason):
        return float(found[1]) / 100, 1.0
    return None


def stated_range(bits, qber, seed, **options):
    """The low end of the range reported for a noisy key, its true rate, and the high end; or None."""
    alice = simulate_keys(bits, 0, seed)[0]
    errors = np.random.default_rng([seed, bits]).random(bits) < qber
    report = Table(pool_keys=1).reconcile((alice, Key.from_bits(alice.to_bits() ^ errors)), **options)
    found = range_in(report["reason"])
    return found and (found[0], errors.mean(), found[1])
