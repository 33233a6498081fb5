"""Reading a ledger export after other programs have saved it."""

import os
import subprocess
import sys

import pytest

from qrecon.formats import ledgers
from qrecon_common.base.errors import InputError

EXPORT = (
    "key_id,state,key_bits,verified_bits,discarded_bits,leaked_bits,"
    "syndromes,verification,requests,verdicts,error_count\n"
    "café,done,20000,20000,0,3422,3296,64,46,1,15\n"
)


@pytest.mark.parametrize(
    "content",
    [
        EXPORT.encode("utf-16"),
        EXPORT.replace(",", ";").replace("\n", "\r\n").encode("utf-8-sig"),
        EXPORT.replace("3422", "3422.0").replace("done", " Done").encode(),
    ],
)
def test_a_resaved_export_reads_the_same(tmp_path, content):
    (tmp_path / "export").write_bytes(content)
    (entry,) = ledgers.read_export(tmp_path / "export")
    assert (entry["key_id"], entry["state"], entry["leaked_bits"]) == ("café", "done", 3422)
    assert entry["leakage"]["syndromes"] == 3296


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (EXPORT.encode("cp1252"), "not UTF-8"),
        (EXPORT.replace("3422", "3.422").encode(), "leaked_bits of entry 1 is not a whole number"),
        (EXPORT.replace("20000,0", "20.000,0").encode(), "verified_bits of entry 1 is not a whole number"),
        (EXPORT.replace("verdicts", "votes").encode(), "entry 1 has no verdicts"),
        (f"{EXPORT}Total,,20000,20000,0,3422,3296,64,46,1,15\n".encode(), "state of entry 2"),
        (f"March\n{EXPORT}".encode(), "first line"),
        (b'[\n{"key_id": "a",}]', "line 2 is not valid JSON"),
        (b"[1]", "not a list of entries"),
    ],
)
def test_a_damaged_export_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "export").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        ledgers.read_export(tmp_path / "export")


def test_any_key_id_can_be_printed_in_an_ascii_locale(tmp_path):
    for name, text in (("a.csv", EXPORT), ("b.csv", EXPORT.replace("3422", "3423"))):
        (tmp_path / name).write_text(text, encoding="utf-8")
    command = [sys.executable, "-m", "qrecon", "ledger", "a.csv", "--compare", "b.csv"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    finished = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert "café: leaked_bits: 3422 against 3423" in finished.stdout.decode()
