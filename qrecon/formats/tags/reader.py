"""Opening a recording: telling its form, and turning its channels into detectors."""

import glob
import io
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from qrecon.formats.arriving import ONLY_WHOLE, Arriving, ArrivingText, require_plain
from qrecon.formats.tables.arrays import memory_table, numpy_form
from qrecon.formats.tables.cells import whole_numbers
from qrecon.formats.tables.content import Content, name_of, naming, open_content
from qrecon.formats.tables.delimited import text_table
from qrecon.formats.tables.table import Table
from qrecon.formats.tables.text import CHUNK_BYTES, TextStream, is_text
from qrecon.formats.tags import binary, text
from qrecon.formats.tags.binary import FORMS, Decoder, Form
from qrecon.formats.tags.tagger import DETECTORS, FORMATS, Tagger, as_tagger, check_reading
from qrecon.formats.tags.times import RawTags, in_order, merged, picoseconds
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import Tags

_Batch = TypeVar("_Batch")
#: The form of input that is still arriving is told from so many bytes.
_HEAD_BYTES = 1 << 14
#: Among so many tags, each of the four detectors has one.
_TAGS_FOR_ALL_CHANNELS = 1 << 16
_HEADERLESS = ("a1", "a1-legacy", "tdc1", "qutools-raw", "swabian")
_CHANNEL_IN_NAME = re.compile(r"(?i)(?:\b|_)c(?:h|han|hannel)?[ _-]?([0-9]{1,4})(?:\.[a-z]\w*)*$")


@dataclass(frozen=True, kw_only=True)
class _File(Generic[_Batch]):
    name: str = ""
    #: The form, for a person.
    description: str
    warnings: tuple[str, ...] = ()
    _read: Callable[[], Iterator[_Batch]]

    def batches(self) -> Iterator[_Batch]:
        """The tags from the start, sorted, in batches that are never empty. Raises InputError at a fault."""
        return self._read()


RawFile = _File[RawTags]


@dataclass(frozen=True, kw_only=True)
class TagFile(_File[Tags]):
    tagger: Tagger


def read_raw(
    source: Any,
    format: str | None = None,
    tick_seconds: float | None = None,
    columns: Mapping[str, str | int] | str | None = None,
    *,
    restarts: bool = False,
) -> RawFile:
    """Open a file, "-", a folder or a glob with a file for each channel, or a table in memory.

    Input that is `Arriving` can be read only once. With `restarts`, the time may jump back between batches.
    """
    tick_seconds, wanted = check_reading(format, tick_seconds, columns)
    tick = picoseconds(tick_seconds) if tick_seconds else None
    if isinstance(source, Arriving):
        with naming(name := name_of(source.path)):
            source.await_head(lambda head: len(head) >= _HEAD_BYTES)
            return _named(name, _from_file(str(source.path), format, tick, wanted, source), restarts=True)
    if not isinstance(source, str | os.PathLike):
        with naming("the tags"):
            return _named(
                "the tags", _from_table(memory_table(source), tick, wanted), restarts, restarts=restarts
            )
    with naming(name := name_of(path := os.fspath(source))):
        files = _channel_files(path, format)
        if not files:
            return _named(name, _from_file(path, format, tick, wanted), restarts=restarts)
    parts = []
    for channel, each in files.items():
        with naming(each):
            parts.append(_named(each, _from_channel_file(each, channel, tick), may_be_empty=True))
    return _File(
        name=name,
        description="ID Quantique, a file for each channel",
        warnings=tuple(warning for part in parts for warning in part.warnings),
        _read=lambda: _not_empty(name, merged(part.batches() for part in parts)),
    )


