"""A row of key that is taken for a table's header is not quoted in a message."""

import base64

import numpy as np
import pytest

from qrecon import InputError
from qrecon.formats.keys import read_key
from qrecon.formats.records import read_records

SPELLINGS = {
    "hex": bytes.hex,
    "capital hex": lambda word: word.hex().upper(),
    "0x": lambda word: f"0x{word.hex()}",
    "0x unpadded": lambda word: hex(int.from_bytes(word)),
    "hex unpadded": lambda word: f"{int.from_bytes(word):x}",
    "h": lambda word: f"{word.hex()}h",
    "base64": lambda word: base64.b64encode(word).decode(),
    "base32": lambda word: base64.b32encode(word).decode(),
}
READERS = (
    read_key,
    lambda path: read_key(path, column="key"),
    lambda path: list(read_records(path).batches()),
)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_words_of_key_are_not_quoted(spelling, tmp_path):
    generator, path, refusals = np.random.default_rng(1), tmp_path / "key.csv", 0
    for size, width in ((1, 2), (2, 3), (3, 4), (4, 2), (4, 4), (8, 2)):
        rows = [[SPELLINGS[spelling](generator.bytes(size)) for _ in range(width)] for _ in range(12)]
        # The search for a header ends at a word of digits alone, which chance brings in a long file.
        rows[-2][0] = "7" * len(rows[-2][0])
        path.write_text("".join(",".join(row) + "\n" for row in rows))
        for read in READERS:
            try:
                read(path)
            except InputError as error:
                refusals += 1
                assert not [cell for row in rows for cell in row if repr(cell) in str(error)]
    assert refusals >= 12


@pytest.mark.parametrize("read", READERS)
def test_real_names_are_quoted(read, tmp_path):
    path = tmp_path / "key.csv"
    path.write_text("round,ch1_bit,Alice\n" + "10000,1,False\n10001,0,True\n" * 10)
    with pytest.raises(InputError, match="'round', 'ch1_bit', 'Alice'"):
        read(path)
