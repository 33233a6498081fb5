import os
import stat

import numpy as np
import pytest

from qrecon.formats.keys import BIT_ORDERS, FORMATS, read_key, write_key
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError

BITS = np.random.default_rng(1).integers(0, 2, 300_003)
KEY = Key.from_bits(BITS)


@pytest.mark.parametrize("format", FORMATS)
def test_what_is_written_is_detected_and_read_back(tmp_path, format):
    path = tmp_path / "key"
    path.write_text("older and world-readable")
    padded = "--bits 300003" in write_key(path, KEY, format=format)
    assert padded == (format in ("packed", "hex"))
    loaded = read_key(path, bits=KEY.length if padded else None)
    assert (loaded.key, loaded.warnings) == (KEY, ())
    assert read_key(path, format=format, bits=KEY.length).key == KEY
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert os.listdir(tmp_path) == ["key"]


@pytest.mark.parametrize(
    ("order", "expected"),
    list(zip(BIT_ORDERS, ["c0010000", "03800000", "000001c0", "00008003"], strict=True)),
)
def test_bit_orders(tmp_path, order, expected):
    key = Key.from_bits([1, 1, *[0] * 13, 1, *[0] * 16])
    write_key(tmp_path / "key.hex", key, bit_order=order)
    assert (tmp_path / "key.hex").read_text() == expected + "\n"
    assert read_key(tmp_path / "key.hex", format="hex", bit_order=order).key == key


def test_extension_picks_the_format_and_other_tools_read_it(tmp_path):
    for name in ("k.npy", "k.npz", "k.CSV", "k.txt", "k.key"):
        write_key(tmp_path / name, KEY)
    assert np.array_equal(np.load(tmp_path / "k.npy"), BITS)
    with np.load(tmp_path / "k.npz") as archive:
        assert np.array_equal(archive["key"], BITS)
    assert np.array_equal(np.loadtxt(tmp_path / "k.CSV", skiprows=1), BITS)
    assert (tmp_path / "k.txt").read_text() == "".join(map(str, BITS)) + "\n"
    assert (tmp_path / "k.key").read_bytes() == np.packbits(BITS).tobytes()


def test_qcrypto_takes_its_epoch_from_the_name(tmp_path):
    write_key(tmp_path / "b0b1c2d3", Key.from_bits([1, 0, 1]), format="qcrypto")
    assert (tmp_path / "b0b1c2d3").read_bytes().hex(" ", 4) == "03000000 d3c2b1b0 03000000 01000000 000000a0"


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_key(pipe, Key.from_bits([1, 0, 1]), format="text")
        assert reader.read() == b"101\n"
    assert pipe.is_fifo()


def test_refusals(tmp_path):
    with pytest.raises(InputError, match=r"cannot write .*No such file"):
        write_key(tmp_path / "absent" / "key", KEY)
    with pytest.raises(InputError, match=r"cannot write .*directory"):
        write_key(tmp_path, KEY)
    with pytest.raises(InputError, match="--bit-order"):
        write_key(tmp_path / "key.txt", KEY, bit_order="lsb")
    assert not os.listdir(tmp_path)
