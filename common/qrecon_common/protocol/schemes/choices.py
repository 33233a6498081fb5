"""What the stage's own requests are charged, in bits.

Bob's choice of a request depends on the keys, so it is charged its length in a prefix-free code. In each
state of a frame, a scheme's requests must fit into the share of the code that these leave: 15/16 in "new",
7/16 in "decoding" and 3/4 in "mismatched". Batches add a quarter to the share of a scheme's Open.
tests/protocol/test_kraft.py adds up the shares.
"""

#: Bob's choice among the four reasons to discard a frame.
_REASON_BITS = 2
SKIP_BITS = 4 + _REASON_BITS
#: The most frames that one Open or one Verify may serve.
MAX_BATCH_FRAMES = 64
#: What an Open for a batch costs beyond that of its first frame: 2 bits to choose a batch, 6 for its size.
BATCH_BITS = 2 + 6
#: A frame's choice to share the next frame's hash. These choices spell out which frames a Verify covers.
SHARED_HASH_BITS = 4


def verify_bits(profile: str) -> int:
    """`lean` asks for parities in many small steps, so it leaves those more of the code."""
    return 3 if profile == "lean" else 2


def abandon_bits(profile: str) -> int:
    return (4 if profile == "lean" else 2) + _REASON_BITS
