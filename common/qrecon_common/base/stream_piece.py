"""A piece of a stream: its positions, and the sifted bits, detector records or time tags at them."""

import struct
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qrecon_common.base.bits import Key
from qrecon_common.base.records import PAGE_ROWS, Records, from_gaps, to_gaps
from qrecon_common.base.tags import PAGE_TAGS, TagRounds, Tags

#: A stored piece has this many bits at most, so that taking a part of one costs little.
_MOST_BITS = 1 << 20
#: Stored tags begin with their shift, the first one's time, and whether their steps are wide.
_TAGS_HEADER = struct.Struct("<qq?")


class Piece(NamedTuple):
    """Tags, and records with indices, cover all rounds from `start` to below `end`, though few have a click.

    Otherwise there is one bit or one row for each position.
    """

    start: int
    end: int
    content: Key | Records | TagRounds

    @property
    def size(self) -> int:
        """About the bytes that it takes."""
        content = self.content
        if isinstance(content, Key):
            return content.packed.size
        if isinstance(content, TagRounds):
            return 4 * len(content.tags)
        return content.codes.size * (1 if content.index is None else 4)

    def part(self, start: int, end: int) -> "Piece":
        """What it has of these positions, of which it must have one or more."""
        start, end, content = max(start, self.start), min(end, self.end), self.content
        if (start, end) == (self.start, self.end):
            return self
        if isinstance(content, Key):
            return Piece(start, end, content.part(start - self.start, end - self.start))
        if isinstance(content, TagRounds):
            return Piece(start, end, content.part(start, end))
        if content.index is None:
            return Piece(start, end, Records(codes=content.codes[start - self.start : end - self.start]))
        rows = slice(*np.searchsorted(content.index, np.array([start, end], np.uint64)))
        return Piece(start, end, Records(codes=content.codes[rows], index=content.index[rows]))

    def divided(self) -> Iterator["Piece"]:
        """The same, in pieces that fit a stored row or a message."""
        if isinstance(self.content, TagRounds):
            # Half of a batch's most tags leaves room for all those of its last round.
            tags, period, shift = self.content
            times = tags.times[PAGE_TAGS // 2 :: PAGE_TAGS // 2].tolist()
            starts = sorted({self.start, *(time // period + shift for time in times)})
        elif isinstance(self.content, Key) or self.content.index is None:
            step = _MOST_BITS if isinstance(self.content, Key) else PAGE_ROWS
            starts = [*range(self.start, self.end, step)]
        else:
            starts = [self.start, *self.content.index[PAGE_ROWS::PAGE_ROWS].tolist()]
        return map(self.part, starts, [*starts[1:], self.end])

    @classmethod
    def joined(cls, pieces: Sequence["Piece"]) -> "Piece":
        """Pieces of one kind, each of which starts where the one before it ends."""
        start, end = pieces[0].start, pieces[-1].end
        if keys := [each.content for each in pieces if isinstance(each.content, Key)]:
            return cls(start, end, Key.joined(keys))
        if rounds := [each.content for each in pieces if isinstance(each.content, TagRounds)]:
            return cls(start, end, rounds[0]._replace(tags=Tags.joined([each.tags for each in rounds])))
        records = [each.content for each in pieces if isinstance(each.content, Records)]
        indices = [each.index for each in records if each.index is not None]
        codes = np.concatenate([each.codes for each in records])
        return cls(start, end, Records(codes=codes, index=np.concatenate(indices) if indices else None))

    def to_bytes(self) -> tuple[int, bytes]:
        """The number of its bits or rows, and their stored form: the first index, the gaps, and the codes."""
        content = self.content
        if isinstance(content, Key):
            return content.length, content.packed.tobytes()
        if isinstance(content, TagRounds):
            first_time, steps, wide = content.tags.to_steps()
            return len(content.tags), _TAGS_HEADER.pack(content.shift, first_time, wide) + steps
        if content.index is None or not content.index.size:
            return content.codes.size, content.codes.tobytes()
        return content.codes.size, int(content.index[0]).to_bytes(8) + to_gaps(
            content.index
        ) + content.codes.tobytes()

    @classmethod
    def of_tags(cls, start: int, end: int, data: bytes, period: Fraction) -> "Piece":
        shift, first_time, wide = _TAGS_HEADER.unpack_from(data)
        return cls(
            start, end, TagRounds(Tags.from_steps(first_time, data[_TAGS_HEADER.size :], wide), period, shift)
        )

    @classmethod
    def from_bytes(
        cls, start: int, end: int, count: int, data: bytes, *, records: bool, indexed: bool
    ) -> "Piece":
        if not records:
            return cls(start, end, Key.from_bytes(data, count))
        codes, index = np.frombuffer(data[len(data) - count :], np.uint8), None
        if indexed:
            index = (
                from_gaps(int.from_bytes(data[:8]), data[8:-count], count)
                if count
                else np.zeros(0, np.uint64)
            )
        return cls(start, end, Records(codes=codes, index=index))
