"""Error correction for quantum key distribution."""
