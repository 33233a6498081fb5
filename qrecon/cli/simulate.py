"""`qrecon simulate`: write the records of a simulated quantum link."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qrecon.cli.fibre_options import FibreOptions
from qrecon.cli.options import AsJson, with_groups
from qrecon.cli.output import print_json, progress, say
from qrecon_common.base.errors import InputError
from qrecon_common.base.shell import command_line

if TYPE_CHECKING:
    from qrecon_common.base.records import Records


@with_groups
def simulate(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for both records and source.toml.")],
    link: FibreOptions,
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
    """Simulate a quantum link, 50 km by default, and write both sides' detector records.

    Examples:

    \b
      qrecon simulate --km 50 --out run
      qrecon simulate --km 100 --detections 1e7 --binary --out far
      qrecon simulate --receiver passive --detector-efficiencies 0.58,0.61,0.55,0.63 --out lab
      qrecon simulate --eavesdropper photon-splitting --out attacked
    """
    from qrecon.formats.records import write_records

    fibre, block = link.simulate(source_file=source, seed=seed, every_pulse=every_pulse)
    if not block.detections:
        raise InputError(f"none of the {block.pulses:,} pulses was detected; send more, or shorten the fibre")
    suffix = "qrec" if binary else "csv"
    alice, bob, toml = out / f"alice.{suffix}", out / f"bob.{suffix}", out / "source.toml"
    # Files of these names may be a lab's real records, so only --force replaces them.
    if not force and (taken := [path for path in (alice, bob, toml) if path.exists()]):
        raise InputError(f"{taken[0]} exists; give --out another folder, or pass --force to replace it")
    out.mkdir(parents=True, exist_ok=True)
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
