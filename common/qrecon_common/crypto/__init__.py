"""Hashes, message authentication and privacy amplification."""
