"""Taking in time tags, a page at a time, and refusing settings under which they could give no true secret."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qrecon_common.base.errors import InputError, LimitError
from qrecon_common.base.tags import PAGE_TAGS, SECOND, Tags
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import MIN_KEY_BITS, Options
from qrecon_common.config.settings import Config
from qrecon_common.config.timing import Timing
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.intake.admission import Admission
from qrecon_common.pairing.pages import MAX_SEGMENTS, MAX_TAGS, to_batch
from qrecon_common.protocol.storage import Kind
from qrecon_common.security.models.passive_receiver import EQUAL_TIMING
from qrecon_common.store import StoredBlock, reuse
from qrecon_common.v1.peer_pb2 import Extent

_PAGES_PER_COMMIT = 8
#: Disk taken for each byte of a page at worst: the page, the log, and the records that are made of it.
_DISK_PER_BYTE = 4
#: A stored page, its number of tags, and the strings by which its tags are recognised.
Taken = tuple[bytes, int, list[bytes]]


def check_tag_options(options: Options, role: str) -> Timing:
    """Raise InputError unless this side can pair tags under these options."""
    if (timing := options.timing) is None:
        raise InputError("time tags need the settings of a tagger.toml")
    if options.source is None:
        return timing
    model = options.source.model
    if model.sends(role):
        raise InputError(
            f"under {model.protocol}, Alice is a transmitter: give her records by pulse, with --records"
        )
    if not model.passive:
        raise InputError(
            'four detectors behind a beam splitter are a passive receiver; state receiver = "passive" '
            "in source.toml, with its splitter"
        )
    if model.prepared and (not timing.pulse_hz or timing.beacon_hz):
        raise InputError(
            f"under {model.protocol}, tagger.toml needs the transmitter's pulse_hz, and no beacon_hz"
        )
    if options.test_key:
        return timing
    if EQUAL_TIMING not in model.assume:
        raise InputError(
            "a secret from time tags rests on an assumption that no data can prove: "
            f"{model.ASSUMPTIONS[EQUAL_TIMING]}. To accept that, add {EQUAL_TIMING!r} to assume in "
            "source.toml on both sides"
        )
    if not timing.delays_stated:
        raise InputError(
            "a secret from time tags needs delay_seconds in tagger.toml. Measure each detector's delay "
            "with a local source while the channel is blocked; if they are equal, state delay_seconds "
            "= { H = 0 }"
        )
    held_off = (model.hold_off_rounds or 0) * (timing.period if model.prepared else timing.window) / SECOND
    if model.hold_off_rounds and not held_off >= (timing.recovery_seconds or np.inf):
        raise InputError(
            f"hold_off_rounds lasts {held_off:g} s, and must cover the detectors' dead time and echoes; "
            "state those as recovery_seconds in tagger.toml"
        )
    return timing


class TagsUpload:
    """One side's time tags on their way into the store."""

    def __init__(
        self, key_id: str, options: Options, config: Config, library: SetLibrary, warnings: Sequence[str] = ()
    ) -> None:
        options = replace(options, records=True, source=options.source or config.source)
        self._timing = check_tag_options(options, config.role)
        self.admission = Admission(key_id, options, library, warnings)
        self._most = min(MAX_TAGS, config.limits.max_key_bits)
        self.extent = Extent(indexed=True, marks_clicks=True)
        self._stored = 0

    def receive(self, loop: Loop, batches: Iterable[Tags]) -> StoredBlock:
        """Check and store the `batches`, and return their block once that is durable."""
        with self.admission.undone_on_failure(loop):
            taken: list[Taken] = []
            for tags in _paged(batches):
                if len(taken) == _PAGES_PER_COMMIT:
                    loop.call(partial(self._put, taken))
                    taken = []
                taken.append(self._take(tags))
            extent = self.extent
            if extent.rows < MIN_KEY_BITS:
                raise InputError(
                    f"the recording has {extent.rows} tags, and a block needs {MIN_KEY_BITS} or more"
                )
            if (length := extent.last_time - extent.first_time) <= self._timing.opening:
                raise InputError(
                    f"the recording lasts {length / SECOND:.3g} s, which is no longer than "
                    "opening_seconds; record for longer, or check tick_seconds"
                )
            return loop.call(partial(self._finish, taken))

    def _take(self, tags: Tags) -> Taken:
        extent, times = self.extent, tags.times
        if (times[1:] < times[:-1]).any() or (extent.rows and times[0] < extent.last_time):
            raise InputError("the tags' times must never fall")
        if not extent.rows:
            extent.first_time = int(times[0])
        extent.rows, extent.last_time = extent.rows + len(tags), int(times[-1])
        longest = (MAX_SEGMENTS - 1) * self._timing.segment_seconds
        if extent.rows > self._most or extent.last_time - extent.first_time > longest * SECOND:
            raise LimitError(
                f"a block has {self._most:,} tags and {longest:,.0f} s at most; give a longer recording "
                "to `qrecon stream`, which cuts it into blocks. If it is not so long, check "
                "tick_seconds"
            )
        return to_batch(tags).SerializeToString(), len(tags), list(_rhythms(tags))

    def _put(self, taken: list[Taken], party: Party[Any]) -> None:
        store, admission, first = party.store, self.admission, self._stored // PAGE_TAGS
        if admission.digest is None:
            admission.begin(party, 0, 0)
        self._stored += sum(size for _, size, _ in taken)
        if admission.digest:
            for page, _, _ in taken:
                admission.digest.update(page)
        if admission.number is None:
            return
        admission.check_room(party, self._stored, _DISK_PER_BYTE * sum(len(page) for page, _, _ in taken))
        strings = (each for _, _, rhythms in taken for each in rhythms)
        admission.seen.append(reuse.fingerprint(store, admission.number, strings, self._stored, short=False))
        for number, (page, _, _) in enumerate(taken, first):
            store.pieces.put(admission.number, Kind.TAGS, number, page)

    def _finish(self, taken: list[Taken], party: Party[Any]) -> StoredBlock:
        self._put(taken, party)
        return self.admission.finish(party, key_bits=self._stored, extent=self.extent.SerializeToString())


def _rhythms(tags: Tags) -> Iterator[bytes]:
    """For each detector, whether each interval between its tags is longer than the sixth before.

    No delay, window, unit of time or numbering of the channels changes these bits. Neighbours would not do:
    where nearly every click has an echo or two, short and long intervals take turns, and so regular a string
    has no fingerprints.
    """
    for detector in range(4):
        gaps = np.diff(tags.times.compress(tags.detectors == detector))
        yield np.packbits(gaps[6:] > gaps[:-6]).tobytes()


def _paged(batches: Iterable[Tags]) -> Iterator[Tags]:
    """The same tags in whole pages, and then the rest."""
    parts: list[Tags] = []
    room = PAGE_TAGS
    for tags in batches:
        while len(tags):
            parts.append(tags.rows(slice(room)))
            tags, room = tags.rows(slice(room, None)), room - len(parts[-1])
            if not room:
                yield Tags.joined(parts)
                parts, room = [], PAGE_TAGS
    if parts:
        yield Tags.joined(parts)
