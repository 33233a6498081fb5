"""`qrecon matrices`: list, build, import, export and inspect matrix sets."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer
from rich.console import Console
from rich.table import Column, Table

from qrecon.cli.output import print_json
from qrecon_common.base.errors import InputError, QreconError

if TYPE_CHECKING:
    from qrecon_common.codes.library import SetLibrary
    from qrecon_common.codes.sparse import SparseMatrix

app = typer.Typer(
    help="List, build, import, export and inspect sets of parity-check matrices.", no_args_is_help=True
)

_BUILT_IN = re.compile(r"paper-([0-9]{1,3})(-compact)?")
_LISTED_PAPER_SETS = 5

Sources = Annotated[
    list[str],
    typer.Argument(
        metavar="FILE...", help="Matrix files (alist, qc, JSON, npz, qrset) or names such as paper-3."
    ),
]
Output = Annotated[
    Path,
    typer.Argument(
        metavar="OUT", help="A name ending in .qrset, .alist, .qc, .bincsc.json, .qccsc.json or .npz."
    ),
]
Node = Annotated[Path | None, typer.Option(metavar="NODE_DIR", help="Also look up set IDs on this node.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Transpose = Annotated[bool, typer.Option("--transpose", help="Swap each matrix's rows and columns.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


@app.command("list", epilog="Example: qrecon matrices list link/alice")
def list_sets(
    node: Annotated[
        Path | None, typer.Argument(metavar="[NODE_DIR]", help="Add this node's imported sets.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the paper's sets and those imported on a node."""
    from qrecon_common.codes.paper import paper_set

    sets = [(f"paper-{count}", paper_set(count)) for count in range(1, _LISTED_PAPER_SETS + 1)]
    if node is not None:
        library = _library(node)
        for set_id in library.list():
            try:
                sets.append(("imported", library.get(set_id)))
            except QreconError as error:
                typer.echo(f"Skipped: {error}", err=True)
    entries = [
        {
            "name": name,
            "id": found.id,
            "matrices": len(found.matrices),
            "rows": found.rows,
            "columns": found.columns,
        }
        for name, found in sets
    ]
    if as_json:
        print_json(entries)
        return
    table = Table("name", "ID", *_numeric("matrices", "rows", "columns"), box=None)
    for name, found in sets:
        table.add_row(name, found.id[:16], *map(_count, (len(found.matrices), found.rows, found.columns)))
    Console().print(table)


@app.command(epilog="Example: qrecon matrices inspect h1.alist h2.alist --json")
def inspect(
    sources: Sources, node: Node = None, transpose: Transpose = False, as_json: AsJson = False
) -> None:
    """Show the ID, shape, degrees, 4-cycles and rank of matrices, stacked in the order given."""
    from qrecon.formats.matrices.summary import summarise

    summary = summarise(_load(sources, node, transpose))
    if as_json:
        print_json(summary)
    else:
        _show(summary)


@app.command("import", epilog="Example: qrecon matrices import link/alice h1.alist h2.alist")
def import_set(
    node: Annotated[Path, typer.Argument(metavar="NODE_DIR", help="The node's folder. It may be running.")],
    sources: Sources,
    transpose: Transpose = False,
) -> None:
    """Store matrices on a node as one set, and print its ID. Do the same on the other node."""
    from qrecon.formats.matrices.summary import summarise
    from qrecon_common.codes.explicit import ExplicitSet

    library = _library(node)
    matrix_set = ExplicitSet(matrices=_load(sources, node, transpose))
    summary = summarise(matrix_set.matrices)
    typer.echo(library.add(matrix_set))
    advice = f"Import it on the other node too, then submit with --matrix-set {matrix_set.id[:16]}"
    typer.echo("\n".join([_cost(summary), *summary["notes"], advice]), err=True)


