"""Small simulated recordings of time tags, paired by the real engines at one table."""

from functools import cache

from harness.table import Table
from qrecon.quantum.tags import TagLink
from qrecon_common.base.tags import Tags
from qrecon_common.config.options import Options
from qrecon_common.config.timing import Timing
from qrecon_common.intake.records import RecordsUpload
from qrecon_common.intake.tags import TagsUpload


@cache
def recorded(kind="pairs", **settings):
    """The link, and the two sides' tags. A transmitter has a list of records instead."""
    small = {"seed": 1, "seconds": 0.1, "pair_hz": 2e5, "pulse_hz": 1e6, "loss_db": 0}
    link = TagLink(kind=kind, detector_efficiency=0.8, window_seconds=2e-9, **small | settings)
    hers, his = zip(*link.batches(), strict=True)
    return link, (Tags.joined(hers) if kind == "pairs" else list(hers), Tags.joined(his))


def submit(table, link, sides, key_id="key", *, source=True, **options):
    timing = Timing(
        window_seconds=link.window_seconds,
        opening_seconds=0.01,
        segment_seconds=0.02,
        pulse_hz=link.pulse_hz if link.kind == "pulses" else None,
        beacon_hz=link.beacon_hz,
        recovery_seconds=30e-9,
        delays_stated=True,
    )
    options |= {"records": True, "source": link.source(simulated=False) if source else None}
    for seat, side in zip(table.seats, sides, strict=True):
        given = seat.config, seat.party.library
        if isinstance(side, Tags):
            TagsUpload(key_id, Options(timing=timing, **options), *given).receive(seat, [side])
        else:
            RecordsUpload(key_id, Options(**options), *given, indexed=False).receive(seat, side)


def seated(link, sides, **options):
    submit(table := Table(), link, sides, **options)
    return table
