"""Finding the key among a table's columns, and reading that column as bits."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from qrecon.formats.keys.formats import Found, check_length, collect
from qrecon.formats.keys.spelling import BASIS_NAME, as_token, bit_values, describe_token, is_number
from qrecon.formats.tables.cells import Value, distinct, spread, value_of
from qrecon.formats.tables.labels import NOT_A_BIT, bit_value, is_label
from qrecon.formats.tables.table import Cells, Request, Table, matches
from qrecon.formats.tables.values import Codebook
from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError

# Looking for the only column of bits costs one read of each column's start.
_MOST_EXAMINED = 64
# A row or a cell of so many bits could be a whole key.
_KEY_BITS = 256
_RUN = re.compile(f"[01]{{{_KEY_BITS},}}")
_NOT_KEY = re.compile(r"bas[ie]|intens|decoy|click|valid|flag|mask|match|error")
_USUAL: dict[Value, int] = {0: 0, 1: 1, "false": 0, "true": 1}


@dataclass(frozen=True, kw_only=True)
class KeyColumn:
    """What the user said about the key's place in a table: --column and --values."""

    column: str | None
    values: dict[Value, Value]

    @property
    def is_given(self) -> bool:
        return self.column is not None or bool(self.values)

    def request(self) -> Request:
        name = self.column if self.column and not self.column.isdecimal() else ""
        return Request(
            names=[name] if name else [],
            is_header=(lambda cells: bool(matches(cells, name))) if name else None,
            is_data=_is_data,
            mapped=self.values,
        )

    def read(self, table: Table) -> Found:
        position, width = self._choose(table), len(table.names)
        if any(bit_value(cell.encode()) != NOT_A_BIT for row in table.above for cell in row[position:][:1]):
            raise InputError("a line above the header may hold a bit; remove it, or start it with #")
        check_length(table.lengths[position] if table.lengths else 0)
        key = collect(self._bits(table, position))
        if key.length == 1 and not table.lengths:
            raise InputError("the table has only one row; if the key runs along it, leave out --column")
        if key.length < _KEY_BITS <= width and not table.lengths:
            raise InputError(
                f"the table has only {key.length} rows; if the key runs along one, save that row alone"
            )
        name = f" ({table.label(position)})" if position in table.shown else ""
        form = f"column {position + 1}{name} of {table.form}" if name or width > 1 else table.form
        form += ", the only one that holds bits" if self.column is None and width > 1 else ""
        headless, again = not (table.lengths or any(table.names)), partial(self._bits, table, position)
        return Found(key=key, format="csv", form=form, headless=headless, again=again)

    def _choose(self, table: Table) -> int:
        found = list(range(len(table.names))) if self.column is None else table.find(self.column)
        if len(found) == 1:
            if self.column is None and BASIS_NAME.fullmatch(table.names[0]):
                raise InputError(
                    f"it holds only {table.names[0]!r}, which seems not to be key; if it is, give --column 1"
                )
            return found[0]
        # --column may name a whole matrix, of which one column holds bits.
        if (self.column is None or table.paths) and (only := self._only_bits(table, found)) is not None:
            return only
        if self.column is None and any(map(_RUN.fullmatch, table.first_row)) and not table.shown:
            raise InputError("its rows hold long runs of bits among other cells; save the key's run alone")
        problem = (
            f"this is a table of {len(found)} columns" if self.column is None else table.why_not(self.column)
        )
        bare = self.column is None and not (table.shown or table.lengths)
        whole = " (if every value is key, give --format text or hex)" if bare else ""
        raise InputError(f"{problem}; say which holds the key with --column: {table.choices()}{whole}")

    def _only_bits(self, table: Table, positions: Sequence[int]) -> int | None:
        """The one column that can be the key, judging by the first rows and by the names.

        A column of which a quarter is bits counts, so that a damaged key does not lose to a sound basis.
        """
        likely = {}
        for at in positions if len(positions) <= _MOST_EXAMINED else ():
            with suppress(InputError, StopIteration):
                cells = next(table.batches([at], skip_empty=True, ragged=True)).columns[0]
                bits = self._decoder()(cells)
                enough = bool(table.lengths) or bits.size > len(positions)
                if enough and 4 * np.count_nonzero(bits != NOT_A_BIT) > max(bits.size, 8):
                    likely[at] = 0 in bits and 1 in bits
        if list(likely.values()) != [True]:
            return None
        names = {at: table.names[at].lower() for at in positions}
        (only,) = likely
        return (
            None if _NOT_KEY.search(names.pop(only)) or {"bit", "bits", "key"} & set(names.values()) else only
        )

    def _decoder(self) -> Callable[[Cells], Bytes]:
        """A function that gives 0, 1 or NOT_A_BIT for each cell of one column."""
        codebook = Codebook("bit", _USUAL, self.values, pair=(0, 1))

        def mapped(cells: Cells) -> Bytes:
            spellings, which = distinct(cells)
            codes = [min(codebook.code(value_of(each)), NOT_A_BIT) for each in spellings]
            return np.array(codes, dtype=np.uint8).take(which)

        return mapped if self.values else bit_values

    def _bits(self, table: Table, position: int) -> Iterator[Bytes]:
        decode, done = self._decoder(), 0
        batches = table.batches([position], skip_empty=True, ragged=True)
        # In text with no header, strings on several lines may be different things, such as bits and bases.
        for batch in spread(batches) if table.lengths or table.names[position] else batches:
            bits = decode(cells := batch.columns[0])
            if bits.max(initial=0) == NOT_A_BIT:
                row = int(bits.argmax())
                if batch.lines is not None:
                    place, advice = f"line {batch.lines[row]:,}", "mend it, or check --column"
                elif cells.dtype.kind in "SU":
                    place, advice = (
                        f"element {done + row:,} of the array",
                        "if the text is hex, save it alone in a file",
                    )
                else:
                    place = f"element {done + row:,} of the array"
                    advice = (
                        "if it holds packed bytes, save it with tofile() or unpack it with numpy.unpackbits"
                    )
                raise InputError(
                    f"{place}: expected 0 or 1 in column {table.label(position)} but found "
                    f"{describe_token(as_token(cells[row]))}; {advice}. Other spellings need --values, as "
                    f"in bit:H=0,bit:V=1"
                )
            done += bits.size
            yield bits


def _is_data(line: bytes, cells: list[str]) -> bool:
    """Anything but plain words is data, since a damaged row that passed for a title would be dropped."""
    tokens = [cell.encode() for cell in cells]
    return not is_label(line.lstrip(b'"\t;,| ')) or any(
        is_number(each) or bit_value(each) != NOT_A_BIT for each in tokens
    )
