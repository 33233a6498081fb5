"""What Bob's choices in reconciliation are charged: their lengths in a prefix-free code.

`lean` asks in many small steps, so it has a code of its own, in which the usual step takes one bit.
"""

from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.shape import columns_for
from qrecon_common.protocol.schemes.frames import gamma_bits

#: Skip and its four reasons take a sixteenth of the code at a new frame.
SKIP_BITS = 6
#: Bob's choice among the four reasons to abandon.
_REASON_BITS = 2


def probe_bits(rows: int, key_bits: int) -> int:
    """A quarter of the code at a new frame; one of eight degrees; the rows; this frame or a span ahead."""
    return 2 + 3 + gamma_bits(rows) + (key_bits > SPAN_BITS)


class Choices:
    """Two bits choose among More, Repair, Verify and Abandon. A number of rows has a fixed width."""

    verify, repair, abandon = 2, 2, 2 + _REASON_BITS

    def opening(self, bits: int, extra_rows: int) -> int:
        return 2 * columns_for(bits).bit_length()

    def more(self, bits: int, rows: int) -> int:
        return 2 + columns_for(bits).bit_length()


class LeanChoices(Choices):
    """One more row takes half of the code, and all larger steps a quarter."""

    verify, repair, abandon = 3, 4, 4 + _REASON_BITS

    def opening(self, bits: int, extra_rows: int) -> int:
        return 1 + columns_for(bits).bit_length() + gamma_bits(extra_rows + 1)

    def more(self, bits: int, rows: int) -> int:
        return 1 if rows == 1 else 2 + gamma_bits(rows - 1)
