"""Blocks are sorted by length, so that none waits for the whole of a much longer one.

Each class has its own queue and its own window of open frames at Bob. On both nodes, each class of long
blocks also has a thread for the work that takes a whole block at once, such as privacy amplification.
"""

from bisect import bisect_left

#: The longest block of each class but the last. A factor of 8 keeps the classes few, and so bounds memory.
LONGEST_BITS = (1 << 21, 1 << 24, 1 << 27)
CLASSES = range(len(LONGEST_BITS) + 1)
#: Work on a whole block of these classes would keep a worker for longer than several frames do.
LONG_CLASSES = CLASSES[2:]


def length_class(key_bits: int) -> int:
    """For records that are not sifted yet, `key_bits` is their number."""
    return bisect_left(LONGEST_BITS, key_bits)
