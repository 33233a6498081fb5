"""`qrecon study`: rerun the paper's experiments."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Column, Table

from qrecon.lab.studies.catalogue import EXPERIMENTS, choose
from qrecon_common.base.errors import InputError
from qrecon_common.base.files import trying_to


def study(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="EXPERIMENT",
            help=f"Any of {', '.join(experiment.name for experiment in EXPERIMENTS)}. The default is all.",
            show_default=False,
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for NAME.csv and NAME.png, which are replaced.")
    ] = Path("study"),
    full: Annotated[bool, typer.Option("--full", help="Use the paper's numbers of keys.")] = False,
    frames: Annotated[
        int | None, typer.Option(min=2, max=100_000, help="Use this many keys at each point.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")] = 0,
    independent_errors: Annotated[
        bool,
        typer.Option("--independent", help="Flip each bit on its own, not an exact count in each key."),
    ] = False,
    workers: Annotated[int | None, typer.Option(min=1, help="Threads. The default is one a core.")] = None,
    plots: Annotated[bool, typer.Option(help="Draw the plots, which needs matplotlib.")] = True,
    show_list: Annotated[bool, typer.Option("--list", help="Describe the experiments and stop.")] = False,
) -> None:
    """Rerun the paper's experiments, and write a CSV file and a plot for each.

    All of them take a few minutes on two cores. Examples:

    \b
      qrecon study
      qrecon study leakage success --out results
      qrecon study --full
      qrecon study --frames 2 --no-plots
    """
    experiments = choose(names or [])
    if show_list:
        table = Table(Column("experiment", no_wrap=True), "subject", "keys", "--full", box=None)
        for each in experiments:
            table.add_row(each.name, each.subject, str(each.frames), str(each.full_frames))
        Console().print(table)
        return
    if full and frames is not None:
        raise InputError("--full and --frames both set the number of keys; give one of them")
    if plots and find_spec("matplotlib") is None:
        raise InputError(
            "the plots need matplotlib; install qrecon with its extra, qrecon[plots], "
            "or pass --no-plots for the CSV files alone"
        )
    _check_writable(out)

    from qrecon.lab.studies.bench import Bench
    from qrecon_common.config.settings import ReconcileConfig

    for number, experiment in enumerate(experiments, start=1):
        with _progress_bar(f"{number}/{len(experiments)} {experiment.name}") as progress:
            bench = Bench(
                frames=frames or (experiment.full_frames if full else experiment.frames),
                seed=seed,
                workers=workers or ReconcileConfig().workers,
                independent_errors=independent_errors,
                progress=progress,
            )
            result = experiment.run(bench)
        files = [_write(out / f"{experiment.name}.csv", result.to_csv().encode())]
        if plots:
            from qrecon.lab.studies.plots import figure_of, to_png

            picture = to_png(figure_of(result, experiment.subject))
            files.append(_write(out / f"{experiment.name}.png", picture))
        typer.echo(f"{experiment.subject}\n  paper: {experiment.claim}\n  here:  {result.summary}")
        typer.echo(f"  files: {' '.join(map(str, files))}")


@contextmanager
def _progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    console = Console(stderr=True)
    with Progress(
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def _check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be written now, and not after minutes of work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}; give --out another folder") from None


def _write(path: Path, data: bytes) -> Path:
    with trying_to(f"write {path}"):
        path.write_bytes(data)
    return path
