"""Bob names his detections, then his bases, and draws the sample."""

import numpy as np
from numpy.typing import NDArray

from qrecon_common.base.bits import byte_length
from qrecon_common.protocol.effects import Move, Random, Send
from qrecon_common.protocol.moves import BaseMoves
from qrecon_common.protocol.stages.sift import Table, read_pages
from qrecon_common.protocol.storage import Kind
from qrecon_common.sifting import planes
from qrecon_common.sifting.pages import HEADER
from qrecon_common.v1 import peer_pb2 as wire


class Moves(BaseMoves[Table]):
    #: His own records have passed. They are screened while the pages travel, and Sample waits for that.
    _screened = False

    def begin(self) -> Move[None]:
        yield from self._ask()
        if self.stage.new_frame().phase <= 2:
            yield from self.stage.screen_own(self.block)
            self._screened = True
            yield from self._ask()

    def _ask(self) -> Move[None]:
        stage = self.stage
        while stage.is_due(frame := stage.new_frame(), frame.phase) and (frame.phase < 2 or self._screened):
            if frame.phase == 0:
                first, _, _ = HEADER.unpack(self.storage.read_page(Kind.RECORDS, frame.page, HEADER.size))
                gaps = self.storage.read_page(Kind.GAPS, frame.page)
                request = wire.Request(detections={"first_index": first, "gaps": gaps})
                if stage.bob_marks_crosses:
                    [page] = read_pages(self.storage, range(frame.page, frame.page + 1))
                    request.detections.crosses = page.crosses.tobytes()
            elif frame.phase == 1:
                request = wire.Request(bases={"bases": (self._plane(frame.page, 1))})
            else:
                request = wire.Request(sample=(yield from self._finish()))
            yield Send(len(stage.frames) + 1, request)

    def answered(self, number: int, reply: wire.Reply) -> Move[None]:
        yield from self._ask()

    def _plane(self, page: int, plane: int) -> bytes:
        size = byte_length(self.stage.detections_in(page))
        return self.storage.read_page(Kind.RECORDS, page, HEADER.size + (plane + 1) * size)[-size:]

    def _finish(self) -> Move[wire.Sample]:
        self.stage.screen_paired(self.block)
        sample, bits, model = wire.Sample(), bytearray(), self.terms.model
        if model and (size := self.stage.sample_size()):
            key_basis = self.stage.rounds.in_basis(model.key_basis)
            ranks = yield from draw_distinct(size, planes.count(key_basis))
            sample.positions.extend(planes.positions(key_basis, ranks).tolist())
        for page in range(self.stage.pages):
            bits += self._plane(page, 0)
        yield from self.stage.keep(self.storage, np.frombuffer(bits, np.uint8), sample)
        return sample


def draw_distinct(size: int, population: int) -> Move[NDArray[np.int64]]:
    """A uniform subset of range(population), ascending. Too large or repeated draws are made again."""
    drawn = np.zeros(0, np.int64)
    while lacking := size - drawn.size:
        words = np.frombuffer((yield Random(4 * lacking)), np.uint32).astype(np.int64)
        drawn = np.union1d(drawn, words[words < 2**32 // population * population] % population)
    return drawn
