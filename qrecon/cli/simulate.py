"""`qrecon simulate`: write the records or the time tags of a simulated quantum link."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qrecon.cli.fibre_options import FibreOptions
from qrecon.cli.options import AsJson, with_groups
from qrecon.cli.output import print_json, progress, say
from qrecon.cli.tag_link_options import TagLinkOptions, describe
from qrecon_common.base.errors import InputError
from qrecon_common.base.shell import command_line

if TYPE_CHECKING:
    from qrecon.quantum.tags import TagLink
    from qrecon_common.base.records import Records


@with_groups
def simulate(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for both sides' files and source.toml.")
    ],
    link: FibreOptions,
    tags: TagLinkOptions,
    source: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Simulate the source and the receiver that this source.toml states."
        ),
    ] = None,
    binary: Annotated[bool, typer.Option("--binary", help="Write the compact .qrec form, not CSV.")] = False,
    every_pulse: Annotated[
        bool, typer.Option("--every-pulse", help="Give Alice a row for each pulse, detected or not.")
    ] = False,
    seed: Annotated[int | None, typer.Option(min=0, help="The same seed gives the same records.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that are already there.")] = False,
    as_json: AsJson = False,
) -> None:
    """Simulate a quantum link, 50 km by default, and write both sides' detector records or time tags.

    Examples:

    \b
      qrecon simulate --km 50 --out run
      qrecon simulate --km 100 --detections 1e7 --binary --out far
      qrecon simulate --receiver passive --detector-efficiencies 0.58,0.61,0.55,0.63 --out lab
      qrecon simulate --eavesdropper photon-splitting --out attacked
      qrecon simulate --tags --drift-ppm -165 --fades 1,1.5 --out tagged
    """
    from qrecon.formats.records import write_records

    if tagged := tags.link(link, seed):
        if source or binary or every_pulse:
            flag = "--source" if source else "--binary" if binary else "--every-pulse"
            raise InputError(f"{flag} is for simulated records; leave it out with --tags")
        _write_tags(tagged, out, force=force, as_json=as_json)
        return
    fibre, block = link.simulate(source_file=source, seed=seed, every_pulse=every_pulse)
    if not block.detections:
        raise InputError(f"none of the {block.pulses:,} pulses was detected; send more, or shorten the fibre")
    suffix = "qrec" if binary else "csv"
    alice, bob, toml = out / f"alice.{suffix}", out / f"bob.{suffix}", out / "source.toml"
    _make_room(out, (alice, bob, toml), force=force)
    with progress("Simulating") as update:

        def shown(path: Path, batches: Iterator["Records"]) -> Iterator["Records"]:
            for batch in batches:
                yield batch
                if batch.index is not None:
                    update(f"Writing {path}", int(batch.index[-1]) / block.pulses)

        write_records(alice, shown(alice, block.alice()), intensity=block.source.levels > 1)
        write_records(bob, shown(bob, block.bob()), intensity=False)
    toml.write_text(block.source.to_toml(), encoding="utf-8")
    if as_json:
        files = {"alice": str(alice), "bob": str(bob), "source": str(toml)}
        counts = {"pulses": block.pulses, "detections": block.detections}
        print_json({**counts, "fibre": asdict(fibre), "truth": asdict(block.truth), "files": files})
        return
    attack = f", under the {fibre.eavesdropper} attack" if fibre.eavesdropper else ""
    say(
        f"Sent {block.pulses:,} pulses of {block.source.protocol} over {fibre.km:g} km "
        f"({fibre.loss_db:g} dB){attack}. Bob detected {block.detections:,}."
    )
    say(f"Wrote {alice}, {bob} and {toml}. Next:")
    words = ["qrecon", "distill", alice, bob, "--source", toml, "--test-key", "--out", "result"]
    say(f"  {command_line(*words)}")


def _write_tags(link: "TagLink", out: Path, *, force: bool, as_json: bool) -> None:
    from qrecon.quantum.tag_files import LinkFiles, write_link

    _make_room(out, files := LinkFiles.of(link, out), force=force)
    with progress("Simulating") as update:
        hers, his = write_link(link, files, update)
    unit = "tags" if link.kind == "pairs" else "pulses"
    if as_json:
        paths = {name: str(path) for name, path in files._asdict().items()}
        print_json({f"alice_{unit}": hers, "bob_tags": his, "link": asdict(link), "files": paths})
        return
    say(describe(link))
    say(f"Alice has {hers:,} {unit}, and Bob {his:,} tags.")
    say(f"Wrote {files.alice}, {files.bob}, {files.tagger} and {files.source}. Next:")
    settings: list[str | Path] = ["--tags", files.tagger, "--source", files.source, "--test-key"]
    say(f"  {command_line('qrecon', 'distill', files.alice, files.bob, *settings, '--out', 'result')}")


def _make_room(out: Path, files: Iterable[Path], *, force: bool) -> None:
    # Files of these names may be a lab's real recordings, so only --force replaces them.
    if not force and (taken := [path for path in files if path.exists()]):
        raise InputError(f"{taken[0]} exists; give --out another folder, or pass --force to replace it")
    out.mkdir(parents=True, exist_ok=True)
