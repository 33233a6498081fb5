"""Alice looks up the rounds that Bob detected, and later tells her settings in them."""

from functools import partial

import numpy as np

from qrecon_common.base.bits import Bytes, byte_length
from qrecon_common.base.records import LEVELS, Indices, from_gaps
from qrecon_common.protocol.effects import Compute, Move
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.doubts import act_on
from qrecon_common.protocol.stages.sift import PAGES_AT_ONCE, PAIRED, Table, read_pages
from qrecon_common.protocol.storage import Kind
from qrecon_common.sifting.pages import HEADER, PLANES, Page, page_count, to_planes
from qrecon_common.sifting.planes import NOT_HELD, count
from qrecon_common.sifting.rounds import by_setting
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    def answer(self, number: int, request: wire.Request) -> Move[wire.Reply]:
        page = self.stage.frames[number].page
        if request.HasField("detections"):
            if page == 0:
                yield from self.stage.screen_own(self.block)
            return wire.Reply(held=(yield from self._pair(page, request.detections)))
        if request.HasField("bases"):
            return wire.Reply(settings=self._settings(page))
        self.stage.screen_paired(self.block)
        bits = bytearray()
        for page in range(self.stage.pages):
            bits += self.storage.read_page(PAIRED, page, byte_length(self.stage.detections_in(page)))
        yield from self.stage.keep(self.storage, np.frombuffer(bits, np.uint8), request.sample)
        return wire.Reply(noted=True)

    def _settings(self, page: int) -> wire.Settings:
        _, bases, low, high = np.frombuffer(self.storage.read_page(PAIRED, page), np.uint8).reshape(
            PLANES, -1
        )
        settings = wire.Settings(bases=bases.tobytes())
        if self.stage.alice_marks_crosses and (model := self.terms.model):
            # She has no intensities, and their two planes hold her cross clicks.
            settings.crosses, low, high = (low & high).tobytes(), np.zeros_like(low), np.zeros_like(high)
            settings.key_arm_rounds = self.block.extent.basis_rows[model.key_basis] if page == 0 else 0
        if page == 0:
            self._screen_pulses(bases, low, high)
        settings.levels_low, settings.levels_high = low.tobytes(), high.tobytes()
        return settings

    def _screen_pulses(self, *settings: Bytes) -> None:
        """`settings` are her planes for the first page of Bob's detections."""
        if model := self.terms.model:
            planes = by_setting(self.stage.rounds.held[: settings[0].size], *settings)
            detected = [count(planes[0, level] | planes[1, level]) for level in range(LEVELS)]
            rows, detections = self.block.extent.level_rows, self.stage.given.key_bits
            act_on(model.doubt_pulses(rows, detected, detections), self.terms, self.storage)

    def _pair(self, page: int, detections: wire.Detections) -> Move[bytes]:
        """Store her planes for one page of Bob's detections, and return which of them she holds."""
        rounds, gaps = self.stage.detections_in(page), detections.gaps
        if page < page_count(self.block.key_bits):
            first, _, held = HEADER.unpack(self.storage.read_page(Kind.RECORDS, page, HEADER.size))
            if (first, held) == (detections.first_index, rounds) and gaps == self.storage.read_page(
                Kind.GAPS, page
            ):
                # Her records were cut down to his detections already, as many testbeds do.
                self.storage.write_page(
                    PAIRED, page, self.storage.read_page(Kind.RECORDS, page)[HEADER.size :]
                )
                return np.packbits(np.ones(rounds, np.uint8)).tobytes()
        wanted = from_gaps(detections.first_index, gaps, rounds)
        codes = np.full(wanted.size, NOT_HELD, np.uint8)
        start, end = (self._page_of(int(wanted[0]))), (self._page_of(int(wanted[-1])))
        numbers = range(start, min(end + 1, page_count(self.block.key_bits)))
        for first in range(0, len(numbers), PAGES_AT_ONCE):
            pages = read_pages(self.storage, numbers[first : first + PAGES_AT_ONCE])
            yield Compute(partial(_look_up, pages, wanted, codes), self.stage.quick)
        self.storage.write_page(PAIRED, page, to_planes(codes).tobytes())
        return np.packbits(codes != NOT_HELD).tobytes()

    def _page_of(self, index: int) -> int:
        """The first of her pages that ends at this round or after it."""
        low, high = 0, page_count(self.block.key_bits)
        while low < high:
            _, last, _ = HEADER.unpack(
                self.storage.read_page(Kind.RECORDS, middle := (low + high) // 2, HEADER.size)
            )
            low, high = (middle + 1, high) if last < index else (low, middle)
        return low


def _look_up(pages: list[Page], wanted: Indices, codes: Bytes) -> None:
    for page in pages:
        page.look_up(wanted, codes)
