"""Fuzz a reader: uv run --with atheris python scripts/fuzz.py keys|records|matrices [libFuzzer's flags].

An input's first byte chooses the options, and the rest is the file. One that fails is saved as crash-*.
"""

import gzip
import io
import json
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import scipy.sparse

from qrecon_common.base.errors import InputError

with atheris.instrument_imports(include=["qrecon.formats"]):
    from qrecon.formats.keys import FORMATS, read_key
    from qrecon.formats.matrices import read_matrices
    from qrecon.formats.records import read_records


def keys(path, choice):
    formats = (None,) * 22 + FORMATS
    read_key(path, column=(None, "bit", 1, 2)[choice % 4], format=formats[choice // 4 % len(formats)])


def records(path, choice):
    columns = (None, "basis=1,bit=2", "state=1", "index=1,basis=2,bit=3")[choice % 4]
    for _ in read_records(path, columns=columns, intensities=(0.5, 0.1, 0.0)[: choice // 4 % 4]).batches():
        pass


def matrices(path, choice):
    read_matrices(path)


def saved(save, *arguments, **options):
    buffer = io.BytesIO()
    save(buffer, *arguments, **options)
    return buffer.getvalue()


def samples():
    table = np.random.default_rng(1).integers(0, 2, (24, 2), dtype=np.uint8)
    basis, bit = table.T
    rows = "".join(f"{index},{a},{b},signal\n" for index, (a, b) in enumerate(table))
    text = f"index,basis,bit,intensity\n{rows}# end\n"
    return [
        text.encode(),
        text.replace(",", ";").encode("utf-16"),
        gzip.compress(text.encode()),
        f"LabVIEW Measurement\n***End_of_Header***\nX_Value,basis,bit,Comment\n{rows}".encode(),
        json.dumps({"basis": basis.tolist(), "bit": bit.tolist()}).encode(),
        json.dumps([{"basis": "Z", "bit": 1}, {"basis": "X", "bit": None}]).encode(),
        b"KEY\n" + b"0110" * 20,
        b"1,000\n0,000\n" * 10,
        np.random.default_rng(2).bytes(64),
        np.random.default_rng(2).bytes(64).hex().encode(),
        np.tile(bit, 4).astype("<i2").tobytes(),
        b"\x89QREC\1\0\1" + bit.tobytes(),
        saved(np.save, table),
        saved(np.save, np.rec.fromarrays([basis, bit], names="basis,bit")),
        saved(np.savez, basis=basis, bit=bit),
        saved(scipy.sparse.save_npz, scipy.sparse.csr_array(table), compressed=False),
        b"1 1 0 1\n0 1 1 0\n",
        b"3 2\n2 2\n1 2 1\n2 2\n1 0\n1 2\n2 0\n1 2\n2 3\n",
        b"2 1 4\n0 3\n",
        b'{"n_rows":1,"n_columns":2,"colptr":[0,1,2],"rowval":[0,0],"qc_expansion_factor":4,"nzval":[1,4]}',
    ]


def main():
    readers = {reader.__name__: reader for reader in (keys, records, matrices)}
    if len(sys.argv) < 2 or sys.argv[1] not in readers:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        path, corpus = Path(folder, "input"), Path(folder, "corpus")
        corpus.mkdir()
        for number, sample in enumerate(samples()):
            for choice in (0, 1):
                (corpus / f"{number}-{choice}").write_bytes(bytes([choice]) + sample)

        def read(data):
            path.write_bytes(data[1:])
            with suppress(InputError):
                readers[sys.argv[1]](path, data[0] if data else 0)

        atheris.Setup([sys.argv[0], "-timeout=10", "-rss_limit_mb=2048", *sys.argv[2:], str(corpus)], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
