"""Alice looks up the rounds that Bob detected, and later tells her settings in them."""

from functools import partial

import numpy as np

from qrecon_common.bits import Bytes, byte_length
from qrecon_common.protocol.effects import Compute, Kind, Move, ReadPage, WritePage
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.sift import Table
from qrecon_common.records import Indices, from_gaps
from qrecon_common.sifting.pages import HEADER, PLANES, Page, page_count, to_planes
from qrecon_common.sifting.planes import NOT_HELD
from qrecon_common.v1 import peer_pb2 as wire

#: Her pages are read so many at a time, which bounds the memory when she holds every pulse.
_PAGES_AT_ONCE = 16


class Moves(BaseMoves[Table]):
    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        page = self.stage.frames[number].page
        if request.HasField("detections"):
            return wire.Reply(held=(yield from self._pair(page, request.detections)))
        if request.HasField("bases"):
            _, bases, low, high = np.frombuffer((yield ReadPage(Kind.PAIRED, page)), np.uint8).reshape(
                PLANES, -1
            )
            return wire.Reply(
                settings={
                    "bases": bases.tobytes(),
                    "levels_low": low.tobytes(),
                    "levels_high": high.tobytes(),
                }
            )
        bits = bytearray()
        for page in range(self.stage.pages):
            bits += yield ReadPage(Kind.PAIRED, page, byte_length(self.stage.detections_in(page)))
        yield from self.stage.keep(np.frombuffer(bits, np.uint8), request.sample)
        return wire.Reply(noted=True)

    def _pair(self, page: int, detections: wire.Detections) -> Move[bytes]:
        """Store her planes for one page of Bob's detections, and return which of them she holds."""
        wanted = from_gaps(detections.first_index, detections.gaps, self.stage.detections_in(page))
        codes = np.full(wanted.size, NOT_HELD, np.uint8)
        start, end = (yield from self._page_of(int(wanted[0]))), (yield from self._page_of(int(wanted[-1])))
        numbers = range(start, min(end + 1, page_count(self.block.key_bits)))
        for first in range(0, len(numbers), _PAGES_AT_ONCE):
            pages = []
            for number in numbers[first : first + _PAGES_AT_ONCE]:
                stored, gaps = (yield ReadPage(Kind.RECORDS, number)), (yield ReadPage(Kind.GAPS, number))
                pages.append(Page.from_bytes(stored, gaps))
            yield Compute(partial(_look_up, pages, wanted, codes), self.stage.quick)
        yield WritePage(Kind.PAIRED, page, to_planes(codes).tobytes())
        return np.packbits(codes != NOT_HELD).tobytes()

    def _page_of(self, index: int) -> Move[int]:
        """The first of her pages that ends at this round or after it."""
        low, high = 0, page_count(self.block.key_bits)
        while low < high:
            _, last, _ = HEADER.unpack(
                (yield ReadPage(Kind.RECORDS, middle := (low + high) // 2, HEADER.size))
            )
            low, high = (middle + 1, high) if last < index else (low, middle)
        return low


def _look_up(pages: list[Page], wanted: Indices, codes: Bytes) -> None:
    for page in pages:
        page.look_up(wanted, codes)
