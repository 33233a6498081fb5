"""A file that could be misread is refused, with the place or the option, and without its content."""

import base64
import gzip
import io
import pickle
import re
import struct

import numpy as np
import pytest

from qrecon.formats.keys import FORMATS, read_key, write_key
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError

BITS = np.random.default_rng(1).integers(0, 2, 1024)
DIGITS = "".join(map(str, BITS))
LINES = "\n".join(DIGITS) + "\n"
PACKED = np.packbits(BITS).tobytes()
PAIRS = "".join(f"{bit},{1 - bit}\n" for bit in BITS)


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


CASES = {
    "empty": ("", {}, "empty"),
    "blank": (" \r\n\n", {}, "no bits"),
    "label alone": ("KEY\n", {}, "neither bits nor hex"),
    "hex beside other JSON": (
        f'{{"key": "{PACKED.hex()}", "id": 12}}',
        {},
        "if the text is hex, save it alone",
    ),
    "bases alone": (f"basis\n{LINES}", {}, "holds bases.*--format text"),
    "bases alone, in JSON": (f'{{"Bob_bases": "{DIGITS}"}}', {}, "only 'Bob_bases'.*--column 1"),
    "labelled runs": (f"bit {DIGITS}\nbasis {DIGITS}\nlevel {DIGITS}\n", {}, "save the key's run alone"),
    "a column across rows": (3 * f"{','.join(DIGITS)}\n", {"column": 1}, "only 3 rows.*save that row"),
    "prose": ("Nothing was measured today.\n" * 20, {}, "--format"),
    "Chinese prose": ("今天没有测量任何东西。" * 20, {}, "--format"),
    "base64": (base64.b64encode(PACKED), {}, "decode base64"),
    "stray letter": (f"{DIGITS}\n{DIGITS[:9]}a{DIGITS}", {}, "line 2, column 10: .* a letter"),
    "damaged first line": (f"x{DIGITS}\n{DIGITS}", {}, "line 1, column 1"),
    "stray 2": (f"{DIGITS}2{DIGITS}", {}, "column 1,025: .* another number"),
    "fault in a later chunk": (LINES * 200 + "0.5\n", {}, "line 204,801, column 1"),
    "merged lines": (f"{LINES}10\n{LINES}", {}, "line 1,025.*several digits"),
    "two on a line": (f"{LINES}1 0\n{LINES}", {}, "line 1,025, column 3.*--column"),
    "missing first value": (f"nan\n{LINES}", {}, "line 1, .*missing"),
    "quoted gap": (f'bit\n{LINES}""\n{LINES}', {}, "line 1,026.*missing"),
    "quoted gap first": (f'bit\n""\n{LINES}', {}, "line 2.*missing"),
    "spreadsheet error": (f"bit\n#DIV/0!\n{LINES}", {}, "line 2.*missing"),
    "word in the first value": (f"bit\nabout 1\n{LINES}", {}, "line 2"),
    "full-width digit": (f"bit\n\uff11\n{LINES}", {}, "line 2.*outside ASCII"),
    "damaged first row": (f"a,b\n1.5,oops\n{PAIRS}", {"column": 2}, "line 2: .*letter"),
    "late fraction": ("1.0\n" * 100_000 + "1.5\n" + "0.0\n" * 9, {}, "line 100,001"),
    "late 2": ("1.0\n" * 100_000 + "2.0\n" + "0.0\n" * 9, {}, "line 100,001"),
    "two keys": (f"{DIGITS}\n{DIGITS[::-1]}\n", {}, "two keys.*--format text"),
    "two keys of unequal length": (f"{DIGITS}\n{DIGITS[3:]}\n", {}, "two keys"),
    "two keys in one row": (f"alice,bob\n{DIGITS},{DIGITS[::-1]}\n", {}, "two keys"),
    "two hex keys": (f"{PACKED.hex()} {PACKED[::-1].hex()}", {}, "two keys.*--format hex"),
    "columns of hex keys": (f"{PACKED[:32].hex()} {PACKED[32:64].hex()}\n" * 3, {}, "2 columns"),
    "label or first value": (f"about 1\n{LINES}", {}, "line 1 may be a label.*--format text"),
    "label or first group": ("#\nkey: " + "\n".join(re.findall(".{8}", DIGITS)), {}, "line 2 may be a label"),
    "label or first hex": ("key: " + PACKED.hex("\n", 8), {}, "may be a label.*--format hex"),
    "empty first field": ("," + ",".join(DIGITS), {}, "first value is missing"),
    "decimal commas": (";".join(f"{bit},{1 - bit}" for bit in BITS), {}, "decimal commas"),
    "basis and bit together": (PAIRS.replace(",", ""), {}, "groups of 2.*--format text"),
    "printed by R": ("[1] " + " ".join(DIGITS), {}, "more follows a list"),
    "detector letters": ("".join("ABCD"[byte % 4] for byte in PACKED), {}, "--format"),
    "detector numbers": ("".join(str(byte % 4) for byte in PACKED), {}, "another number"),
    "count above hex": (f"1024\n{PACKED.hex()}", {}, "groups of hex digits"),
    "unnamed first column": ("a,b\n" + "r,0,1\n" * 9, {"column": "b"}, "number of cells.*from 1 to 3"),
    "name with a space": ("sifted bit basis\n" + "0 1\n" * 9, {"column": "bit"}, "number of cells"),
    "column of one row": (",".join(DIGITS), {"column": 1}, "leave out --column"),
    "row taken for a header": ("bit\tday\n" + "True\tMon\n" * 9 + "```", {"column": "bit"}, "^(?!.*True)"),
    "bit count before bytes": (struct.pack("<Q", 1021) + PACKED, {}, "first 8 bytes.*--format packed"),
    "byte count before bytes": (struct.pack(">I", 128) + PACKED, {}, "first 4 bytes"),
    "time tags": (np.cumsum(np.frombuffer(PACKED, np.uint8), dtype="<i8").tobytes(), {}, "time tags"),
    "raw samples": (np.random.default_rng(2).normal(size=200).tobytes(), {}, "floats.*--format packed"),
    "empty field": (",".join(DIGITS) + ", ,1", {}, "missing"),
    "count first": (f"1000\n{DIGITS}", {}, "--format text"),
    "unpadded bytes": (" ".join(f"{byte:b}" for byte in PACKED), {}, "leading zeros"),
    "decimal bytes": (" ".join(map(str, PACKED)), {}, "another number"),
    "both parties": (f"Alice\n{DIGITS}\nBob\n{DIGITS}\n", {}, "line 3"),
    "abridged array": (str(BITS), {}, "ellipsis"),
    "open list": (str(BITS.tolist())[:-9], {}, "cut short"),
    "nested lists": (str(BITS.reshape(-1, 2).tolist()), {}, "--column"),
    "unpadded hex": (",".join(map(hex, PACKED)), {}, "leading zeros"),
    "unpadded hex, named": (",".join(map(hex, PACKED)), {"format": "hex"}, "leading zeros"),
    "odd hex": (PACKED.hex()[1:], {}, "--bits 1020"),
    "stray in hex": (PACKED.hex() + "g0", {}, "column 257.*hex digit"),
    "two columns": ("alice,bob\n" + PAIRS, {}, "--column: 'alice', 'bob' or a number from 1 to 2"),
    "two bare columns": (PAIRS.replace(",", " "), {}, "--column"),
    "wide table": (",".join("abcdefghijklmnop") + "\n" + f"{','.join(DIGITS[:16])}\n" * 30, {}, "--column"),
    "unknown column": ("alice,bob\n" + PAIRS, {"column": "eve"}, "no column 'eve'.*'alice'"),
    "column 0": (PAIRS, {"column": 0}, "from 1 to 2"),
    "twin columns": ("bit,bit\n" + PAIRS, {"column": "bit"}, "more than one"),
    "empty cell": (f"a,b\n{PAIRS}1,\n{PAIRS}", {"column": "b"}, "line 1,026: .*missing"),
    "empty first cell": (f"a,b\n1,\n{PAIRS}", {"column": 2}, "line 2: .*missing"),
    "extra cell": (f"a,b\n{PAIRS}1,1,0\n", {"column": "b"}, "line 1,026 .*2 cells, but 3"),
    "binary with a label": (b"KEY\n" + PACKED, {}, "--format packed"),
    "binary saved as text": ((PACKED * 2).decode("latin-1"), {}, "--format packed"),
    "raw int64": (BITS.tobytes()[:-3], {}, "8-byte integer(?!.*unpacked)"),
    "raw float64": ((BITS / 2).tobytes(), {}, "--format packed"),
    "bytes of 0 and 255": (bytes((255 * BITS).tolist()), {}, "--format packed"),
    "seven-bit bytes": (bytes(byte & 127 for byte in PACKED), {}, "always clear"),
    "zeros": (bytes(512), {}, "--format packed or --format unpacked"),
    "unpacked with a stray": (bytes([*BITS.tolist(), 10]), {}, "offset 1,024"),
    "gzip": (gzip.compress(LINES.encode())[:-9], {}, "gzip data is damaged"),
    "three rows of values": (
        saved(np.savetxt, np.resize(BITS, (3, 20_000)), fmt="%d"),
        {},
        "3 rows of 20,000",
    ),
    "three rows of floats": (saved(np.savetxt, np.resize(BITS, (3, 20_000))), {}, "3 rows of 20,000"),
    "three runs": (f"{DIGITS}\n" * 3, {}, "3 rows of 1,024"),
    "tag before bytes": (b"QKD1" + PACKED, {}, "header .a tag"),
    "counter before bytes": (struct.pack("<I", 4711) + PACKED, {}, "header .a 32-bit counter"),
    "seconds before bytes": (struct.pack("<Q", 1_767_225_601) + PACKED, {}, "header"),
    "microseconds before bytes": (struct.pack("<Q", 1_767_225_601_234_567) + PACKED, {}, "header"),
    "float time before bytes": (struct.pack(">d", 1_767_225_601.234) + PACKED, {}, "64-bit time"),
    "only the bases are bits": ("x,basis\n" + "".join(f"H,{bit}\n" for bit in BITS), {}, "--column"),
    "damaged key beside bases": (f'{{"a": "{DIGITS}x", "b": "{DIGITS}"}}', {}, "--column: 'a', 'b'"),
    "huge array": (
        saved(
            np.lib.format.write_array_header_1_0, {"descr": "|u1", "fortran_order": False, "shape": (2**33,)}
        ),
        {},
        "at most 2.30",
    ),
    "pickle": (pickle.dumps(BITS), {}, "pickle"),
    "object array": (saved(np.save, BITS.astype(object)), {}, "never unpickled"),
    "array of bytes": (saved(np.save, np.packbits(BITS)), {}, "element 0 .*unpackbits"),
    "matrix": (saved(np.save, BITS.reshape(-1, 2)), {}, "--column"),
    "short npy": (saved(np.save, BITS)[:-3], {}, "cut short"),
    "joined npy": (saved(np.save, BITS) * 2, {}, "more data"),
    "two arrays": (saved(np.savez, alice=BITS, bob=BITS), {}, "--column: 'alice', 'bob'"),
    "short npz": (saved(np.savez, BITS)[:-30], {}, "damaged"),
    "short qcrypto": (struct.pack("<4I", 3, 1, 2048, 1) + PACKED, {}, "cut short"),
    "qcrypto with bases": (struct.pack("<4I", 3, 1, 512, 2) + PACKED, {}, "one bit per entry"),
    "too many bits": (PACKED, {"bits": 1025}, "--bits"),
    "no bits": (PACKED, {"bits": 0}, "--bits"),
    "broken word": (PACKED[1:], {"bit_order": "msb32le"}, "whole 32-bit words"),
    "unknown format": (PACKED, {"format": "xml"}, "--format must be one of packed"),
    "unknown order": (PACKED, {"bit_order": "middle"}, "--bit-order must be one of msb"),
}