@app.command(epilog="Example: qrecon matrices export paper-3 h.alist (writes h-1.alist to h-3.alist)")
def export(
    source: Annotated[
        str, typer.Argument(metavar="SET", help="A name such as paper-3, a set's ID, or a file.")
    ],
    out: Output,
    node: Node = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a set to files, or convert a file to another format."""
    _write(out, _load([source], node, False), overwrite)


@app.command(epilog="Example: qrecon matrices build own.qrset --rows 1000 --degrees 2:900,3:2400,8:700")
def build(
    out: Output,
    matrices: Annotated[int, typer.Option(min=1, max=16, help="How many matrices.")] = 1,
    waves: Annotated[str, typer.Option(help="separated or compact.")] = "separated",
    first: Annotated[
        str | None, typer.Option(metavar="FILE", help="Take the first matrix from here.")
    ] = None,
    rows: Annotated[int | None, typer.Option(help="Grow a first matrix with this many rows.")] = None,
    degrees: Annotated[str | None, typer.Option(help="Its columns, as DEGREE:COUNT,DEGREE:COUNT...")] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same set on every machine.")] = 0,
    node: Node = None,
    overwrite: Overwrite = False,
) -> None:
    """Build a set by the paper's construction: on its first matrix, on yours, or on a newly grown one."""
    from qrecon_common.codes import peg
    from qrecon_common.codes.paper import Waves, permuted_set

    if (rows is None) != (degrees is None) or (first is not None and rows is not None):
        raise InputError("give --rows and --degrees together, or --first, or none of them")
    if rows is not None and degrees is not None:
        base = peg.grow(rows, _parse_degrees(degrees), seed=seed)
    else:
        base = _load([first or "paper-1"], node, False)[0]
    _write(out, permuted_set(base, matrices, waves=cast(Waves, waves), seed=seed), overwrite)


def _library(node: Path) -> "SetLibrary":
    from qrecon_common.codes.library import SetLibrary
    from qrecon_common.config.loading import CONFIG_NAME

    if not (node / CONFIG_NAME).is_file():
        raise InputError(
            f"{node} is not a node's folder, as it has no {CONFIG_NAME}; `qrecon init` makes them"
        )
    return SetLibrary(node / "matrices")


def _load(sources: Sequence[str], node: Path | None, transpose: bool) -> "tuple[SparseMatrix, ...]":
    from qrecon.formats.matrices import read_matrices
    from qrecon_common.codes.paper import paper_set

    matrices: list[SparseMatrix] = []
    for source in sources:
        if name := _BUILT_IN.fullmatch(source):
            matrices += paper_set(int(name[1]), waves="compact" if name[2] else "separated").matrices
        elif re.fullmatch(r"[0-9a-fA-F]{6,64}", source) and not Path(source).exists():
            if node is None:
                raise InputError(
                    f"there is no file {source}; if it is an imported set's ID, add --node NODE_DIR"
                )
            matrices += _library(node).get(source).matrices
        else:
            matrices += read_matrices(source)
    return tuple(matrix.transposed() if transpose else matrix for matrix in matrices)


def _write(out: Path, matrices: "Sequence[SparseMatrix]", overwrite: bool) -> None:
    from qrecon.formats.matrices import write_matrices

    for path in write_matrices(out, matrices, overwrite=overwrite):
        typer.echo(path)


def _parse_degrees(text: str) -> dict[int, int]:
    pairs = [re.fullmatch(r"\s*([0-9]{1,9})\s*:\s*([0-9]{1,9})\s*", part) for part in text.split(",")]
    degrees = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(degrees) != len(pairs):
        raise InputError(
            f"--degrees gives each degree once with its column count, as 2:900,3:2400, not {text}"
        )
    return degrees


def _show(summary: dict[str, Any]) -> None:
    parts = [(f"H{number}", part) for number, part in enumerate(summary["matrices"], start=1)]
    table = Table(
        "", *_numeric("rows", "columns", "ones", "4-cycles"), "column degrees", "row degrees", box=None
    )
    for name, part in parts + [("stack", summary)] * (len(parts) > 1):
        counts = [_count(part[key]) for key in ("rows", "columns", "ones", "four_cycles")]
        table.add_row(name, *counts, _degrees(part["column_degrees"]), _degrees(part["row_degrees"]))
    typer.echo(f"ID {summary['id'] or 'none'}")
    Console().print(table)
    typer.echo("\n".join([_cost(summary), *summary["notes"]]))


def _cost(summary: dict[str, Any]) -> str:
    rank, columns = summary["rank"], summary["columns"]
    if rank is None:
        return f"A frame's syndromes disclose at most {summary['rows']:,} of its {columns:,} bits."
    share = rank / columns
    return f"Rank {rank:,}: a frame's syndromes disclose {rank:,} of its {columns:,} bits ({share:.2%})."


def _degrees(histogram: dict[int, int]) -> str:
    if len(histogram) > 8:
        return f"{min(histogram)} to {max(histogram)}"
    return " ".join(f"{degree}:{count}" for degree, count in histogram.items())


def _numeric(*headers: str) -> list[Column]:
    return [Column(header, justify="right", no_wrap=True) for header in headers]


def _count(value: int | None) -> str:
    return "?" if value is None else f"{value:,}"
