"""Hashes, message authentication and privacy amplification.

polyhash.py verifies that two frames are equal. toeplitz.py is the hash of privacy amplification, and
convolution.py its fast kernel. mac_keys.py describes the one-time keys that authenticate a block.
"""
