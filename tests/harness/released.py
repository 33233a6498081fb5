"""The releases: their source, and the transcripts and node folders that they wrote.

tests/released/record.py made the recordings. They change only if that script does.
"""

import gzip
import io
import json
import re
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest

from harness.nodes import NodePair
from harness.recorder_shared import RECORDINGS
from harness.recorder_shared import call_delivery as call_delivery
from harness.recorder_shared import recorded_options as recorded_options
from qrecon_common.base.bits import Key
from qrecon_common.base.records import Records

FIRST, SECOND = "83d5bb0", "1536c2b"
COMMITS = {
    FIRST: "83d5bb046704cdc3c66897b338aa272d0bcfaa2b",
    SECOND: "1536c2beac48284f8864b4567885d35286a3571e",
}
ROOT = Path(__file__).resolve().parents[2]


def checkout(release=FIRST):
    """The release's files. They are kept between runs, and with them the kernels that it has compiled."""
    commit = COMMITS[release]
    folder = ROOT / ".released_cache" / commit
    if folder.is_dir():
        return folder
    command = ["git", "-C", ROOT, "archive", commit, "qrecon", "common", "alice", "bob", "tests/harness"]
    if not shutil.which("git") or (archive := subprocess.run(command, capture_output=True)).returncode:
        pytest.skip(f"git cannot find the released commit {release} in this checkout's history")
    folder.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            _extract(files, Path(scratch, "files"))
        try:
            Path(scratch, "files").rename(folder)
        except OSError:
            # Another test process may have got there first.
            if not folder.is_dir():
                raise
    return folder


def recording(name, release=FIRST):
    return json.loads(gzip.decompress((RECORDINGS / release / f"{name}.json.gz").read_bytes()))


def recorded_key(entry):
    return Key.from_bytes(bytes.fromhex(entry["hex"]), entry["bits"])


def recorded_records(entry):
    index = np.cumsum(np.frombuffer(bytes.fromhex(entry["gaps"]), "<u2"), dtype=np.uint64)
    return Records(codes=np.frombuffer(bytes.fromhex(entry["codes"]), np.uint8), index=index)


def unpack_folders(root, release=FIRST):
    """Make `root`/alice and `root`/bob as the release left them, and return their NodePair, not yet started.

    Only the credentials and the ports are new. `recording("folders", release)` says what the folders hold.
    """
    pair = NodePair(root, pool_keys=0, delivery=True)
    configs = [node.config for node in pair.nodes]
    for node in pair.nodes:
        for path in node.folder.glob("pool/*"):
            path.unlink()
    with tarfile.open(RECORDINGS / release / "folders.tar.xz") as files:
        _extract(files, root)
    for config in configs:
        # In the order in which config.toml gives them.
        peer, others = config.peer, (config.local, config.metrics, config.delivery)
        addresses = iter([peer.listen, peer.address, *(section.listen for section in others)])
        path = config.folder / "config.toml"
        path.write_text(re.sub(r"127\.0\.0\.1:\d+", lambda _, new=addresses: next(new), path.read_text()))
    return pair


def _extract(files, folder):
    for member in files:
        if member.isfile():
            path = folder / member.name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(files.extractfile(member).read())
            path.chmod(member.mode)


def as_released(now, then):
    """`now` without the fields that `then` lacks, at any depth: a later version may add to a record."""
    if isinstance(now, dict) and isinstance(then, dict):
        return {name: as_released(now[name], then[name]) for name in then if name in now}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(as_released, now, then))
    return now
