"""Every form gives back the tags that were written into it, and faults are refused with their place."""

import json
import struct
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from qrecon.cli import app
from qrecon.formats.tags import as_tagger, read_raw, read_tagger, read_tags, reader
from qrecon.formats.tags.binary import FORMS, QUTOOLS_MAGIC, Decoder
from qrecon.formats.tags.times import picoseconds, scaled
from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import Tags

RANDOM = np.random.default_rng(21)
# About 0.6 s in steps of 2 ns, so that the short counters wrap.
TIMES = RANDOM.integers(1, 300_000, 2000).cumsum() * 2000
CHANNELS = RANDOM.integers(1, 5, TIMES.size)
MASKS = 1 << CHANNELS - 1
FAR = 260_182_250_071_800_103
SETTINGS = {"channels": {"H": 1, "V": 2, "D": 3, "A": 4}, "window_seconds": 1e-8}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", 1001)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="tags"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def read(source, **settings):
    batches = list(read_raw(source, **settings).batches())
    return [np.concatenate([getattr(b, name) for b in batches]).tolist() for name in ("times", "channels")]


def packed(layout, *columns):
    return np.rec.fromarrays(np.broadcast_arrays(*columns), formats=layout).tobytes()


def rows(pattern, *columns):
    return "".join(pattern.format(*row) + "\n" for row in zip(*(c.tolist() for c in columns), strict=True))


def ptu(kind, words, period=1e-12, step=4e-12, stated=0):
    def entry(name, code, value, kind=0):
        return struct.pack(f"<32siI{code}", name.encode(), -1, kind, value)

    return b"".join(
        [
            b"PQTTTR\0\0" + bytes(8),
            entry("File_Comment", "q", 8, 0x4001FFFF),
            b"comment\0",
            entry("TTResultFormat_TTTRRecType", "q", kind),
            entry("TTResult_NumberOfRecords", "q", stated),
            entry("MeasDesc_GlobalResolution", "d", period),
            entry("MeasDesc_Resolution", "d", step),
            entry("Header_End", "q", 0),
            np.array(words, "<u4").tobytes(),
        ]
    )


