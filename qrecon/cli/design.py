"""`qrecon design`: derive the degree tables of the rate-adaptive sets."""

from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table

from qrecon_common.base.errors import InputError


def design(
    profile: Annotated[
        list[str] | None,
        typer.Option(help="lean, efficient, balanced or fast; may be repeated. Default: all."),
    ] = None,
    qber: Annotated[
        list[float] | None,
        typer.Option(help="An error rate to design for; may be repeated. Default: nine from 0.001 to 0.11."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Chooses the search's starting point.")] = 0,
) -> None:
    """Derive the column degrees of the built-in codes by density evolution.

    Prints the tables as Python source, and on stderr what each should reach. All take a few minutes.

    Example: qrecon design --profile fast --qber 0.02
    """
    from qrecon.lab.design.search import DESIGN_RATES, GOALS, Design, as_source, check_rate, derive

    names, rates = list(dict.fromkeys(profile or GOALS)), sorted(set(qber or DESIGN_RATES))
    for name in names:
        if name not in GOALS:
            raise InputError(f"there is no profile {name!r}; choose from {', '.join(GOALS)}")
    for rate in rates:
        check_rate(rate)

    console = Console(stderr=True)
    table = Table("profile", "QBER", "designed f", "threshold f", "mean degree", "iterations")
    families: dict[str, list[Design]] = {name: [] for name in names}
    with console.status("") as status:
        for name in names:
            for rate in rates:
                status.update(f"Designing {name} for {rate:.2%}")
                found = derive(GOALS[name], rate, seed)
                families[name].append(found)
                table.add_row(
                    name,
                    f"{rate:.2%}",
                    f"{found.efficiency:.3f}",
                    f"{found.threshold:.3f}",
                    f"{found.mean_degree:.2f}",
                    f"{found.iterations:.0f}",
                )
    console.print(table)
    typer.echo(as_source(families.items()))
