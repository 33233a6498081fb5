"""Recognising bits that were submitted before, without keeping them.

fingerprints.py hashes some windows of each key. The store keeps those, and fingerprint_filter.py holds them
in memory. store/reuse.py decides what a match means.
"""
