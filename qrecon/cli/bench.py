"""`qrecon bench`: leakage, round trips and speed on this machine."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Column, Table

from qrecon.cli.options import AsJson
from qrecon.cli.output import print_json, progress, results, say
from qrecon_common.base.errors import InputError, StateError

if TYPE_CHECKING:
    from qrecon.lab.bench.chain import Chain
    from qrecon.lab.bench.decoder import Comparison


def bench(
    bits: Annotated[int, typer.Option(metavar="N", help="The length of each key.")] = 32_000_000,
    qber: Annotated[
        list[float] | None, typer.Option(metavar="Q", help="Repeat for each rate; 1, 2, 5 and 8% by default.")
    ] = None,
    profile: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Repeat for each profile; every profile by default."),
    ] = None,
    runs: Annotated[
        int, typer.Option(metavar="N", min=1, help="Keys for each row; speed is their median.")
    ] = 1,
    seed: Annotated[int, typer.Option(metavar="S", min=0, help="The same seed simulates the same keys.")] = 1,
    decoder: Annotated[
        bool, typer.Option(help="Also time the bare decoder, and `ldpc` if installed.")
    ] = True,
    chain: Annotated[bool, typer.Option(help="Also time each stage from records to a secret.")] = True,
    detections: Annotated[
        int, typer.Option(metavar="N", min=200_000, max=10**8, help="The size of that block of records.")
    ] = 4_000_000,
    as_json: AsJson = False,
) -> None:
    """Measure leakage and speed on this machine, for sifted keys and for each stage from records to a secret.

    Examples:

        qrecon bench
        qrecon bench --profile fast --qber 0.02 --runs 5
    """
    from qrecon.lab.bench.chain import measure_chain
    from qrecon.lab.bench.decoder import bare_speed, compare_decoders
    from qrecon.lab.bench.path import measure
    from qrecon_common.config.options import PROFILE_NAMES, Options, check_key_bits
    from qrecon_common.config.settings import ReconcileConfig
    from qrecon_common.jit.target import VECTOR_PATH

    check_key_bits(bits)
    cells = [(name, rate) for name in profile or PROFILE_NAMES for rate in qber or (0.01, 0.02, 0.05, 0.08)]
    for name, rate in cells:
        Options(profile=name)
        if not 0 <= rate <= 0.5:
            raise InputError(f"--qber is a fraction from 0 to 0.5, such as 0.02 for 2%, not {rate:g}")
    shares: list[float | None] = []
    cores = ReconcileConfig().workers
    rows, bare, whole, steps = [], None, None, len(cells) + chain + decoder
    with progress("Starting") as update:
        for done, (name, rate) in enumerate(cells):
            update(f"{name} at {100 * rate:g}%", done / steps)
            rows.append(measure(name, rate, bits=bits, runs=runs, seed=seed))
            alone = decoder and bare_speed(name, rate)
            shares.append(rows[-1].mbit_per_second / (cores * alone) if alone else None)
        if chain:
            update("From records to a secret", len(cells) / steps)
            whole = measure_chain(detections, seed)
        if decoder:
            update("The bare decoder", (steps - 1) / steps)
            bare = compare_decoders()
    if as_json:
        print_json(
            {
                "vector_path": VECTOR_PATH,
                "cores": cores,
                "bits": bits,
                "rows": [
                    {**asdict(row), "share_of_decoder": share}
                    for row, share in zip(rows, shares, strict=True)
                ],
                "decoder": {**asdict(bare), "ratio": bare.ratio} if bare else None,
                "chain": asdict(whole) if whole else None,
            }
        )
    else:
        say(
            f"Vector path: {VECTOR_PATH}. Cores: {cores}, shared by both nodes. Keys of {bits:,} bits.",
            "bold",
        )
        headings = ("QBER", "f", "frames lost", "round trips per frame", "Mbit/s", "of the decoder")
        table = Table("profile", *(Column(name, justify="right") for name in headings), box=None)
        for row, share in zip(rows, shares, strict=True):
            table.add_row(
                row.profile,
                f"{100 * row.qber:g}%",
                "-" if row.efficiency is None else f"{row.efficiency:.3f}",
                f"{row.frames_lost} of {row.frames}",
                f"{row.round_trips_per_frame:.2f}",
                f"{row.mbit_per_second:.1f}",
                "-" if share is None else f"{share:.0%}",
            )
        results.print(table)
        if any(shares):
            say(
                " The last column is the speed as a share of the bare decoder's on one core, times the cores."
            )
        if whole:
            _print_chain(whole)
        if bare:
            _print_decoders(bare)
    if any(row.frames_lost for row in rows):
        raise StateError("some frames were discarded")


def _print_chain(chain: "Chain") -> None:
    say(
        f"From {chain.detections:,} detections at {chain.km:g} km to {chain.secret_bits:,} secret bits:",
        "bold",
    )
    headings = ("seconds", "share", "million detections/s")
    table = Table("stage", *(Column(name, justify="right") for name in headings), box=None)
    for name, seconds in {**chain.stages, "whole chain": chain.seconds}.items():
        rate = f"{chain.detections / seconds / 1e6:.1f}" if seconds > 0 else "-"
        table.add_row(name, f"{seconds:.3f}", f"{seconds / chain.seconds:.0%}", rate)
    results.print(table)
    say(f" The slowest stage here is {max(chain.stages, key=chain.stages.__getitem__)}.")


def _print_decoders(bare: "Comparison") -> None:
    say(
        f"The bare decoder on one core, at {bare.qber:.0%}, on one matrix with f = {bare.efficiency:.3f}:",
        "bold",
    )
    for speed in filter(None, (bare.ours, bare.ldpc)):
        failed = f"{speed.failures} of {speed.frames} frames failed"
        say(f" {speed.name}: {speed.mbit_per_second:.3g} Mbit/s, {speed.iterations:.0f} iterations, {failed}")
    if bare.ldpc is None:
        say(" Install the ldpc package to time it on the same frames.")
    elif bare.ratio:
        say(f" qrecon is {bare.ratio:,.0f} times as fast.")
