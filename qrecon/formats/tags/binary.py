"""The vendors' binary records. A `Decoder` takes them in chunks of any length, from a file or a pipe."""

import struct
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from qrecon.formats.tags.times import DISORDER, RawTags, picoseconds, scaled
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND, Times

Words = NDArray[Any]
PTU_MAGIC, QUTOOLS_MAGIC = b"PQTTTR\0\0", b"\x87\xb3\x91\xfa"
_DUMMY, _FIRST_MARKER = 16, 100
# For each value of an S-Fifteen word's low 5 bits, whether each of the four detectors clicked, in 4 bytes.
_CLICKS = np.array([[low < _DUMMY and bool(low >> at & 1) for at in range(4)] for low in range(32)]).view(
    "u4"
)


class LostDataError(InputError):
    """The tagger itself says that tags are missing."""


@dataclass(frozen=True, kw_only=True)
class Form:
    description: str
    record: Any
    #: Gives times in units of `tick` picoseconds. `fixed` is false if tick_seconds may state another.
    decode: Callable[[Words, "Decoder"], RawTags]
    tick: Fraction = Fraction(1)
    fixed: bool = True
    header_bytes: int = 0
    #: To tell the form: which records look right, and the longest usual step between tags, in ps.
    sound: Callable[[Words], NDArray[np.bool_]] = lambda words: np.ones(len(words), np.bool_)
    longest_step: int = SECOND

    def evidence(self, head: bytes) -> int:
        """0 if a file cannot well start with `head`, 1 if it can, and 2 if it then has several channels."""
        decoder = Decoder(self)
        words = decoder.whole_records(head[self.header_bytes :])
        if len(words) < 2 or self.sound(words).mean() < 0.98:
            return 0
        try:
            tags = decoder.decode(words)
        except InputError as error:
            return 2 * isinstance(error, LostDataError)
        steps = np.diff(tags.times)
        if not steps.any() or ((steps >= -DISORDER) & (steps < self.longest_step)).mean() < 0.9:
            return 0
        return 1 + bool(np.ptp(tags.channels))


