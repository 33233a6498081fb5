"""What the stage's own requests are charged, in bits.

Bob's choice of a request depends on the keys, so it is charged its length in a prefix-free code. In each
state of a frame, a scheme's requests must fit into the share of the code that these leave: 15/16 in "new",
1/2 in "decoding" and 3/4 in "mismatched". tests/protocol/test_kraft.py adds up the shares.
"""

#: Bob's choice among the four reasons to discard a frame.
_REASON_BITS = 2
SKIP_BITS = 4 + _REASON_BITS


def verify_bits(profile: str) -> int:
    """`lean` asks for parities in many small steps, so it leaves those more of the code."""
    return 3 if profile == "lean" else 2


def abandon_bits(profile: str) -> int:
    return (4 if profile == "lean" else 2) + _REASON_BITS
