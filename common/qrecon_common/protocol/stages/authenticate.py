"""Wegman-Carter authentication of the whole transcript, with one-time Poly1305 keys from the pool.

The MAC runs over the transcript itself: a digest of it would be only computationally secure.
"""

import struct
from functools import partial

from cryptography.hazmat.primitives.poly1305 import Poly1305

from qrecon_common.protocol.effects import QUICK_BITS, Compute, Move
from qrecon_common.protocol.ledger import Charge
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.older import version_1
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.storage import Exchange, Place, Storage
from qrecon_common.v1 import peer_pb2 as wire

_TAG_BYTES = 16
_EXCHANGES_AT_ONCE, _BYTES_AT_ONCE = 256, 1 << 23


class Table(Stage):
    #: Bob's last request, once he has made it.
    last: wire.Commit | wire.Close | None = None

    def _may_commit(self, _: Frame, commit: wire.Commit) -> None:
        """There is a key to release, and both ledgers give it the same length."""
        given = self.given
        require(not given.ends_unauthenticated and len(commit.mac) == _TAG_BYTES, "Commit is not due")
        require(commit.corrected_errors <= given.verified_bits, "Commit counts more errors than bits")
        agreed = (commit.leaked_bits, commit.amplified_bits) == (given.final_leak, given.amplified_bits)
        require(agreed, "the two accounts of the key differ")
        self.last = commit

    def _may_close(self, _: Frame, close: wire.Close) -> None:
        """From version 2: there is nothing to release, or the errors contradict the stated sample."""
        withheld = "screening" in self.terms.start.features and self.given.is_withheld(close.corrected_errors)
        require(self.given.ends_unauthenticated or withheld, "Close is not due")
        require(close.corrected_errors <= self.given.verified_bits, "Close counts more errors than bits")
        self.last = close

    def _leak(self, *_: object) -> Charge:
        return self.given.error_count

    def _got_tag(self, _: Frame, __: wire.Commit, tag: bytes) -> None:
        require(len(tag) == _TAG_BYTES, "Commit got no authentication tag")

    RULES = (
        Rule("new", "commit", "mac", ("authenticated",), _may_commit, _leak, _got_tag),
        Rule("new", "close", "noted", ("closed",), _may_close, _leak),
    )

    def tags(
        self, storage: Storage, session: bytes, commit: wire.Commit, *, at_once: bool = False
    ) -> Move[list[bytes]]:
        """Bob's tag and Alice's, on Commit's numbers and on every exchange before it."""
        secret = storage.mac_keys.find(self.terms.start.segment).secret
        macs, start = [Poly1305(secret[:32]), Poly1305(secret[32:])], Place(0, 0, 0)
        for mac in macs:
            mac.update(
                session
                + struct.pack("<3Q", commit.corrected_errors, commit.leaked_bits, commit.amplified_bits)
            )
        while page := [
            each
            for each in storage.read_transcript(start, _EXCHANGES_AT_ONCE, _BYTES_AT_ONCE)
            if each.place < self.place(0, 0)
        ]:
            yield Compute(
                partial(_absorb, macs, page), quick=at_once or self.given.key_bits < 16 * QUICK_BITS
            )
            start = page[-1].place._replace(step=page[-1].place.step + 1)
        return [mac.finalize() for mac in macs]


def _absorb(macs: list[Poly1305], exchanges: list[Exchange]) -> None:
    for place, request, reply, _ in exchanges:
        numbers = *version_1.numbers_under_mac(place), len(request), len(reply or b"")
        data = struct.pack(f"<{len(numbers)}I", *numbers) + request + (reply or b"")
        for mac in macs:
            mac.update(data)
