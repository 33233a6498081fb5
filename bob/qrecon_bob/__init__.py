"""Bob: estimation, decoding, his side of the protocol, and his service."""
