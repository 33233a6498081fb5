"""Reconcile a key, amplify it to a secret one, and account for every bit.

Client.submit takes the same `amplification` argument. docs/amplification.md gives the model's assumptions.
"""

import numpy as np

import qrecon

generator = np.random.default_rng(1)
alice = generator.integers(0, 2, 200_000, dtype=np.uint8)
bob = alice ^ (generator.random(alice.size) < 0.02)

# With a bound from your own security analysis: qrecon.Amplification(min_entropy_bits=140_000)
bound = qrecon.Amplification(model="bb84-finite", sample_bits=50_000, sample_qber=0.02)
result = qrecon.reconcile(alice, bob, amplification=bound)

account = result.report["amplification"]
for heading in ("sifted", "discarded", "leaked", "removed", "authentication", "secret"):
    print(f"{heading:>14}: {account[f'{heading}_bits']:>7,}")
print(f"Both sides hold the same {result.alice.size:,} bits: {np.array_equal(result.alice, result.bob)}")