# S-Fifteen's counter wraps in the middle, and the bits between the time and the mask are not zero.
START = 2**54 - 512 * 10**8
WORDS = ((TIMES // 2000 * 512 + START) % 2**54).astype("u8") << 10 | (MASKS | 0x120).astype("u8")
HEADER = QUTOOLS_MAGIC + bytes(36)
WRITTEN = {
    "a1": (WORDS.tobytes(), START * 1000 // 256),
    "a1-legacy": (packed("<u4,<u4", WORDS >> 32, WORDS), START * 1000 // 256),
    "a2": (rows("{:016x}\r", WORDS), START * 1000 // 256),
    "a0": ("Run 7\n" + rows("{:08x}\n{:08X}", WORDS & 2**32 - 1, WORDS >> 32), START * 1000 // 256),
    "tdc1": (packed("<u4,", TIMES // 2000 << 5 | MASKS), 0),
    "qutools-binary": (HEADER + packed("<i8,<u2", TIMES + FAR, CHANNELS), FAR),
    "qutools-raw": (packed("<i8,<u2", TIMES + FAR, CHANNELS), FAR),
    "qutools-compressed": (HEADER + packed("<u4,u1", TIMES, TIMES >> 32 & 31 | CHANNELS << 5), 0),
    "swabian": (packed("<u4,<i4,<i8", 0, CHANNELS, TIMES), 0),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_each_form_is_told_from_its_content_and_read_exactly(form, saved):
    content, start = WRITTEN[form]
    found = read_raw(path := saved(content))
    assert found.description.startswith(FORMS[form].description) and not found.warnings
    assert read(path) == read(path, format=form) == [(TIMES + start).tolist(), CHANNELS.tolist()]


def test_a_decoder_takes_single_bytes_with_dummies_multiple_clicks_and_disorder_across_a_wrap():
    words = [(2**27 - 9, 1), (3, 0b1010), (2**27 - 2, 4), (5, 16 | 1), (2**26, 16), (1, 1)]
    decoder, content = Decoder(FORMS["tdc1"]), np.array([t << 5 | mask for t, mask in words], "<u4").tobytes()
    batches = [decoder.feed(bytes([byte])) for byte in content]
    found = [(t // 2000 - 2**27, c) for b in batches for t, c in zip(b.times, b.channels, strict=True)]
    assert found == [(-9, 1), (3, 2), (3, 4), (-2, 3), (2**27 + 1, 1)]


OVERFLOW, SYNC, MARKER = 127 << 25, 64 << 25, 66 << 25


@pytest.mark.parametrize(
    ("kind", "words", "times", "channels"),
    [
        (
            0x01010204,
            [5, OVERFLOW | 3, MARKER, SYNC | 1, OVERFLOW, 1 << 25],
            [5, 3 * 2**25 + 1, 2**27],
            [1, 0, 2],
        ),
        (0x00010204, [OVERFLOW | 3, 7], [33_552_007], [1]),
        (0x00010203, [2, 15 << 28, 15 << 28 | 1, 1 << 28 | 7], [2, 210_698_247], [0, 1]),
        (0x00010307, [OVERFLOW | 2, MARKER, 1 << 25 | 9 << 10 | 1], [2049 * 12_500 + 36], [2]),
        (0x00010304, [OVERFLOW | 2, 9 << 10], [1024 * 12_500 + 36], [1]),
        (0x00010303, [15 << 28, 15 << 28 | 1 << 16, 3 << 28 | 9 << 16 | 1], [65_537 * 12_500 + 36], [3]),
    ],
)
def test_picoquant_records(kind, words, times, channels, saved):
    assert read(saved(ptu(kind, words, 12.5e-9 if kind & 0x100 else 1e-12))) == [times, channels]


def test_scaling_keeps_every_picosecond_of_a_day():
    period, count = 1.2495520355952392e-08, 7 * 10**12
    assert (
        abs(int(scaled(np.array([count]), picoseconds(period))[0]) - count * Fraction(repr(period)) * 10**12)
        < 2
    )


@pytest.mark.parametrize(
    ("content", "settings"),
    [
        (rows("{},{}", TIMES + FAR, CHANNELS), {"format": "qutools-text"}),
        (rows("{} {}", CHANNELS, TIMES + FAR), {"tick_seconds": 1e-12}),
        ("Run 7\n\nChannel;Time (ps);x\n" + rows("{};{};0", CHANNELS, TIMES + FAR), {}),
        (
            "a,b,c\n" + rows("0,{}.0,{}", TIMES + FAR, CHANNELS),
            {"tick_seconds": 1e-12, "columns": "time=b,channel=3"},
        ),
        ("time_s;ch\n" + rows("{},{:012};{}", *divmod(TIMES + FAR, 10**12), CHANNELS), {}),
    ],
    ids=range(5),
)
def test_tables_lose_no_digit(content, settings, saved):
    assert read(saved(content), **settings) == [(TIMES + FAR).tolist(), CHANNELS.tolist()]


def test_arrays(tmp_path):
    np.savez(tmp_path / "a.npz", time_ps=TIMES, channel=CHANNELS.astype("i1"))
    np.save(tmp_path / "b.npy", [CHANNELS, TIMES / 1e12])
    expected = [TIMES.tolist(), CHANNELS.tolist()]
    assert read(tmp_path / "a.npz") == read(tmp_path / "b.npy", tick_seconds=1) == expected
    with pytest.raises(InputError, match=r"row 1: .* lost digits"):
        read({"time_s": (TIMES + FAR) / 1e12, "channel": CHANNELS})


def test_a_file_for_each_channel_is_merged(saved, tmp_path):
    one, two, three, four = (TIMES[np.equal(CHANNELS, channel)] for channel in range(1, 5))
    contents = [one.tobytes(), packed("<u8,<u8", two, 0), rows("{};1", three), rows("{}", four), b""]
    for channel, content in enumerate(contents, 1):
        saved(content, f"timestamps_C{channel}.bin")
    assert read(tmp_path) == read(tmp_path / "*.bin") == [TIMES.tolist(), CHANNELS.tolist()]
    saved(packed("<u8,<u8", two, np.arange(two.size) // 100), "timestamps_C2.bin")
    with pytest.raises(InputError, match=r"C2\.bin: the reference index changes at record 101"):
        read(tmp_path)
    saved(b"", "other_C1.bin")
    with pytest.raises(InputError, match="one file for each channel"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (packed("<u4,<i4,<i8", 2 * (np.arange(2000) == 1500), CHANNELS, TIMES), "lost data at record 1,501"),
        (WRITTEN["qutools-raw"][0] * 2, "jumps back .* at tag 2,001"),
        (WORDS[:300].tobytes() * 2, "jumps back .* at tag 301"),
        (WRITTEN["a2"][0][:-5], "line 2,000 is not 16 hex digits"),
        (WRITTEN["a0"][0][:-9], "do not make pairs"),
        (RANDOM.bytes(4000), "state format"),
        (TIMES.tobytes(), "state format"),
        (b"", "it is empty"),
        (ptu(0x01010204, [])[:100], "header is damaged"),
        (ptu(0x01010204, [OVERFLOW]), "holds no tags"),
        (ptu(0x01010304, [1], period=0), "sync period"),
        (rows("{},{}", TIMES, CHANNELS), "state tick_seconds"),
        (rows("{},{},0", TIMES, CHANNELS), "state columns"),
        ("time_ps,channel\n5,1\n1.23457E+11,2\n", "line 3: .* lost digits"),
        ("time_ps,channel\n5,1\n6,x\n", "line 3: the channel"),
        ("time_s,channel\n1700000000,1\n", "100 days"),
    ],
    ids=lambda each: each if isinstance(each, str) and len(each) < 30 else "",
)
def test_faults_are_refused(content, message, saved):
    with pytest.raises(InputError, match=f"tags: .*{message}"):
        read(saved(content))


def test_advice_and_warnings(saved):
    with pytest.raises(InputError, match="FileReader"):
        read_raw(saved(b"SITT", "run.1.ttbin"))
    assert "cut short" in read_raw(saved(WORDS.tobytes()[:-3])).warnings[0]
    assert "fewer records" in read_raw(saved(ptu(0x01010204, [1], stated=2))).warnings[0]
    assert "does not look like" in read_raw(saved(WORDS.tobytes()), "a1-legacy").warnings[0]


def test_channels_become_detectors_and_delayed_tags_are_sorted_across_batches(saved):
    times, channels = TIMES + FAR + RANDOM.integers(0, 9 * 10**8, 2000), RANDOM.integers(1, 6, 2000)
    path = saved(packed("<i8,<u2", times, channels))
    settings = SETTINGS | {
        "channels": {"a": 1, "h": 5, "v": 2, "d": 3},
        "delay_seconds": {"H": 9e-4, "A": -3e-12},
    }
    found = Tags.joined(list(read_tags(path, settings).batches()))
    meaning = {5: (9 * 10**8, 0), 2: (0, 1), 3: (0, 2), 1: (-3, 3)}
    expected = [(t - meaning[c][0], meaning[c][1]) for t, c in zip(times, channels, strict=True) if c != 4]
    assert list(zip(found.times, found.detectors, strict=True)) == sorted(expected)
    with pytest.raises(InputError, match=r"no tag on channel 0 \(H\), only on 1, 2, 3, 4, 5"):
        list(read_tags(path, SETTINGS | {"channels": {"H": 0, "V": 1, "D": 2, "A": 3}}).batches())


def test_a_tagger_survives_its_toml(saved):
    more = {"delay_seconds": {"V": 1.2e-9}, "columns": {"time": "Zeit µ", "channel": 2}, "beacon_hz": 1000}
    tagger = as_tagger(SETTINGS | more)
    assert read_tagger(saved(tagger.to_toml())) == tagger
    assert tagger.timing.delays_stated and not as_tagger(SETTINGS).timing.delays_stated


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"window": 1}, "did you mean window_seconds"),
        ({"delays_stated": True}, "unknown setting"),
        ({"channels": [1, 2, 3, 4]}, "a number for each detector"),
        ({"channels": {"H": 1, "V": 2}}, "lacks D, A"),
        ({"channels": {"H": 1, "V": 2, "D": 2, "A": 4}}, "the same number"),
        ({"delay_seconds": {"H": 1.2}}, "is in seconds"),
        ({"delay_seconds": {"R": 0}}, "takes H, V, D and A"),
        ({"delay_seconds": {"H": 0, "beacon_hz": 5}}, "move it to the top"),
        ({"tick_seconds": 81}, "tick_seconds must be"),
        ({"format": "ttbin"}, "is unknown"),
        ({"columns": {"when": 1}}, "columns gives names"),
    ],
)
def test_mistakes_in_the_settings(change, message):
    with pytest.raises(InputError, match=message):
        as_tagger(SETTINGS | change)


def test_the_command_finds_dead_time_and_echoes_and_writes_a_tagger(tmp_path):
    random = np.random.default_rng(1)
    parts = [(50_000 + random.exponential(1e7, 5000).astype(int)).cumsum() for _ in range(4)]
    parts[1] = np.concatenate([parts[1], parts[1][::4] + 33_000])
    # A pulsed source's comb is no echo.
    parts[2] = random.geometric(0.1, 5000).cumsum() * 10**6
    times, channels = np.concatenate(parts), np.repeat([1, 2, 3, 4], list(map(len, parts)))
    np.savez(path := tmp_path / "a.npz", time=np.sort(times), channel=channels[times.argsort()])
    command = ["tags", str(path), "--tick-seconds", "1e-12"]
    shown = CliRunner().invoke(app, [*command, "--json", "--write", str(toml := tmp_path / "tagger.toml")])
    first, second, third, _ = json.loads(shown.stdout)["files"][0]["channels"]
    assert first["rate_hz"] == pytest.approx(1e5, rel=0.05) and 50e-9 <= first["dead_seconds"] < 60e-9
    assert first["echo_share"] == third["echo_share"] == 0
    assert second["echo_share"] == pytest.approx(0.2, abs=0.01) and 33e-9 < second["echo_seconds"] < 40e-9
    assert sum(map(len, read_tags(path, toml).batches())) == times.size
    assert "exists" in str(CliRunner().invoke(app, [*command, "--write", str(toml)]).exception)
    pytest.importorskip("matplotlib")
    assert CliRunner().invoke(app, [*command, "--plot", str(tmp_path / "a.svg")]).exit_code == 0
    assert "<svg" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_real_recordings(monkeypatch):
    monkeypatch.undo()
    if not (folder := Path(__file__).parents[3] / "shared/tags").is_dir():
        pytest.skip("the real recordings are not beside this checkout")
    for pattern, counts, seconds in [
        ("beacon/*100_HZ*Bob", [0, 11841, 6517, 6312, 16890], 1),
        ("formats/*.qutag", [0, 79314, 94287, 0, 0, 94200], 5.044),
        ("formats/*T2*", [0, 159298, 224721], 1),
        ("formats/*T3*", [0, 160953, 235373], 5),
        ("formats/*c1234*", [0, 621, 488, 481, 422], 0.001),
    ]:
        times, channels = read(next(folder.glob(pattern)))
        assert np.bincount(channels).tolist() == counts and times == sorted(times)
        assert (times[-1] - times[0]) / 1e12 == pytest.approx(seconds, abs=5e-4)
    first, second, third = map(read, folder.glob("formats/*rollover*"))
    assert first == second == third and len(first[0]) == 1000 - 138
