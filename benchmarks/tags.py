"""From time tags to a secret (Linux): `uv run python benchmarks/tags.py lock FOLDER | speed [SECONDS...]`.

FOLDER is tableTopDemoData/beacon of github.com/therealyingtong/doppler_correction, which has three real runs.
"""

import os
import re
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from qrecon.formats.tags import as_tagger, read_tags
from qrecon.lab.throwaway import Link, throwaway_link
from qrecon.quantum.tag_files import LinkFiles, write_link
from qrecon.quantum.tags import TagLink
from qrecon_common.base.tags import Tags
from qrecon_common.protocol.stages.own_tags import beacon_in, search

_RUN = re.compile(r"_(\d+)_(k?)HZ_.*Alice$")


def lock(folder: str, runs: int = 3) -> None:
    """The CPU time that Bob takes to find the beacon and the clock in the two opening stretches."""
    found = [(path, match) for path in sorted(Path(folder).glob("*")) if (match := _RUN.search(path.name))]
    if not found:
        sys.exit(f"{folder} has no run named like 20190416_1_kHZ_beaconTestAlice")
    for path, match in found:
        beacon_hz = int(match[1]) * (1000 if match[2] else 1)
        channels = {"H": 1, "V": 2, "D": 3, "A": 4}
        tagger = as_tagger({"channels": channels, "window_seconds": 10e-9, "beacon_hz": beacon_hz})
        timing, seconds, openings = tagger.timing, [], []
        for each in path, path.with_name(path.name.removesuffix("Alice") + "Bob"):
            times = Tags.joined(list(read_tags(each, tagger).batches())).times
            openings.append(times[times < times[0] + timing.opening])
        for _ in range(runs):
            began = time.process_time()
            # A node looks for each side's beacon twice: before the search, and again to follow it.
            for times in 2 * openings:
                beacon_in(times, timing)
            clock = search(openings[0], openings[1], timing)
            seconds.append(time.process_time() - began)
        result = f"drift {clock.line.drift * 1e6:.3f} ppm" if clock else "no lock"
        print(f"beacon at {beacon_hz} Hz: {result}, median {statistics.median(seconds):.2f} s of CPU")


def _cpu_seconds(link: Link) -> list[float]:
    """Of Alice's node, of Bob's, and of this process, which holds both clients."""
    fields = [
        Path(f"/proc/{each.pid}/stat").read_text().rpartition(")")[2].split() for each in link.processes
    ]
    return [
        *((int(each[11]) + int(each[12])) / os.sysconf("SC_CLK_TCK") for each in fields),
        time.process_time(),
    ]


def _distil(link: Link, files: LinkFiles) -> int:
    """The secret's length."""

    def side(role: str) -> bytes:
        client = getattr(link, role)
        client.submit_tags(
            "block", getattr(files, role), files.tagger, source=files.source, profile="balanced"
        )
        return client.fetch("block").packed

    with ThreadPoolExecutor(2) as threads:
        alices, bobs = threads.map(side, ("alice", "bob"))
    if alices != bobs or not alices:
        sys.exit("the two sides hold no common secret")
    return 8 * len(alices)


def speed(*lengths: str) -> None:
    """Entangled pairs at 5 million tags a second a side, from opening the files to holding both secrets.

    A tenth of the tags have a partner. Each length of recording gets new nodes, for their peak memory.
    """
    for length in map(float, lengths or (2, 8, 20)):
        pairs = TagLink(seconds=length, seed=1, pair_hz=5.16e7, detector_efficiency=0.1, loss_db=0)
        with tempfile.TemporaryDirectory() as scratch:
            tags = min(write_link(pairs, files := LinkFiles.of(pairs, Path(scratch))))
            with throwaway_link() as link:
                before, began = _cpu_seconds(link), time.perf_counter()
                secret = _distil(link, files)
                seconds = time.perf_counter() - began
                cpu = [now - then for now, then in zip(_cpu_seconds(link), before, strict=True)]
                statuses = (Path(f"/proc/{each.pid}/status").read_text() for each in link.processes)
                peaks = [int(status.split("VmHWM:")[1].split()[0]) * 1024 // 10**6 for status in statuses]
        print(
            f"{length:g} s, {tags:,} tags a side: {secret:,} secret bits in {seconds:.1f} s, which is "
            f"{tags / seconds / 1e6:.2f} million tags a second a side. CPU s: Alice {cpu[0]:.1f}, Bob "
            f"{cpu[1]:.1f}, both clients {cpu[2]:.1f}. Peak MB: Alice {peaks[0]}, Bob {peaks[1]}",
            flush=True,
        )


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["lock", folder]:
            lock(folder)
        case ["speed", *lengths]:
            speed(*lengths)
        case _:
            sys.exit(__doc__)