@pytest.mark.parametrize("case", CASES)
def test_refused(tmp_path, monkeypatch, case):
    content, options, expected = CASES[case]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "key").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError, match=expected) as refusal:
        read_key("key", **options)
    assert not re.search(r"[0-9a-f]{6}|([01]\W+){5}", str(refusal.value))


def test_an_array_of_bases_is_key_only_on_request(tmp_path):
    np.savez(path := tmp_path / "key.npz", basis=BITS)
    with pytest.raises(InputError, match=r"only 'basis'.*--column 1"):
        read_key(path)
    assert read_key(path, column=1).key == Key.from_bits(BITS)


@pytest.mark.parametrize(("size", "warned"), [(2504, True), (4104, True), (2500, False), (2505, False)])
def test_packed_bits_one_word_past_a_round_length_get_a_warning(tmp_path, size, warned):
    (path := tmp_path / "key").write_bytes(np.random.default_rng(0).bytes(size))
    assert ["more than a round number" in each for each in read_key(path).warnings] == [True] * warned
    assert not read_key(path, format="packed").warnings


def test_paths_that_are_not_key_files(tmp_path):
    (tmp_path / "key.txt").write_bytes(PACKED)
    for path, expected in [("absent", "No such file"), (".", "directory"), ("key.txt", "--format packed")]:
        with pytest.raises(InputError, match=expected):
            read_key(tmp_path / path)


@pytest.mark.parametrize("format", FORMATS)
def test_damaged_files_are_read_or_refused(tmp_path, format):
    """Whatever the damage and the options, nothing but InputError escapes."""
    generator, path = np.random.default_rng(5), tmp_path / "key"
    write_key(path, Key.from_bits(BITS[:256]), format=format)
    original, refused = path.read_bytes(), 0
    for _ in range(60):
        content = bytearray(
            original[: generator.choice([len(original), generator.integers(1, len(original))])]
        )
        for position in generator.integers(0, len(content), 2):
            content[position] = generator.choice([generator.integers(256), *b'",\n\r '])
        path.write_bytes(content)
        options = {
            "format": generator.choice([None, None, format, *FORMATS]),
            "column": generator.choice([None, 1]),
        }
        try:
            assert read_key(path, **options).key.length > 0
        except InputError:
            refused += 1
    assert refused
