"""How fast each form of key file is read, in CPU time, and the memory that the longest key needs."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from qrecon.keyfiles import read_key

BITS = 8_000_000
# The header, the text of a zero, the text of a one, and the encoding.
FORMS = {
    "one run": ("", "0", "1", "ascii"),
    "one per line": ("", "0\n", "1\n", "ascii"),
    "one per line, UTF-16, CRLF": ("", "0\r\n", "1\r\n", "utf-16"),
    "comma and space": ("", "0, ", "1, ", "ascii"),
    "True and False": ("", "False\n", "True\n", "ascii"),
    "numpy.savetxt": ("", f"{0:.18e}\n", f"{1:.18e}\n", "ascii"),
    "CSV of three columns": ("time,basis,bit\n", "123456,X,0\n", "654321,Z,1\n", "ascii"),
}


def measure(name: str, path: Path, expected: np.ndarray, column: str | None = None) -> None:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        key = read_key(path, column=column).key
        seconds.append(time.process_time() - start)
        if not np.array_equal(key.packed, expected):
            raise SystemExit(f"{name}: misread")
    print(f"{name:28} {key.length / min(seconds) / 1e6:7.0f} Mbit/s")


def main() -> None:
    generator = np.random.default_rng(0)
    packed = np.frombuffer(generator.bytes(BITS // 8), dtype=np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "key")
        for name, (header, zero, one, encoding) in FORMS.items():
            text = "".join([one if bit else zero for bit in np.unpackbits(packed).tolist()])
            path.write_bytes((header + text).encode(encoding))
            measure(name, path, packed, "bit" if header else None)
        path.write_text(packed.tobytes().hex())
        measure("hex", path, packed)
        path.write_bytes(longest := generator.bytes(2**27))
        measure("packed, 2^30 bits", path, np.frombuffer(longest, dtype=np.uint8))
        tracemalloc.start()
        read_key(path)
        print(f"peak memory for it: {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MiB")


if __name__ == "__main__":
    main()