def read_tags(source: Any, tagger: Any, *, stream: bool = False) -> TagFile:
    """Open what `read_raw` does, as the tags of the four detectors. `tagger` is what `as_tagger` takes.

    A stated channel with no tag is refused after the last batch, since only then is that known.
    A `stream` may have no last batch, so it is refused after many tags; and its tagger may restart.
    """
    if isinstance(source, TagFile):
        return source
    tagger = as_tagger(tagger)
    raw = read_raw(source, tagger.format, tagger.tick_seconds, tagger.columns, restarts=stream)
    stated = tagger.delay_seconds or {}
    delays = np.array([round(picoseconds(stated.get(name, 0))) for name in DETECTORS])

    def delayed() -> Iterator[RawTags]:
        missing, seen, total = dict(tagger.channels), set[int](), 0
        for tags in raw.batches():
            if missing:
                seen.update(np.unique(tags.channels).tolist())
                missing = {name: channel for name, channel in missing.items() if channel not in seen}
                if stream and missing and (total := total + len(tags)) > _TAGS_FOR_ALL_CHANNELS:
                    break
            codes = np.full(len(tags), -1, np.int32)
            for code, channel in enumerate(tagger.channels.values()):
                codes += (tags.channels == channel) * np.int32(code + 1)
            tags = RawTags(tags.times - delays.take(codes), codes)
            yield tags if codes.min() >= 0 else tags[np.flatnonzero(codes >= 0)]
        if missing and (not stream or total > _TAGS_FOR_ALL_CHANNELS):
            lacking = " or ".join(f"{channel} ({name})" for name, channel in missing.items())
            raise InputError(
                f"{raw.name}: it has no tag on channel {lacking}, only on "
                f"{', '.join(map(str, sorted(seen)[:32]))}; correct channels in tagger.toml, "
                "or check the cables"
            )

    def read() -> Iterator[Tags]:
        for tags in in_order(delayed(), slack=int(np.ptp(delays)), restarts=stream):
            yield Tags(times=tags.times, detectors=tags.channels.astype(np.uint8))

    return TagFile(
        name=raw.name, description=raw.description, warnings=raw.warnings, _read=read, tagger=tagger
    )


def _named(name: str, found: RawFile, may_be_empty: bool = False, *, restarts: bool = False) -> RawFile:
    def read() -> Iterator[RawTags]:
        with naming(name):
            yield from in_order(found.batches(), restarts=restarts)

    warnings = tuple(f"{name}: {warning}" for warning in found.warnings)
    return replace(
        found, name=name, warnings=warnings, _read=read if may_be_empty else lambda: _not_empty(name, read())
    )


def _not_empty(name: str, batches: Iterator[RawTags]) -> Iterator[RawTags]:
    if not (first := next(batches, None)):
        raise InputError(f"{name}: it holds no tags")
    yield first
    yield from batches


def _from_file(
    path: str,
    format: str | None,
    tick: Fraction | None,
    columns: dict[str, str],
    live: Arriving | None = None,
) -> RawFile:
    """With `live`, the form is told from its head, and the rest is read as it arrives."""
    if live:
        require_plain(live.head)
    content = Content(open=partial(io.BytesIO, live.head)) if live else open_content(path).decompressed()
    if path.lower().endswith(".ttbin"):
        raise InputError(
            "Swabian's .ttbin has no public specification; read it with the vendor's FileReader, and save "
            "getTimestamps() and getChannels() with numpy.savez as time_ps and channel"
        )
    if not (head := content.head()):
        raise InputError("it is empty")
    if format == "ptu" or (not format and head.startswith(binary.PTU_MAGIC)):
        with content.open() as file:
            form, stated = binary.ptu_form(file)
        found = _from_records(content, form, tick, live=live)
        if not live and content.size() < form.header_bytes + 4 * stated:
            return replace(found, warnings=(*found.warnings, "it has fewer records than its header states"))
        return found
    first_lines: Callable[[], TextStream] = (
        partial(ArrivingText, live) if live else partial(TextStream, content.open)
    )
    names: tuple[str, ...] = ()
    if format:
        names = (format,) if format in FORMS else ()
    elif head.startswith(binary.QUTOOLS_MAGIC):
        names = ("qutools-binary", "qutools-compressed")
    elif not (numpy_form(head) or content.container()):
        if not is_text(head):
            names = _HEADERLESS
        elif hexadecimal := text.hex_form(first_lines()):
            names = (hexadecimal,)
    if not names:
        if format == "qutools-text":
            tick, columns = tick or Fraction(1), {"time": "1", "channel": "2"} | columns
        request = text.request_for(columns)
        if live:
            if numpy_form(head):
                raise InputError(ONLY_WHOLE)
            found = _from_table(text_table(rows := ArrivingText(live), request), tick, columns)
            rows.go_on()
            return found
        return _from_table(content.converted(request.names).table(request), tick, columns)
    if digits := text.HEX_DIGITS.get(names[0], 0):
        head = next(text.hex_words(first_lines(), digits), b"")
    evidence = {name: FORMS[name].evidence(head) for name in names}
    best = [name for name in names if evidence[name] == max(evidence.values())]
    if not format and (len(best) > 1 or not evidence[best[0]]):
        choices = ", ".join(best if evidence[best[0]] else FORMATS)
        raise InputError(f"its content does not tell which form it has; state format as one of {choices}")
    found = _from_records(content, FORMS[best[0]], tick, digits, live)
    if not evidence[best[0]]:
        return replace(found, warnings=(*found.warnings, f"it does not look like {format}; check format"))
    return found


