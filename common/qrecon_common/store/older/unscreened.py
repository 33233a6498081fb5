"""Blocks that a node with store format 1 took in. It neither screened them nor kept their fingerprints."""

from qrecon_common.protocol.storage import Kind
from qrecon_common.security.screening import randomness
from qrecon_common.store import Store, StoredBlock, reuse


def catch_up(store: Store, block: StoredBlock) -> None:
    """Fingerprint and screen such a block. Raises InputError if it must not be amplified."""
    whole, terms = [(0, block.key_bits)], block.parsed_options().amplification
    reuse.remember_held(store, block, Kind.SIFTED, whole)
    if terms and not block.ended and not store.pool.has_spent(block.number):
        randomness.screen(store.pieces.verified_key(block.number, Kind.SIFTED, block.key_bits, whole), terms)
