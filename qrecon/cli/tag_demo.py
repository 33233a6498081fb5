"""`qrecon demo --tags`: files of simulated time tags, taken through two throwaway nodes."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from qrecon.cli.output import note, progress
from qrecon.cli.pair_run import Terms, conclude, run
from qrecon.cli.tag_link_options import describe

if TYPE_CHECKING:
    from qrecon.quantum.tags import TagLink


def run_tags(link: "TagLink", terms: Terms, as_json: bool) -> None:
    from qrecon.formats.records import read_records
    from qrecon.formats.tags import read_tags
    from qrecon.quantum.tag_files import LinkFiles, write_link
    from qrecon_common.config.options import Options

    Options(records=True, **terms.arguments)
    source, pulsed = link.source(), link.kind == "pulses"
    with tempfile.TemporaryDirectory(prefix="qrecon-") as scratch:
        with progress("Simulating") as update:
            write_link(link, files := LinkFiles.of(link, Path(scratch)), update)
        note(describe(link))
        hers = (
            read_records(files.alice, intensities=source.intensities)
            if pulsed
            else read_tags(files.alice, files.tagger)
        )
        report, _ = run("demo", (hers, read_tags(files.bob, files.tagger)), terms.adding(source=source))
    conclude(report, as_json)
