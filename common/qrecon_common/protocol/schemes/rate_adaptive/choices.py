"""What Bob's choices in the rate-adaptive scheme are charged: their lengths in a prefix-free code, in bits.

`lean` asks in many small steps, so it has a code of its own, in which the usual step takes one bit.
"""

from qrecon_common.codes.interleave import SPAN_BITS
from qrecon_common.codes.shape import columns_for


def _gamma_bits(number: int) -> int:
    """The length of Elias's gamma code for a number from 1 up. These lengths satisfy Kraft's inequality."""
    return 2 * number.bit_length() - 1


def probe_bits(rows: int, key_bits: int) -> int:
    """A probe's charge: 2 for choosing to probe, 3 for its degree, then its row count, and 1 for its place.

    The place is the next frame or a span ahead, which is no choice in a key of one span.
    """
    return 2 + 3 + _gamma_bits(rows) + (key_bits > SPAN_BITS)


class Choices:
    """Two bits choose among More, Repair and the stage's two requests. A row count has a fixed width."""

    repair = 2

    def opening(self, bits: int, extra_rows: int) -> int:
        """For a frame of `bits` that opens with `extra_rows` beyond its first matrix."""
        return 2 * columns_for(bits).bit_length()

    def more(self, bits: int, rows: int) -> int:
        """For adding `rows` to a frame of `bits`."""
        return 2 + columns_for(bits).bit_length()


class LeanChoices(Choices):
    """Asking for one more row takes half of the code, and all larger steps share a quarter."""

    repair = 4

    def opening(self, bits: int, extra_rows: int) -> int:
        return 1 + columns_for(bits).bit_length() + _gamma_bits(extra_rows + 1)

    def more(self, bits: int, rows: int) -> int:
        return 1 if rows == 1 else 2 + _gamma_bits(rows - 1)
