"""One side of a testbed: give a running node its sifted key, and save the reconciled key.

Usage, on each side: python client.py NODE_DIR KEY_ID SIFTED.npy RECONCILED.npy
"""

import os
import sys

import numpy as np

from qrecon import Client

if len(sys.argv) != 5:
    sys.exit(__doc__)
node_dir, key_id, sifted, reconciled = sys.argv[1:]
os.umask(0o077)

with Client(node_dir) as client:
    client.submit(key_id, np.load(sifted))
    result = client.fetch(key_id)  # waits for the other side's key
    np.save(reconciled, result.key)
    client.acknowledge(key_id)  # erases the node's copy

print(f"{result.bits:,} bits verified, {result.report['leaked_bits']:,} leaked")
