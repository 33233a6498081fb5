"""Rows that share an index are one round, as when a lab writes a row for each photon."""

from collections.abc import Iterator

import numpy as np

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError
from qrecon_common.base.records import BASIS, BIT, CROSS_CLICK, DOUBLE_CLICK, INTENSITY, NO_CLICK, Records


def merge_rounds(batches: Iterator[Records], *, promptly: bool = False) -> Iterator[Records]:
    """One row for each index. A batch waits for the next, in which its last round may go on.

    With `promptly`, only that round waits.
    """
    held = None
    for batch in batches:
        if batch.index is None:
            yield batch
            continue
        codes, index = batch.codes, batch.index
        if held is not None and held.index is not None:
            if held.index[-1] == index[0]:
                codes, index = np.r_[held.codes[-1:], codes], np.r_[held.index[-1:], index]
                held = Records(codes=held.codes[:-1], index=held.index[:-1])
            if held.codes.size:
                yield held
        if not (new := index[1:] != index[:-1]).all():
            starts = np.flatnonzero(np.r_[True, new])
            codes, index = _merge(codes, starts), index[starts]
        if promptly and codes.size > 1:
            yield Records(codes=codes[:-1], index=index[:-1])
            codes, index = codes[-1:], index[-1:]
        held = Records(codes=codes, index=index)
    if held is not None:
        yield held


def _merge(codes: Bytes, starts: np.ndarray) -> Bytes:
    """The code of each round, whose rows begin at `starts`.

    Both bits of one basis make a double click, and rows in both bases make a cross click.
    """
    clicked = codes & NO_CLICK == 0
    in_any = np.bitwise_or.reduceat(np.where(clicked, codes, np.uint8(0)), starts)
    in_all = np.bitwise_and.reduceat(np.where(clicked, codes, np.uint8(255)), starts)
    differing = in_any & ~in_all
    if (differing & 3 * INTENSITY).any():
        raise InputError(
            "rows with one index differ in intensity, so they cannot be one round; check that the "
            "index numbers the rounds"
        )
    merged = np.where(differing, in_any & ~np.uint8(BIT) | np.uint8(DOUBLE_CLICK), in_any)
    merged[(differing & BASIS | in_any & CROSS_CLICK) != 0] = CROSS_CLICK
    return np.where(np.logical_or.reduceat(clicked, starts), merged, codes[starts])
