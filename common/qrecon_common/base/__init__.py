"""Small types and helpers that every layer uses. They know nothing of the protocol.

bits.py and records.py hold the two kinds of input, a key and detector records. errors.py has every
expected failure, and naming.py words those for Python callers. The rest hide differences between operating
systems.
"""
