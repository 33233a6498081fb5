"""Decoding a frame with a rate-adaptive set, on 32-lane vectors."""
