"""How fast each form of key file is read, in CPU time, and the peak memory for large files."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from qrecon.formats.keys import read_key
from qrecon.formats.records import read_records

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
    "CSV, quoted": ("time,basis,bit\n", '"123456","X","0"\n', '"654321","Z","1"\n', "ascii"),
    "CSV, trailing commas": ("time,basis,bit,\n", "123456,X,0,\n", "654321,Z,1,\n", "ascii"),
    "CSV, blank lines": ("time,basis,bit\n", "123456,X,0\n\n", "654321,Z,1\n\n", "ascii"),
    "aligned columns": ("time basis bit\n", "123456   X  0\n", "   321   Z  1\n", "ascii"),
}
# VmHWM starts afresh at exec, whereas ru_maxrss would include this process's own peak.
READ_AND_REPORT = """
import re, sys
from pathlib import Path
from qrecon.formats.keys import read_key
read_key(sys.argv[1])
print(re.search(r"VmHWM:\\s*(\\d+)", Path("/proc/self/status").read_text())[1])
"""


def measure(name: str, path: Path, expected: np.ndarray, column: str | None = None) -> None:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        key = read_key(path, column=column).key
        seconds.append(time.process_time() - start)
        if not np.array_equal(key.packed, expected):
            raise SystemExit(f"{name}: misread")
    speed, size = key.length / min(seconds) / 1e6, path.stat().st_size / min(seconds) / 1e6
    print(f"{name:28} {speed:7.0f} Mbit/s of key {size:7.0f} MB/s of file")


def measure_memory(name: str, path: Path, *, standard_input: bool = False) -> None:
    """The peak resident size of a fresh process that reads the file. Linux only."""
    command = [sys.executable, "-c", READ_AND_REPORT, "-" if standard_input else str(path)]
    with path.open("rb") as file:
        kibibytes = int(subprocess.check_output(command, stdin=file))
    print(f"{name:40} {path.stat().st_size / 2**20:4.0f} MiB file, peak {kibibytes / 1024:4.0f} MiB")


def compare_quoting(path: Path, rows: int = 1_000_000) -> None:
    """The same records with and without quotes around every cell."""
    seconds = []
    for row in ("{},{},{}\n", '"{}","{}","{}"\n'):
        cells = [("index", "basis", "bit"), *((at, "ZX"[at % 2], at // 3 % 2) for at in range(rows))]
        path.write_text("".join(row.format(*each) for each in cells))
        start = time.process_time()
        if sum(batch.codes.size for batch in read_records(path).batches()) != rows:
            raise SystemExit("records: misread")
        seconds.append(time.process_time() - start)
    print(
        f"records in CSV: {rows / seconds[0] / 1e6:.1f} M rows/s; quoted takes "
        f"{seconds[1] / seconds[0]:.1f} times as long"
    )


def main() -> None:
    generator = np.random.default_rng(0)
    packed = np.frombuffer(generator.bytes(BITS // 8), dtype=np.uint8)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "key")
        for name, (header, zero, one, encoding) in FORMS.items():
            text = "".join([one if bit else zero for bit in np.unpackbits(packed).tolist()])
            path.write_bytes((header + text).encode(encoding))
            measure(name, path, packed, "bit" if header else None)
        compare_quoting(path)
        part = packed[: BITS // 128]
        path.write_text("note,bit\n" + "".join(f'"a, b",{bit}\n' for bit in np.unpackbits(part)))
        measure("CSV, commas inside quotes", path, part, "bit")
        path.write_text(packed.tobytes().hex())
        measure("hex", path, packed)
        path.write_bytes(longest := generator.bytes(2**27))
        measure("packed, 2^30 bits", path, np.frombuffer(longest, dtype=np.uint8))
        measure_memory("packed, 2^30 bits", path)
        lines = np.array([b"0\n", b"1\n"])[np.unpackbits(np.frombuffer(longest, np.uint8, count=2**24))]
        lines.tofile(path)
        measure_memory("one per line, 2^27 bits", path)
        measure_memory("one per line, 2^27 bits, standard input", path, standard_input=True)
        lines[:1024].tofile(path)
        measure_memory("one per line, 1,024 bits", path)


if __name__ == "__main__":
    main()
