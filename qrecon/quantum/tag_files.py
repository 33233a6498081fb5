"""Writing a simulated link's time tags as the files that a lab would have."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qrecon.formats.records import write_records
from qrecon.formats.tags import as_tagger
from qrecon.formats.tags.binary import FORMS
from qrecon.quantum.tags import TagLink
from qrecon_common.base.files import trying_to, write_private
from qrecon_common.base.tags import Tags


class LinkFiles(NamedTuple):
    alice: Path
    bob: Path
    tagger: Path
    source: Path

    @classmethod
    def of(cls, link: TagLink, folder: Path) -> "LinkFiles":
        hers = "alice.ts" if link.kind == "pairs" else "alice.qrec"
        return cls(*(folder / name for name in (hers, "bob.ts", "tagger.toml", "source.toml")))


def write_link(
    link: TagLink, files: LinkFiles, progress: Callable[[str, float], object] = lambda *_: None
) -> tuple[int, int]:
    """Write the four files, with tags as Swabian's dump. Gives the number of each side's tags or pulses."""
    counts = [0, 0]

    def batches(side: int) -> Iterator[Any]:
        # The link is simulated once for each side, so that each file is written whole or not at all.
        for *parts, done in link.slices():
            part: Any = parts[side]
            counts[side] += len(part) if isinstance(part, Tags) else part.codes.size
            yield part
            progress(f"Writing {files[side]}", done)

    def dumped(tags: Tags) -> bytes:
        table, records = link.table(tags), np.zeros(len(tags), FORMS["swabian"].record)
        records["time"], records["channel"] = table["time_ps"], table["channel"]
        return records.tobytes()

    if link.kind == "pulses":
        write_records(files.alice, batches(0), intensity=True)
    for side in (0, 1) if link.kind == "pairs" else (1,):
        with trying_to(f"write {files[side]}"):
            write_private(files[side], map(dumped, batches(side)))
    tagger = as_tagger({**link.tagger(), "format": "swabian"})
    for path, settings in ((files.tagger, tagger), (files.source, link.source())):
        with trying_to(f"write {path}"):
            path.write_text(settings.to_toml(), encoding="utf-8")
    return counts[0], counts[1]