@dataclass(repr=False)
class Decoder:
    """All that one chunk leaves for the next. The first chunk starts after the form's header."""

    form: Form
    #: The records decoded, and the bytes of an incomplete one.
    records: int = 0
    rest: bytes = b""
    #: The ticks that wraps have added, and the counter's last value.
    wrapped: int = 0
    last: int | None = None

    def feed(self, chunk: bytes) -> RawTags:
        """The tags in picoseconds, unwrapped but not yet sorted."""
        return self.decode(self.whole_records(chunk))

    def whole_records(self, chunk: bytes) -> Words:
        chunk, record = self.rest + chunk, np.dtype(self.form.record)
        words = np.frombuffer(chunk, record, len(chunk) // record.itemsize)
        self.rest = chunk[words.nbytes :]
        return words

    def decode(self, words: Words) -> RawTags:
        tags = self.form.decode(words, self) if len(words) else RawTags()
        self.records += len(words)
        return RawTags(scaled(tags.times, self.form.tick), tags.channels.astype(np.int32, copy=False))

    def unwrap(self, ticks: Times, period: int, behind: int, ahead: int | None = None) -> Times:
        """Undo a counter's wraps. A tag may be up to `behind` ticks out of order, also across a wrap.

        A step back is a wrap unless it would then be a step of over `ahead` ticks forward.
        """
        if not ticks.size:
            return ticks
        steps = np.diff(ticks, prepend=ticks[0] if self.last is None else self.last)
        self.last = int(ticks[-1])
        over, back = steps < (-behind if ahead is None else ahead - period), steps > period - behind
        if over.any() or back.any():
            return ticks + self.add((over.astype(np.int64) - back) * period)
        return ticks + self.wrapped

    def add(self, ticks: Times) -> Times:
        """What wraps have added up to each record, given what each record adds."""
        total = ticks.cumsum() + self.wrapped
        self.wrapped = int(total[-1])
        return total


def _clicks(ticks: Times, words: Words) -> RawTags:
    """A tag for each bit of an S-Fifteen mask, and none for a dummy."""
    at = np.flatnonzero(_CLICKS.take(words.astype(np.uint8) & 31).view(np.bool_))
    return RawTags(ticks.take(at >> 2), (at.astype(np.int32) & 3) + 1)


def _has_mask(words: Words) -> NDArray[np.bool_]:
    return np.asarray(words & 31 != 0)


def _swapped(words: Words) -> Words:
    return words << 32 | words >> 32


def _a1(words: Words, state: Decoder) -> RawTags:
    tags = _clicks((words >> 10).view(np.int64), words)
    # A wrap that would leave over 18 minutes without a tag is taken for a restart.
    return replace(tags, times=state.unwrap(tags.times, 2**54, behind=2**28, ahead=2**48))


def _tdc1(words: Words, state: Decoder) -> RawTags:
    # Dummies are unwrapped too, since they show the wraps that no click does.
    return _clicks(state.unwrap((words >> 5).astype(np.int64), 2**27, behind=2**9), words)


def _qutools(words: Words, _: Decoder) -> RawTags:
    return RawTags(words["time"], words["channel"])[words["channel"] < _FIRST_MARKER]


def _compressed(words: Words, state: Decoder) -> RawTags:
    ticks = (words["high"] & 31).astype(np.int64) << 32 | words["low"]
    return RawTags(state.unwrap(ticks, 2**37, behind=2**20), words["high"] >> 5)


def _swabian(words: Words, state: Decoder) -> RawTags:
    if (lost := words["type"] != 0).any():
        raise LostDataError(
            f"the tagger flags lost data at record {state.records + int(lost.argmax()) + 1:,}; lower the "
            "count rate and record again"
        )
    return RawTags(words["time"], words["channel"])


def _idq(words: Words, state: Decoder) -> RawTags:
    if "index" in (words.dtype.names or ()):
        check_reference(words["index"], state)
    return RawTags(words["time"], np.zeros(len(words), np.int32))


def check_reference(index: Words, state: Decoder) -> None:
    """ID Quantique's times restart at each reference event, and the file does not say when that came."""
    state.last = int(index[0]) if state.last is None else state.last
    if (moved := index != state.last).any():
        raise InputError(
            f"the reference index changes at record {state.records + int(moved.argmax()) + 1:,}, where the "
            "times restart after an unknown interval; record with no reference signal"
        )


def _picoquant(kind: int, period: Fraction, step: Fraction, words: Words, state: Decoder) -> RawTags:
    """`period` is T2's tick or T3's sync period, and `step` the unit of T3's delay since the sync."""
    t3, picoharp = kind >> 8 & 255 == 3, kind & 255 == 3
    count_bits, channel_at = (16 if t3 else 28, 28) if picoharp else (10 if t3 else 25, 25)
    codes = (words >> channel_at).astype(np.int32)
    counts = (words & (1 << count_bits) - 1).astype(np.int64)
    delays = (words & (1 << channel_at) - 1) >> count_bits
    if picoharp:
        clicks, channels = codes != 15, codes
        added = (~clicks & ((delays if t3 else counts & 15) == 0)) * (2**16 if t3 else 210_698_240)
    else:
        # Code 64 is T2's sync input, which is channel 0.
        clicks, channels = codes < (64 if t3 else 65), (codes + 1) * (codes < 64)
        if kind in (0x00010204, 0x00010304):
            added = (codes == 127) * (2**10 if t3 else 33_552_000)
        else:
            added = (codes == 127) * np.maximum(counts, 1) << count_bits
    at = np.flatnonzero(clicks)
    times = scaled((counts + state.add(added)).take(at), period)
    return RawTags(times + scaled(delays.take(at).astype(np.int64), step) if t3 else times, channels.take(at))


def ptu_form(file: IO[bytes]) -> tuple[Form, int]:
    """Read a PTU header. Also gives the number of records that it states, which may be 0."""
    if not file.read(16).startswith(PTU_MAGIC):
        raise InputError("it does not start as a PTU file does; check format")
    values: dict[bytes, bytes] = {}
    while b"Header_End" not in values:
        if len(entry := file.read(48)) < 48:
            raise InputError("its PTU header is damaged or cut short; save it again")
        name, _, kind, value = struct.unpack("<32siI8s", entry)
        values[name.partition(b"\0")[0]] = value
        if kind & 0xFFFF == 0xFFFF:
            file.seek(min(int.from_bytes(value, "little"), 2**32), 1)
    kind, stated, period, step = (
        struct.unpack(code, values.get(name, bytes(8)))[0]
        for code, name in (
            ("<Q", b"TTResultFormat_TTTRRecType"),
            ("<q", b"TTResult_NumberOfRecords"),
            ("<d", b"MeasDesc_GlobalResolution"),
            ("<d", b"MeasDesc_Resolution"),
        )
    )
    mode = kind >> 8 & 255
    if mode not in (2, 3) or not 3 <= kind & 255 <= 7:
        raise InputError(
            f"its PTU record type, {kind:#010x}, is unknown; export a table of times and channels"
        )
    if not all(1e-13 <= each <= 1 for each in (period, step)[: mode - 1]):
        raise InputError("its PTU header states no usable resolution or sync period; record in T2 mode")
    decode = partial(_picoquant, kind, picoseconds(period), picoseconds(step if mode == 3 else 0))
    form = Form(description=f"PicoQuant PTU, T{mode} mode", record="<u4", decode=decode)
    return replace(form, header_bytes=file.tell()), stated


_A1 = Form(description="S-Fifteen a1", record="<u8", decode=_a1, tick=Fraction(1000, 256), sound=_has_mask)
_RAW = Form(
    description="qutools raw",
    record=[("time", "<i8"), ("channel", "<u2")],
    decode=_qutools,
    fixed=False,
    sound=lambda words: words["channel"] < 256,
)
IDQ = Form(description="ID Quantique", record=[("time", "<i8")], decode=_idq, fixed=False)
IDQ_INDEXED = replace(IDQ, record=[("time", "<i8"), ("index", "<u8")])
#: By the name that `format` takes. The text forms a0 and a2 are decoded once `text.hex_words` has made a1.
FORMS = {
    "a0": replace(_A1, description="S-Fifteen a0"),
    "a1": _A1,
    "a1-legacy": replace(
        _A1,
        description="S-Fifteen a1, high word first",
        decode=lambda words, state: _a1(_swapped(words), state),
        sound=lambda words: _has_mask(words >> 32),
    ),
    "a2": replace(_A1, description="S-Fifteen a2"),
    "tdc1": replace(
        _A1, description="S-Fifteen TDC1", record="<u4", decode=_tdc1, tick=Fraction(2000), longest_step=2**35
    ),
    "qutools-binary": replace(_RAW, description="qutools binary", header_bytes=40),
    "qutools-raw": _RAW,
    "qutools-compressed": Form(
        description="qutools compressed",
        record=[("low", "<u4"), ("high", "u1")],
        decode=_compressed,
        fixed=False,
        header_bytes=40,
        longest_step=2**34,
    ),
    "swabian": Form(
        description="Swabian dump",
        record=[("type", "u1"), ("reserved", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")],
        decode=_swabian,
        sound=lambda words: (
            (words["type"] <= 4)
            & (abs(words["channel"]) < 10_000)
            & ((words["type"] > 1) | (words["missed"] == 0))
        ),
    ),
}
