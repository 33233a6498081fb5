"""`qrecon plot`: the status page's plots, as a file."""

import io
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from qrecon.cli.ledger import read_ledger
from qrecon.cli.output import note
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}


def plot(
    source: Annotated[
        Path, typer.Argument(metavar="SOURCE", help="A running node's folder, or an export of its ledger.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .png, .svg or .pdf file.")],
    last: Annotated[
        str | None, typer.Option(metavar="TIME", help="Only this long before the last block: 10m, 6h, 30d.")
    ] = None,
    only: Annotated[
        str | None, typer.Option(metavar="NAME,...", help="Some of qber, rate, efficiency, pool and stock.")
    ] = None,
) -> None:
    """Plot a link over time: QBER, secret bits a second, f, authentication keys and keys in stock.

    Examples:

        qrecon plot link/bob --out link.png
        qrecon plot bob.csv --last 6h --only qber,rate --out figure.pdf
    """
    check_plot(out, "--out")
    span = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?([smhd])", last or "")
    if last is not None and not span:
        raise InputError(f"--last is a number and s, m, h or d, such as 6h, not {last!r}")

    from qrecon.formats import ledgers
    from qrecon.lab.link_plots import link_figure
    from qrecon_common.service.status_page.curves import PLOTS

    names = list(PLOTS) if only is None else [name.strip() for name in only.split(",")]
    if unknown := [name for name in names if name not in PLOTS]:
        raise InputError(f"--only takes some of {', '.join(PLOTS)}, not {unknown[0]!r}")
    entries = read_ledger(source) if source.is_dir() else ledgers.read_figures(source)
    figure = link_figure(entries, names, float(span[1]) * _UNIT_SECONDS[span[2]] if span else None)
    save_plot(figure, out)


def check_plot(out: Path, option: str) -> None:
    if out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{option} takes a .png, .svg or .pdf file, not {out}")
    if find_spec("matplotlib") is None:
        raise InputError("a plot needs matplotlib; install qrecon with its extra, qrecon[plots]")


def save_plot(figure: Any, out: Path) -> None:
    drawn = io.BytesIO()
    figure.savefig(drawn, format=out.suffix[1:].lower(), dpi=200)
    with trying_to(f"write {out}"):
        out.write_bytes(drawn.getvalue())
    note(f"Wrote {out}")
