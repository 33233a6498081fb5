"""Taking in detector records, a page at a time, and refusing those that contradict their source."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qrecon_common.base.bits import Bytes
from qrecon_common.base.errors import InputError, LimitError
from qrecon_common.base.records import (
    BASIS,
    BIT,
    CROSS_CLICK,
    DOUBLE_CLICK,
    INTENSITY,
    LEVELS,
    MAX_DETECTIONS,
    MAX_INDEX,
    MAX_ROWS,
    NO_CLICK,
    PAGE_ROWS,
    Indices,
    Records,
)
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.options import MIN_KEY_BITS, Options
from qrecon_common.config.settings import Config
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.intake.admission import Admission
from qrecon_common.protocol.storage import Kind
from qrecon_common.security.screening.contradictions import check_no_decoys, check_tally
from qrecon_common.sifting.pages import STORED_CROSS, Page
from qrecon_common.sifting.planes import count
from qrecon_common.sifting.rounds import by_setting
from qrecon_common.store import StoredBlock, reuse
from qrecon_common.v1.peer_pb2 import Extent

_PAGES_PER_COMMIT = 16
_CROSS_UNDER_ACTIVE = (
    "only a passive receiver clicks in both bases, and the bound for an active one does not hold for it. "
    "State "
    'receiver = "passive" in source.toml, with its splitter'
)
#: Disk taken for each byte of a page at worst: the page, the log, and its copy in the transcript.
_DISK_PER_BYTE = 3
#: A page, in which double clicks still have the bit 0, and a bit plane that marks those rounds.
Taken = tuple[Page, Bytes]


class RecordsUpload:
    """One side's detector records on their way into the store."""

    def __init__(
        self,
        key_id: str,
        options: Options,
        config: Config,
        library: SetLibrary,
        *,
        indexed: bool,
        marks_clicks: bool = False,
        warnings: Sequence[str] = (),
    ) -> None:
        if options.timing:
            raise InputError("records have no timing; only time tags do")
        options = replace(options, records=True, source=options.source or config.source)
        self.admission = Admission(key_id, options, library, warnings)
        self._model = options.source.model if options.source else None
        self._role, self._at_bob = config.role, config.role == "bob"
        self._sender = self._model.sends(config.role) if self._model else not self._at_bob
        self._most = min(MAX_DETECTIONS, config.limits.max_key_bits) if self._at_bob else MAX_ROWS
        self._extent = Extent(indexed=indexed, marks_clicks=marks_clicks)
        self._detected = self._doubles = self._rounds = self._next_index = 0
        self._test_key = options.test_key
        self._first_index: int | None = None
        #: The rounds so far, by basis, intensity level and bit.
        self._tally = np.zeros((2, LEVELS, 2), np.int64)

    def receive(self, loop: Loop, batches: Iterable[Records]) -> StoredBlock:
        """Check and store the `batches`, and return their block once that is durable."""
        with self.admission.undone_on_failure(loop):
            taken: list[Taken] = []
            for codes, index in _paged(map(self._detections, batches)):
                if len(taken) == _PAGES_PER_COMMIT:
                    loop.call(partial(self._put, taken))
                    taken = []
                taken.append(self._take(codes, index))
            if (rounds := int(self._tally.sum())) < MIN_KEY_BITS:
                raise InputError(
                    f"the records hold {rounds} detections, and a block needs {MIN_KEY_BITS} or more"
                )
            if self._model:
                spanned = self._extent.last_index - (self._first_index or 0) + 1
                self._model.check_span(max(self._extent.rows, spanned))
                check_tally(self._model, self._tally, sender=self._sender)
                doubts = self._model.doubt_double_clicks(
                    self._role, doubles=self._doubles, crosses=self._detected - rounds, clicks=self._detected
                )
                for doubt in doubts:
                    if not self._test_key:
                        raise InputError(doubt.text)
                    self.admission.warnings.append(doubt.text)
            self._extent.basis_rows[:] = self._tally.sum(axis=(1, 2)).tolist()
            if self._sender:
                self._extent.level_rows[:] = self._tally.sum(axis=(0, 2)).tolist()
            return loop.call(partial(self._finish, taken))

    def _detections(self, batch: Records) -> tuple[Bytes, Indices | range]:
        """A checked batch, without the rounds that had no click."""
        codes, first = batch.codes, self._extent.rows
        index = range(first, first + codes.size) if batch.index is None else batch.index
        if not codes.size:
            return codes, index
        self._extent.rows += codes.size
        if self._extent.rows > MAX_ROWS:
            raise LimitError("a block has 2^31 rows at most; split it")
        if batch.index is not None:
            ascending = np.concatenate(
                [[int(index[0]) >= self._next_index], batch.index[1:] > batch.index[:-1]]
            )
            if not ascending.all() or int(index[-1]) > MAX_INDEX:
                row = first + int((ascending & (batch.index <= MAX_INDEX)).argmin()) + 1
                raise InputError(
                    f"the index of row {row:,} is not above the one before it, or not below 2^56"
                )
            self._next_index = int(index[-1]) + 1
        if codes.max() >= LEVELS * INTENSITY:
            flags = codes & ~np.uint8(NO_CLICK - 1)
            several = flags & (flags - np.uint8(1)) != 0
            wrong = ((codes ^ flags) >= LEVELS * INTENSITY) | several | (flags > CROSS_CLICK)
            if wrong.any():
                raise InputError(f"row {first + int(wrong.argmax()) + 1:,} has a code that means nothing")
            if self._sender and self._model:
                raise InputError(
                    f"row {first + int(flags.astype(bool).argmax()) + 1:,} is marked with a kind of "
                    "click, but Alice sends and does not detect; are these Bob's records?"
                )
            codes = codes & ~((flags != 0) * np.uint8(BIT))
            if (crossed := flags == CROSS_CLICK).any():
                self._extent.marks_clicks = True
                if not self._keeps_crosses(first + int(crossed.argmax()) + 1):
                    flags[crossed] = NO_CLICK
            self._extent.has_double_clicks |= bool((flags == DOUBLE_CLICK).any())
            if (flags == NO_CLICK).any():
                self._extent.marks_clicks = True
                codes = codes[clicked := np.flatnonzero(flags != NO_CLICK)]
                index = (first + clicked).astype(np.uint64) if batch.index is None else batch.index[clicked]
        if not self._sender and self._model:
            check_no_decoys(self._model, codes)
        if self._sender:
            return codes, index
        kept = codes & np.uint8(BIT | BASIS | DOUBLE_CLICK)
        return np.where(
            codes < CROSS_CLICK, kept, STORED_CROSS
        ) if self._model and self._model.passive else kept, index

    def _keeps_crosses(self, row: int) -> bool:
        """Only a passive receiver's bound counts cross clicks. Without any bound they are no detections."""
        if self._model is None or self._model.passive:
            return self._model is not None
        if not self._test_key:
            raise InputError(f"row {row:,} is a cross click: {_CROSS_UNDER_ACTIVE}")
        warning = f"the records hold cross clicks, which were dropped: {_CROSS_UNDER_ACTIVE}"
        if warning not in self.admission.warnings:
            self.admission.warnings.append(warning)
        return False

    def _take(self, codes: Bytes, index: Indices | range) -> Taken:
        """Make a page of these rounds, and count them."""
        page, doubles = Page.of(codes, index), np.packbits(codes & DOUBLE_CLICK)
        bits, *settings = page.planes
        for (basis, level), plane in by_setting(np.packbits(codes != STORED_CROSS), *settings).items():
            # A double click is as often a 1 as a 0.
            ones = count(plane & bits) + count(plane & doubles) // 2
            self._tally[basis, level] += count(plane) - ones, ones
        self._detected, self._doubles = self._detected + codes.size, self._doubles + count(doubles)
        if self._detected > self._most:
            raise LimitError(
                f"a block has {self._most:,} detections at most, within [limits] max_key_bits; split it"
            )
        self._extent.last_index = page.last
        if self._first_index is None:
            self._first_index = page.first
        return page, doubles

    def _put(self, taken: list[Taken], party: Party[Any]) -> None:
        """Fingerprint and store pages. Double clicks get their random bits last, so a repeat hashes alike."""
        store, admission, first = party.store, self.admission, self._rounds // PAGE_ROWS
        if admission.digest is None:
            admission.begin(party, 0, 0)
        stored = [part for page, _ in taken for part in (page.to_bytes(), page.gaps)]
        self._rounds += sum(page.rounds for page, _ in taken)
        if admission.digest:
            for part in stored:
                admission.digest.update(part)
        if admission.number is None:
            return
        admission.check_room(party, self._rounds, _DISK_PER_BYTE * sum(map(len, stored)))
        bits = (page.planes[0].tobytes() for page, _ in taken)
        admission.seen.append(reuse.fingerprint(store, admission.number, bits, self._rounds, short=False))
        for number, (page, doubles) in enumerate(taken, first):
            if doubles.any():
                page.planes[0] |= doubles & np.frombuffer(party.host.random(doubles.size), np.uint8)
            store.pieces.put(admission.number, Kind.RECORDS, number, page.to_bytes())
            store.pieces.put(admission.number, Kind.GAPS, number, page.gaps)

    def _finish(self, taken: list[Taken], party: Party[Any]) -> StoredBlock:
        self._put(taken, party)
        return self.admission.finish(party, key_bits=self._rounds, extent=self._extent.SerializeToString())


def _paged(batches: Iterable[tuple[Bytes, Indices | range]]) -> Iterator[tuple[Bytes, Indices | range]]:
    """The same rounds in whole pages, and then the rest."""
    parts: list[tuple[Bytes, Indices | range]] = []
    room = PAGE_ROWS
    for codes, index in batches:
        while codes.size:
            parts.append((codes[:room], index[:room]))
            codes, index, room = codes[room:], index[room:], room - parts[-1][0].size
            if not room:
                yield _joined(parts)
                parts, room = [], PAGE_ROWS
    if parts:
        yield _joined(parts)


def _joined(parts: list[tuple[Bytes, Indices | range]]) -> tuple[Bytes, Indices | range]:
    if len(parts) == 1:
        return parts[0]
    index = [
        np.arange(each.start, each.stop, dtype=np.uint64) if isinstance(each, range) else each
        for _, each in parts
    ]
    return np.concatenate([codes for codes, _ in parts]), np.concatenate(index)
