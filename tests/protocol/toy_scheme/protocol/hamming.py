"""A toy scheme that corrects one error in each frame, with the syndrome of a Hamming code."""

import numpy as np

from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Rule
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.schemes.base import BaseScheme
from qrecon_common.protocol.schemes.frames import KeyFrame

FRAME_BITS, SYNDROME_BYTES = 1024, 2


def syndrome(key):
    """The XOR of the positions of the ones, counted from 1."""
    return int(np.bitwise_xor.reduce(np.flatnonzero(key.to_bits()) + 1))


class Scheme(BaseScheme):
    least_frame_bits = skip_unit = FRAME_BITS

    @staticmethod
    def chosen_by(options):
        return options.scheme == "hamming"

    def new_frame(self, offset):
        return KeyFrame(offset=offset)

    def _may_open(self, frame, opening):
        """The next bits of the key."""
        frame.bits = min(FRAME_BITS, self.cutter.remaining_bits)

    def _open_leak(self, frame, opening):
        return Charge(syndromes=8 * SYNDROME_BYTES, requests=1)

    def _got_syndrome(self, frame, opening, syndromes):
        require(len(syndromes) == SYNDROME_BYTES, "syndromes have the wrong length")

    RULES = (Rule("new", "open", "syndromes", ("decoding",), _may_open, _open_leak, _got_syndrome),)

    def describe(self, report):
        report.scheme = "hamming"
