"""Detector records for the table, and sifting done the slow and obvious way."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from harness.table import Table
from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon_common.base.records import BASIS, DOUBLE_CLICK, NO_CLICK, Records
from qrecon_common.config.options import Options
from qrecon_common.intake.records import RecordsUpload

CLEAN = Fibre(km=0, detector_efficiency=1, misalignment=0.004, key_basis_probability=0.6)
MODELS = {
    "two decoys": ("decoy-bb84", 2, 100_000),
    "one decoy": ("decoy-bb84", 1, 60_000),
    "bb84": ("bb84", 2, 8000),
    "bbm92": ("bbm92", 2, 8000),
}


@cache
def simulated(model, seed=1, fibre=CLEAN, detections=None, **claims):
    """Both sides' records, and their source."""
    protocol, decoys, usual = MODELS[model]
    source = replace(default_source(fibre, protocol, decoys), epsilon=1e-3, **claims)
    block = simulate_block(fibre, source, pulses=pulses_for(fibre, source, detections or usual), seed=seed)
    sides = [list(side) for side in (block.alice(), block.bob())]
    return [
        Records(
            codes=np.concatenate([each.codes for each in side]),
            index=np.concatenate([each.index for each in side]),
        )
        for side in sides
    ], replace(block.source, simulated=False)


def rows(records, which):
    return Records(codes=records.codes[which], index=None if records.index is None else records.index[which])


def with_random_bits(records):
    """The records, after the lab has given each double click a random bit."""
    codes, drawn = (
        records.codes,
        np.random.default_rng(0).integers(2, size=records.codes.size, dtype=np.uint8),
    )
    return replace(records, codes=np.where(codes & DOUBLE_CLICK, codes & BASIS | drawn, codes))


def submit_one(seat, key_id, records, source=None, *, marks_clicks=False, **options):
    options, indexed = Options(records=True, source=source, **options), records.index is not None
    upload = RecordsUpload(
        key_id, options, seat.config, seat.party.library, indexed=indexed, marks_clicks=marks_clicks
    )
    starts = range(0, records.codes.size, 100_003)
    return upload.receive(seat, [rows(records, slice(start, start + 100_003)) for start in starts])


def submit(table, key_id, sides, source=None, **options):
    for seat, records in zip(table.seats, sides, strict=True):
        submit_one(seat, key_id, records, source, **options)
    return table


def distilled(sides, source=None, *, table=None, key_id="key", **options):
    """The table, and Bob's report."""
    table = submit(table or Table(), key_id, sides, source, **options)
    table.run()
    return table, table.agreed(key_id)


class Sifted(NamedTuple):
    """The rounds in which the bases agree."""

    #: Among Bob's detections.
    position: np.ndarray
    basis: np.ndarray
    level: np.ndarray
    alice: np.ndarray
    bob: np.ndarray


def sift(sides):
    numbers = [np.arange(each.codes.size) if each.index is None else each.index for each in sides]
    clicked = sides[1].codes & NO_CLICK == 0
    _, hers, position = np.intersect1d(numbers[0], numbers[1][clicked], return_indices=True)
    alice, bob = sides[0].codes[hers], sides[1].codes[clicked][position]
    same = (alice & 2 == bob & 2) & (alice & NO_CLICK == 0)
    alice, bob = alice[same], bob[same]
    return Sifted(position[same], alice >> 1 & 1, alice >> 2 & 3, alice & 1, bob & 1)


def bits_of(key):
    return np.unpackbits(key.packed, count=key.length)
