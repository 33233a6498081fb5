"""Every form reads as the bits that were put in it. The files are built here, without the writer."""

import io
import json
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from qrecon.formats.keys import read_key
from qrecon_common.base.bits import Key

BITS = np.random.default_rng(1).integers(0, 2, 1024)
OTHER = np.random.default_rng(2).integers(0, 2, 1024)
KEY = Key.from_bits(BITS)
DIGITS = "".join(map(str, BITS))
PACKED = np.packbits(BITS).tobytes()
SHARED = Path(__file__).parents[3] / "shared" / "keys"


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def wrapped(text, width, joint="\n"):
    return joint.join(text[start : start + width] for start in range(0, len(text), width))


def rows(template):
    return "".join(
        template.format(i=i, a=a, b=b) + "\n" for i, (a, b) in enumerate(zip(OTHER, BITS, strict=True))
    )


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "key"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_key(path, **options)

    return read


TEXTS = {
    "run": DIGITS,
    "wrapped run": wrapped(DIGITS, 70),
    "groups": wrapped(wrapped(DIGITS, 8, " "), 36),
    "lines": "\n".join(DIGITS) + "\n",
    "blank lines and trailing spaces": "\n\n" + "  \n\n".join(DIGITS) + "\n\n",
    "indented lines": rows(" {b} "),
    "spaces": " ".join(DIGITS),
    "commas": ",".join(DIGITS) + ",\n",
    "semicolons": "; ".join(DIGITS),
    "tabs": "\t".join(DIGITS),
    "wrapped values": wrapped(" ".join(DIGITS), 80),
    "list": str(BITS.tolist()),
    "list of NumPy scalars": str(list(BITS)),
    "list of strings": str(list(DIGITS)),
    "printed array": np.array2string(BITS, threshold=2000),
    "printed bools": np.array2string(BITS.astype(bool), threshold=2000),
    "JSON": json.dumps({"key": BITS.tolist()}),
    "indented JSON": json.dumps(BITS.astype(bool).tolist(), indent=2),
    "indented JSON object": json.dumps({"key": BITS.tolist()}, indent=2),
    "C array": "{\n" + wrapped(",".join(DIGITS), 16) + "\n}",
    "assignment": f"key = {BITS.tolist()}",
    "words": "\n".join(str(bool(bit)) for bit in BITS),
    "savetxt": saved(np.savetxt, BITS).decode(),
    "savetxt header": saved(np.savetxt, BITS, header="run 1\nkey", fmt="%.1f").decode(),
    "label": f"KEY\n{DIGITS}",
    "label that is a hex digit": f"A\n{DIGITS}",
    "title": f"Clé d'Alice, run 1 (2026-01-10)\n\n{DIGITS}\n",
    "numbered label": f"Alice 1\n{DIGITS}",
    "title and empty row": 'Sifted key\n""\nbit\n' + rows("{b}"),
    "inline label": f"KEY: {DIGITS}",
    "one column": "bit\n" + rows("{b}"),
    "quoted column": '"sifted bit"\n' + rows('"{b}"'),
    "column with empty neighbours": "bit,,\n" + rows("{b},,") + ",,\n",
    "hex": PACKED.hex() + "\n",
    "upper-case hex": "0x" + PACKED.hex().upper(),
    "hex with a label": "KEY\n" + wrapped(PACKED.hex(), 60),
    "hex bytes": wrapped(PACKED.hex(" "), 48),
    "hex byte per line": PACKED.hex("\n"),
    "hex with colons": PACKED.hex(":"),
    "hex list": ", ".join(f"0x{byte:02x}" for byte in PACKED),
}
SAVINGS = {
    "plain": str.encode,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac": lambda text: text.replace("\n", "\r").encode("mac-roman"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text(read, form):
    for name, save in SAVINGS.items():
        loaded = read(save(TEXTS[form]))
        assert (loaded.key, loaded.warnings) == (KEY, ()), name


TABLES = {
    "csv": ("index,alice,bob\n" + rows("{i},{a},{b}"), "bob"),
    "by number": ("index,alice,bob\n" + rows("{i},{a},{b}"), 3),
    "other case": ("Alice, Bob\n" + rows("{a}, {b}"), "bob"),
    "tsv": ("sifted bit\tbasis\n" + rows("{b}\tX"), "sifted bit"),
    "no header": (rows("{i},H,{b}"), "3"),
    "decimal commas": ("alice;bob\n" + rows("{a},0;{b},0"), "bob"),
    "quoted delimiters": ("note,bob,x\n" + rows('"a,{a}",{b},{a}'), "bob"),
    "title and empty rows": ("Run,seven\n,\nalice,bob\n\n" + rows("{a},{b}\n,"), "bob"),
    "spreadsheet error elsewhere": ("x,bob\n" + rows("#REF!,{b}"), "bob"),
    "pandas": (",0\n" + rows("{i},{b}"), "2"),
    "R": ('"","x"\n' + rows('"{i}",{b}'), "x"),
    "unnamed last column": ("bob,\n" + rows("{b},X"), "bob"),
    "exponents": (rows("{i},{b}").replace(",0\n", ",0E-01\n").replace(",1\n", ",1.0E+00\n"), 2),
    "aligned": ("# time alice bob\n" + rows("{i:6}   {a}  {b}"), "bob"),
    "savetxt": (saved(np.savetxt, np.c_[OTHER, BITS]).decode(), "2"),
    "single": ("bob\n" + rows("{b}"), "bob"),
    "ragged": ("bob,note\n" + rows("{b},x").replace(",x", "", 3), "bob"),
}


@pytest.mark.parametrize("form", TABLES)
def test_table(read, form):
    text, column = TABLES[form]
    for name, save in SAVINGS.items():
        assert read(save(text), column=column).key == KEY, name


def qcrypto(bits, tag=3):
    digits = "".join(map(str, bits))
    words = [int(digits[start : start + 32].ljust(32, "0"), 2) for start in range(0, len(digits), 32)]
    return struct.pack(f"<{4 + len(words)}I", tag, 0xB0B1, len(bits), 1, *words)


BINARIES = {
    "packed": (PACKED, {}, "most significant bit first (assumed"),
    "lsb": (np.packbits(BITS, bitorder="little").tobytes(), {"bit_order": "lsb"}, "least significant"),
    "words": (qcrypto(BITS)[16:], {"bit_order": "msb32le"}, "32-bit words"),
    "unpacked": (bytes(BITS.tolist()), {}, "one byte per bit"),
    "qcrypto": (qcrypto(BITS, tag=0x103), {}, "epoch 0000b0b1"),
    **{kind: (saved(np.save, BITS.astype(kind)), {}, "NumPy") for kind in ("bool", "int8", ">i4", "float64")},
    "column vector": (saved(np.save, BITS[:, None]), {}, "NumPy"),
    "npz": (saved(np.savez_compressed, sifted=BITS), {}, "'sifted'"),
    "npz of two": (saved(np.savez, alice=OTHER, bob=BITS), {"column": "bob"}, "'bob'"),
}


@pytest.mark.parametrize("form", BINARIES)
def test_binary(read, form):
    content, options, description = BINARIES[form]
    loaded = read(content, **options)
    assert (loaded.key, loaded.warnings) == (KEY, ())
    assert description in loaded.description


def test_qcrypto_length_drops_the_padding(read):
    assert read(qcrypto(BITS[:1001])).key == Key.from_bits(BITS[:1001])


def test_bit_count_given_apart(read):
    bits = np.r_[BITS[:1000], 1, 1, 1]
    content = np.packbits(bits, bitorder="little").tobytes()
    loaded = read(content, bits=1003, bit_order="lsb")
    assert (loaded.key, loaded.warnings) == (Key.from_bits(bits), ())
    wrong_order = read(content, bits=1003)
    assert "not zero padding" in wrong_order.warnings[0]
    assert wrong_order.key.packed[-1] == 0
    assert "leaves out the last 24 bits" in read(DIGITS, bits=1000).warnings[0]


def test_options_that_do_not_fit_the_file_are_reported(read):
    assert "--bit-order has no effect" in read(DIGITS, bit_order="lsb").warnings[0]
    assert "--column has no effect" in read(PACKED, column="bob").warnings[0]
    assert "looks like text" in read(DIGITS, format="packed").warnings[0]
    assert "looks like qcrypto" in read(qcrypto(BITS), format="packed").warnings[0]


def test_format_settles_an_ambiguous_layout(read):
    assert read(wrapped(",".join(DIGITS), 8), format="text").key == KEY
    for text in (wrapped(DIGITS, 512), wrapped(DIGITS, 2), "run 1\n" + rows("{b}"), "," + ",".join(DIGITS)):
        assert read(text, format="text").key == KEY
    assert read(wrapped(PACKED.hex(), 128), format="hex").key == KEY


def test_standard_input_takes_every_form(monkeypatch):
    cases = [(text.encode(), {}) for text in TEXTS.values()]
    cases += [(text.encode("utf-16"), {"column": column}) for text, column in TABLES.values()]
    cases += [(content, options) for content, options, _ in BINARIES.values()]
    for content, options in cases:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        assert read_key("-", **options).key == KEY


def test_files_of_many_chunks(read):
    bits = np.random.default_rng(3).integers(0, 2, 300_001)
    key, digits = Key.from_bits(bits), "".join(map(str, bits))
    assert read(wrapped(digits, 77)).key == key
    assert read(str(bits.astype(bool).tolist())).key == key
    assert read("\r\n".join(digits).encode("utf-16")).key == key
    assert read("a,b\n" + "".join(f"xy,{digit}.0\n" for digit in digits), column="b").key == key
    assert read(wrapped(key.packed.tobytes().hex(), 1, "    "), bits=bits.size).key == key
    table = np.c_[1 - bits, bits, 1 - bits].astype(np.uint8)
    for order in "CF":
        assert read(saved(np.save, np.asarray(table, order=order)), column=2).key == key


@pytest.mark.parametrize("ones", [0.5, 0.37, 0.2])
def test_short_random_bytes_are_packed_bits(read, ones):
    generator = np.random.default_rng(4)
    for size in (256, 264, 512, 4096) * 10:
        key = Key.from_bits(generator.random(size) < ones)
        assert read(key.packed.tobytes()).key == key


def test_pipe_to_pipe_without_numba():
    script = (
        "import sys; from qrecon.formats.keys import read_key, write_key; import qrecon.provision;"
        "write_key('-', read_key('-').key); sys.exit('numba' in sys.modules)"
    )
    result = subprocess.run(
        [sys.executable, "-c", script], input=DIGITS.encode(), capture_output=True, check=True
    )
    assert result.stdout == PACKED


@pytest.mark.parametrize(
    ("pair", "length", "errors"),
    [
        ("jku-2tagger", 263_130, 6765),
        ("diqkd-shencao", 105_976, 3813),
        ("cvqkd-mluonium", 8000, 2940),
        ("winnow-tabletop", 539, 76),
    ],
)
def test_experimental_keys_need_no_options(pair, length, errors):
    if not (SHARED / pair).is_dir():
        pytest.skip("the experimental keys are not here")
    alice, bob = (read_key(path).key for path in (SHARED / pair).iterdir() if path.name != "SOURCE.txt")
    assert alice.length == bob.length == length
    assert np.count_nonzero(alice.to_bits() != bob.to_bits()) == errors
