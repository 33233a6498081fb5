"""Cutting a stream's time tags into pieces of whole rounds, and noticing when the tagger restarts."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from qrecon_common.base.stream_piece import Piece
from qrecon_common.base.tags import SECOND, TagRounds, Tags
from qrecon_common.pairing.pages import to_batch
from qrecon_common.v1 import local_pb2 as api

#: The last tags wait for so long, since a detector's delay may put the next write's first ones before them.
_HELD_BACK = 3 * SECOND // 1000
#: A longer time without any tag, not even a dark count, is a pause of the tagger. The stream skips it.
_SILENCE = SECOND


class TagPieces:
    def __init__(self, period: Fraction) -> None:
        self._period, self._held = period, Tags.joined([])
        #: The first tag's time in the tagger's present run, and the first round that no piece has had.
        self._run, self._next_round = 0, 0

    def add(self, tags: Tags) -> Iterator[api.TagPiece]:
        """`tags` are in order. Unless the tagger has restarted, they follow those before."""
        for part in map(tags.rows, _between_silences(tags)):
            first = int(part.times[0])
            restarted = not len(self._held) or first // self._period < self._next_round
            if restarted or first > self._held.times[-1] + _SILENCE:
                yield from self.finish()
                self._run, self._next_round = first if restarted else self._run, first // self._period
            in_order = not len(self._held) or self._held.times[-1] <= first
            self._held = joined = Tags.joined([self._held, part])
            if not in_order:
                order = joined.times.argsort(kind="stable")
                self._held = Tags(times=joined.times[order], detectors=joined.detectors[order])
            yield from self._send((int(self._held.times[-1]) - _HELD_BACK) // self._period)

    def finish(self) -> Iterator[api.TagPiece]:
        if len(self._held):
            yield from self._send(int(self._held.times[-1]) // self._period + 1)

    def _send(self, end: int) -> Iterator[api.TagPiece]:
        ready = TagRounds(self._held, self._period, 0).part(self._next_round, end)
        if end <= self._next_round or not len(ready.tags):
            return
        for start, stop, content in Piece(self._next_round, end, ready).divided():
            assert isinstance(content, TagRounds)
            yield api.TagPiece(batch=to_batch(content.tags), start=start, end=stop, run=self._run)
        self._held, self._next_round = self._held.rows(slice(len(ready.tags), None)), end


def _between_silences(tags: Tags) -> Iterator[slice]:
    edges = [0, *(np.flatnonzero(np.diff(tags.times) > _SILENCE) + 1).tolist(), len(tags)]
    return map(slice, edges, edges[1:] if len(tags) else ())
