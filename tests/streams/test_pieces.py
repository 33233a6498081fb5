"""Reading a stream's input in pieces, and appending its keys to a file. No node runs."""

import gzip
import json
import os
import stat
import threading

import numpy as np
import pytest

from qrecon import ConflictError, InputError
from qrecon.cli import stream_out
from qrecon.cli.stream_out import FileOut
from qrecon.formats import arriving
from qrecon.formats.arriving import Arriving
from qrecon.formats.pieces import key_pieces, record_pieces
from qrecon.formats.records import read_records, write_records
from qrecon_common.base.bits import Key

BITS = np.random.default_rng(5).integers(2, size=24_000, dtype=np.uint8)
DIGITS, PACKED = "".join(map(str, BITS)), np.packbits(BITS).tobytes()
FORMS = {
    "packed": PACKED,
    "unpacked": BITS.tobytes(),
    "text": DIGITS.encode(),
    "lines": "".join(f"{bit}\r\n" for bit in BITS).encode("utf-8-sig"),
    "floats": ("# sifted\n" + " ".join(f"{bit:.3f}" for bit in BITS)).encode(),
    "hex": PACKED.hex("\n", 30).encode(),
    "csv": ("time,bit\n" + "".join(f"{7 * at},{bit}\n" for at, bit in enumerate(BITS))).encode(),
}


def keys_of(path, follow=False, **options):
    options = {"format": None, "column": None, "bit_order": None, "values": None, **options}
    return key_pieces(Arriving(path, follow=follow), **options).pieces


def records_of(path, follow):
    return record_pieces(
        Arriving(path, follow=follow), format=None, columns=None, values=None, intensities=()
    )


@pytest.fixture
def fifo(tmp_path, monkeypatch):
    """Makes a FIFO whose content is read 997 bytes at a time, so that rows and words are cut."""
    monkeypatch.setattr(arriving, "CHUNK_BYTES", 997)

    def make(content):
        os.mkfifo(path := tmp_path / "fifo")
        threading.Thread(target=path.write_bytes, args=[content], daemon=True).start()
        return path

    return make


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_detected_and_read_in_pieces(form, fifo, tmp_path):
    pieces = list(keys_of(fifo(FORMS[form])))
    assert len(pieces) > 1 or form == "packed"
    assert np.array_equal(Key.joined(pieces).to_bits(), BITS)


def test_a_partial_word_is_held_back(fifo):
    swapped = np.frombuffer(PACKED, ">u4").astype("<u4").tobytes()
    assert Key.joined(list(keys_of(fifo(swapped), format="packed", bit_order="msb32le"))) == Key.from_bits(
        BITS
    )


@pytest.mark.parametrize(
    "content",
    [gzip.compress(FORMS["text"]), DIGITS.encode("utf-16"), FORMS["lines"] + b"# end\n"],
    ids=["gzip", "utf-16", "footer"],
)
def test_a_complete_file_may_have_any_form(content, tmp_path):
    (path := tmp_path / "key").write_bytes(content)
    assert np.array_equal(Key.joined(list(keys_of(path))).to_bits(), BITS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(FORMS["text"]), "give it as a complete file"),
        (bytes(3000), "give --format packed or --format unpacked"),
        (FORMS["text"][:20_000] + b"2", "character 20,001: expected 0 or 1"),
        (FORMS["csv"] + b"5,x\n", "line 24,002"),
        (FORMS["hex"] + b"a", "hex digits is odd"),
        (FORMS["unpacked"] + b"\2", "offset 24,000 is neither"),
    ],
    ids=range(6),
)
def test_a_pipe_that_cannot_be_read_says_why(content, message, fifo):
    with pytest.raises(InputError, match=message):
        list(keys_of(fifo(content)))


@pytest.mark.parametrize("suffix", ["csv", "qrec"])
def test_records_in_pieces_equal_the_whole_files(suffix, fifo, tmp_path):
    rows = "".join(f"{at // 3 * 2 + (at % 3 > 0)},{bit},{BITS[-at]}\n" for at, bit in enumerate(BITS[:4000]))
    (path := tmp_path / "whole.csv").write_text(f"index,basis,bit\n{rows}")
    [whole] = read_records(path).batches()
    if suffix == "qrec":
        write_records(path := path.with_suffix(".qrec"), [whole], intensity=False)
    pieces = list(records_of(fifo(path.read_bytes()), False).batches())
    assert len(pieces) > 10
    assert np.array_equal(np.concatenate([each.codes for each in pieces]), whole.codes)
    assert np.array_equal(np.concatenate([each.index for each in pieces]), whole.index)


def test_only_a_growing_tables_last_round_waits(tmp_path):
    (path := tmp_path / "bob.csv").write_text(
        "index,basis,bit\n" + "".join(f"{at},0,1\n" for at in range(300)) + "30"
    )
    assert next(records_of(path, True).batches()).index[-1] == 298


@pytest.mark.parametrize("change", ["truncated", "overwritten", "replaced", "removed"])
def test_a_followed_file_that_changes_is_an_error(change, tmp_path):
    (path := tmp_path / "key.bin").write_bytes(PACKED[:2500])
    pieces = keys_of(path, True)
    assert next(pieces).length == 20_000
    with path.open("ab") as file:
        file.write(PACKED[2500:])
    assert next(pieces).length == 4000
    if change in ("replaced", "removed"):
        path.rename(tmp_path / "rotated")
    if change != "removed":
        path.write_bytes(b"" if change == "truncated" else PACKED[::-1] * 2)
    with pytest.raises(InputError, match=f"{change}.*--position"):
        next(pieces)


BLOCKS = [Key.from_bits(each) for each in np.split(BITS[:1003], [301, 301, 650])]


def appended(path, blocks=BLOCKS, name="qkd", began=1.0):
    out = FileOut(path, name, lambda: began)
    for number in range(out.resume(0), len(blocks)):
        out.append(number, blocks[number])
    return path.read_bytes()


@pytest.mark.parametrize("crash", range(7))
def test_a_crash_before_any_record_leaves_each_block_once(crash, tmp_path, monkeypatch):
    def failing(*arguments, saves=iter(range(99)), write=stream_out.write_private):  # noqa: B008
        if next(saves) == crash:
            raise KeyboardInterrupt
        write(*arguments)

    monkeypatch.setattr(stream_out, "write_private", failing)
    with pytest.raises(KeyboardInterrupt):
        appended(path := tmp_path / "keys.bin")
    FileOut(path, "qkd", lambda: 1.0).resume(0)
    bits = json.loads(path.with_name("keys.bin.json").read_text())["bits"] if crash else 0
    assert path.read_bytes() == np.packbits(BITS[:bits]).tobytes()
    assert appended(path) == np.packbits(BITS[:1003]).tobytes()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_file_that_was_moved_away_is_followed_by_a_new_one(tmp_path):
    appended(path := tmp_path / "keys.bin", BLOCKS[:1])
    path.rename(tmp_path / "taken")
    assert appended(path) == np.packbits(BITS[301:1003]).tobytes()


def test_a_file_that_is_not_this_streams_is_left_alone(tmp_path):
    own = appended(path := tmp_path / "keys.bin", BLOCKS[:1])
    for other in {"name": "other"}, {"began": 2.0}:
        with pytest.raises(ConflictError, match="another stream or another node"):
            appended(path, **other)
    for target, content in (path, own + b"x"), (path, own[:-1]), (tmp_path / "thesis.tex", b"text"):
        target.write_bytes(content)
        with pytest.raises(ConflictError, match="holds other data"):
            appended(target)
        assert target.read_bytes() == content
