"""A run of `qrecon stream`. One thread feeds the node, one fetches its results and one watches it.

The main thread writes each result out and acknowledges it. It never waits for the input, so it always hears
Ctrl-C and the other threads' errors.
"""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from qrecon.cli.output import note, warn
from qrecon.client import Client, Stream
from qrecon.formats.arriving import Arriving
from qrecon.formats.pieces import KeyPieces
from qrecon.formats.records import RecordFile
from qrecon.formats.tables.content import name_of, naming
from qrecon.formats.tags import TagFile
from qrecon.results import Result
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError, QreconError, StateError, UnavailableError

#: The node recognises a file by its first piece, if that has so many bits.
_RECOGNISED_BITS = 1024
_WATCH_SECONDS, _FLUSH_SECONDS = 0.5, 3.0
#: What a stream waits for is said once it has lasted for so many looks at the node.
_LASTING_LOOKS = 4
#: Ctrl-C also ends the program that fills a pipe. That must not pass for the end of the input.
_END_SECONDS = 0.1


class Run:
    def __init__(
        self, node: Path, stream: Stream, source: Arriving, position: int | None, bits: int | None
    ) -> None:
        self._node, self._stream, self._source = node, stream, source
        self._position, self._bits = position, bits
        self._events: queue.Queue[Result | Exception | None] = queue.Queue(1)
        self._opened, self._fed, self._stopped = (threading.Event() for _ in range(3))

    def results(
        self, read: Callable[[], KeyPieces | RecordFile | TagFile | None], first: int
    ) -> Iterator[Result]:
        """Feed what `read` finds, and give the results from the block `first` until the last is out."""
        for work in partial(self._feed, read), partial(self._fetch, first), self._watch:
            self._start(work)
        while (event := self._events.get()) is not None:
            if isinstance(event, Exception):
                raise event
            yield event

    def detach(self) -> None:
        """Stop without ending the input. What has been read from a pipe gets a moment to become durable."""
        self._stopped.set()
        (flushing := self._start(self._stream.flush)).join(_FLUSH_SECONDS)
        if flushing.is_alive() and not self._source.regular:
            warn("the node has not taken the last input that was read, so that is lost")
        self._stream._detach()

    def _start(self, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except Exception as error:
                if not self._stopped.is_set():
                    self._events.put(error)

        (thread := threading.Thread(target=run, daemon=True)).start()
        return thread

    def _feed(self, read: Callable[[], KeyPieces | RecordFile | TagFile | None]) -> None:
        if found := read():
            note(f"Reading {name_of(self._source.path)}: {found.description}")
            for warning in found.warnings:
                warn(warning)
        if isinstance(found, TagFile):
            self._feed_tags(found)
        else:
            self._feed_by_position(found)
        if not self._stopped.wait(0 if self._source.regular else _END_SECONDS):
            self._stream.close()
            self._opened.set()
            self._fed.set()

    def _feed_tags(self, found: TagFile) -> None:
        """All are sent, and the node skips those that it has had."""
        for tags in found.batches():
            self._stream.write(replace(found, _read=partial(iter, [tags])))
            self._opened.set()
            if self._stopped.is_set():
                return

    def _feed_by_position(self, found: KeyPieces | RecordFile | None) -> None:
        name, stream = name_of(self._source.path), self._stream
        had = stream.position
        at = start = (0 if self._source.regular else had) if self._position is None else self._position
        if found and start < had:
            note(f"The node has the stream up to position {had:,}, so the input before that is skipped.")
        for piece, size, end in self._pieces(found) if found else ():
            end = end or at + size
            # The first piece is always sent, for the node to refuse if the stream began with other input.
            if at == start or end > had:
                stream.write(piece, position=at)
            if at == start:
                stream.flush()
                self._opened.set()
            at = end
            if self._stopped.is_set():
                return
        if at < had:
            raise InputError(
                f"{name} ends at position {at:,}, but the node has the stream up to {had:,}. If this input "
                f"follows that, give --position {had}"
            )

    def _pieces(self, found: KeyPieces | RecordFile) -> Iterator[tuple[Key | RecordFile, int, int]]:
        """Each piece, its bits or rows, and the round before which it ends if it has indices, or else 0."""
        with naming(name_of(self._source.path)):
            if isinstance(found, RecordFile):
                # Not `batches`, which stops at the most rows of one block.
                for rows in found._read():
                    end = 0 if rows.index is None else int(rows.index[-1]) + 1
                    yield replace(found, _read=partial(iter, [rows])), rows.codes.size, end
                return
            held, total = list[Key](), 0
            for key in found.pieces:
                if self._bits and total + key.length > self._bits:
                    key = key.part(0, self._bits - total)
                held, total = [*held, key], total + key.length
                if key.length and (total >= _RECOGNISED_BITS or not self._source.regular):
                    key, held = Key.joined(held), []
                    yield key, key.length, 0
                if total == self._bits:
                    break
            if held and (key := Key.joined(held)).length:
                yield key, key.length, 0

    def _fetch(self, number: int) -> None:
        """Until this run has written, the node may say "finished" or "paused" of an earlier one."""
        while True:
            opened, fed = self._opened.is_set(), self._fed.is_set()
            try:
                for result in self._stream.results(first=number, acknowledge=False):
                    self._events.put(result)
                    number += 1
            except StateError:
                if opened:
                    raise
            if fed:
                return self._events.put(None)
            self._fed.wait(_WATCH_SECONDS)

    def _watch(self) -> None:
        """Say once that the node is away, and whatever else the stream keeps waiting for."""
        said, looks = "", 0
        with Client(self._node, connect_seconds=0) as client:
            while not self._stopped.wait(_WATCH_SECONDS):
                with suppress(QreconError):
                    try:
                        streams = client.status()["streams"]
                        news = "".join(
                            each["detail"] for each in streams if each["name"] == self._stream.name
                        )
                        due = _LASTING_LOOKS
                    except UnavailableError:
                        news, due = "waiting for the node, which has stopped", 1
                    said, looks = news, looks + 1 if news == said else 1
                    if news and looks == due and not self._stopped.is_set():
                        note(f"{self._stream.name}: {news}")
