"""Reconcile two arrays in one process, with no nodes, as a notebook or a simulator would."""

import numpy as np

import qrecon

generator = np.random.default_rng(1)
alice = generator.integers(0, 2, 200_000, dtype=np.uint8)
bob = alice ^ (generator.random(alice.size) < 0.02)

result = qrecon.reconcile(alice, bob)

report = result.report
print(f"Errors before: {np.count_nonzero(alice != bob):,}")
print(f"Errors corrected: {report['corrected_errors']:,}")
print(f"Errors after: {np.count_nonzero(result.alice != result.bob):,}")
print(f"Bits leaked: {report['leaked_bits']:,} (f = {report['efficiency']:.3f})")