def _from_records(
    content: Content, form: Form, tick: Fraction | None, digits: int = 0, live: Arriving | None = None
) -> RawFile:
    """Binary records, or lines of so many hex `digits`."""
    warnings = []
    if not form.fixed:
        form = replace(form, tick=tick or form.tick)
        form = replace(form, description=f"{form.description}, in ticks of {float(form.tick):g} ps")
    elif tick:
        warnings.append(f"tick_seconds has no effect, because {form.description} has its own unit")
    if not (digits or live) and (content.size() - form.header_bytes) % np.dtype(form.record).itemsize:
        warnings.append("its last record is cut short, and is left out")

    def chunks() -> Iterator[bytes]:
        if digits:
            lines = ArrivingText(live) if live else TextStream(content.open)
            if isinstance(lines, ArrivingText):
                lines.go_on()
            yield from text.hex_words(lines, digits)
        elif live:
            yield from live.chunks(form.header_bytes)
        else:
            with content.open() as file:
                file.seek(form.header_bytes)
                yield from iter(partial(file.read, CHUNK_BYTES), b"")

    def read() -> Iterator[RawTags]:
        decoder = Decoder(form)
        yield from map(decoder.feed, chunks())
        if digits and decoder.rest:
            raise InputError("its lines do not make pairs, as those of a0 do; one is missing")

    return _File(description=form.description, warnings=tuple(warnings), _read=read)


def _from_table(table: Table, tick: Fraction | None, columns: dict[str, str]) -> RawFile:
    positions = text.find_columns(table, columns)
    tick = text.find_tick(table.names[positions[0]], tick)
    time, channel = map(table.label, positions)
    description = f"{table.form}, with times in column {time} ({float(tick):g} ps) and channels in {channel}"
    return _File(description=description, _read=partial(text.table_tags, table, positions, tick))


def _channel_files(path: str, format: str | None) -> dict[int, str]:
    """Each channel's file, if `path` stands for such files."""
    if os.path.isdir(path):
        paths = [str(each) for each in Path(path).iterdir() if _CHANNEL_IN_NAME.search(each.name)]
    elif not os.path.exists(path) and re.search(r"[*?[]", path):
        paths = glob.glob(path)
    elif format == "idq" or (not format and re.match(r"timestamps_C[0-9]", Path(path).name)):
        paths = [path]
    else:
        return {}
    matches = {each: _CHANNEL_IN_NAME.search(Path(each).name) for each in sorted(paths)}
    files = {int(match[1]): each for each, match in matches.items() if match}
    if not paths or len(files) < len(paths) or format not in (None, "idq"):
        raise InputError(
            "expected one file for each channel, named like timestamps_C1.bin, as ID Quantique's are; give "
            "a folder or a pattern that holds one such recording, or else the name of one file"
        )
    return files


def _from_channel_file(path: str, channel: int, tick: Fraction | None) -> RawFile:
    content = open_content(path).decompressed()
    head = content.head()
    if head and (is_text(head) or numpy_form(head)):
        table = content.table(text.request_for({"time": "1", "channel": "2"}))
        if numpy_form(head) or table.names[0]:
            tick = text.find_tick(table.names[0], tick)

        def read() -> Iterator[RawTags]:
            state = Decoder(binary.IDQ)
            for batch in table.batches([1], skip_empty=True) if len(table.names) > 1 else ():
                binary.check_reference(whole_numbers(batch.columns[0]), state)
                state.records += len(batch.columns[0])
            return text.table_tags(table, [0], tick or Fraction(1))

        found = _File(description=table.form, _read=read)
    else:
        # Times alone ascend. With a reference index after each, every other word steps back.
        steps = np.diff(np.frombuffer(head, "<i8", len(head) // 8))
        indexed = 4 * np.count_nonzero(steps < 0) > steps.size
        found = _from_records(content, binary.IDQ_INDEXED if indexed else binary.IDQ, tick)
    return replace(found, _read=lambda: (replace(t, channels=t.channels + channel) for t in found.batches()))
