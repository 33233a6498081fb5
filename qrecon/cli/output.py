"""The terminal. Results go to standard output, all else to standard error, and no text is read as markup."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    SpinnerColumn,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

results = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)
notes = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def plain(text: str) -> str:
    return "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)


def say(text: str, style: str = "") -> None:
    results.print(plain(text), style=style, soft_wrap=True)


def note(text: str) -> None:
    notes.print(plain(text))


def warn(text: str) -> None:
    notes.print(Text.assemble(("Warning: ", "yellow"), plain(text)))


def complain(text: str) -> None:
    notes.print(Text.assemble(("Error: ", "bold red"), plain(text)))


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2), flush=True)


@contextmanager
def progress(description: str) -> Iterator[Callable[..., None]]:
    """A bar that shows on a terminal only. The function takes a new description, and the share done."""
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
    )
    bar = Progress(
        *columns,
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        disable=not notes.is_terminal,
        refresh_per_second=5,
        redirect_stdout=False,
    )
    with bar:
        task = bar.add_task(description, total=None)

        def update(text: str, share: float | None = None) -> None:
            bar.update(
                task, description=plain(text)[:90], completed=share, total=None if share is None else 1.0001
            )

        yield update


def key_progress(update: Callable[..., None]) -> Callable[[dict[str, Any]], None]:
    def show(status: dict[str, Any]) -> None:
        update(
            status["detail"] or "Reconciling",
            (status["verified_bits"] + status["discarded_bits"]) / max(status["key_bits"], 1),
        )

    return show
