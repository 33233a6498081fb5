"""`qrecon status`: a node at a glance, once or live."""

import json
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from qrecon.cli.options import AsJson, NodeDir
from qrecon.cli.output import plain, print_json, results
from qrecon_common.base.errors import UnavailableError
from qrecon_common.security.source import assumed

_REFRESH_SECONDS = 0.5
#: A narrower terminal has no room for a key's figures beside its note.
_WIDE_COLUMNS = 140
_FIGURES = {"qber": ".2%", "efficiency": ".3f", "secret_bits": ",", "seconds": ".2f"}


def status(
    node: NodeDir,
    watch: Annotated[bool, typer.Option("--watch", help="Keep the view up to date until Ctrl-C.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show a running node: its peer, queue, pool and latest keys.

    Examples:

        qrecon status link/bob
        qrecon status link/bob --watch
    """
    from qrecon.client import Client

    with Client(node) as client:
        now = client.status()
    if watch:
        _watch(node, as_json)
    elif as_json:
        print_json(now)
    else:
        results.print(_view(now))


def _watch(node: Path, as_json: bool) -> None:
    """Keep the status up to date on the screen. If the output is not a terminal, print each change in
    turn."""
    from qrecon.client import Client

    last = None
    with (
        Client(node, connect_seconds=0) as client,
        Live(console=results, auto_refresh=False, redirect_stdout=False) as live,
    ):
        while True:
            try:
                now = client.status()
            except UnavailableError as error:
                now = {"error": str(error)}
            if now != last and as_json:
                print(json.dumps(now), flush=True)
            elif now != last and results.is_terminal:
                live.update(_view(now), refresh=True)
            elif now != last:
                results.print(_view(now))
            last = now
            time.sleep(_REFRESH_SECONDS)


def _view(now: dict[str, Any]) -> Group:
    if "error" in now:
        return Group(Text(plain(now["error"]), "red"))
    peer = (
        ("connected", "green")
        if now["peer_connected"]
        else (plain(f"not connected: {now['peer_detail']}"), "red")
    )
    return Group(
        Text(f"{now['role'].title()} is running{_start_up_note(now)}.", "bold"),
        Text.assemble("Peer:  ", peer),
        Text(f"Queue: {now['queued_keys']:,} keys, {now['queued_bits']:,} bits"),
        Text(f"Authentication pool: {now['pool_bits']:,} bits, enough for {now['pool_keys']:,} keys"),
        *map(Text, _further_lines(now)),
        *(Text(plain(f"Warning: {warning}"), "yellow") for warning in now["warnings"]),
        *([key_table(now["keys"])] if now["keys"] else []),
    )


def _further_lines(now: dict[str, Any]) -> list[str]:
    lines = []
    if now["stock_keys"] is not None:
        lines.append(f"Stock: {now['stock_keys']:,} keys to issue, {now['stock_bits']:,} bits stored")
    if ended := [entry for entry in now["keys"] if entry["ended_at"] is not None]:
        *figures, moment = _figures(latest := max(ended, key=lambda entry: entry["ended_at"]))
        forms = ("QBER {}", "f = {}", "{} secret bits", "{} s")
        parts = [form.format(each) for form, each in zip(forms, figures, strict=True) if each]
        lines.append(f"Latest key: {', '.join([*parts, f'ended {moment} UTC'])}")
        lines += assumed(latest["assumptions"])
    lines += map(_stream_line, now["streams"])
    if now["page_url"]:
        lines.append(f"Status page: {now['page_url']}")
    return lines


def _stream_line(stream: dict[str, Any]) -> str:
    unit = "rounds" if stream["records"] else "bits"
    parts = [
        f"{stream['position']:,} {unit} written",
        f"lag {stream['lag']:,} {unit} and {stream['lag_seconds']:.1f} s",
        f"{stream['ended_blocks']:,} of {stream['blocks']:,} blocks ended",
        *(f"{stream[name]:,} {name}" for name in ("dropped", "slips") if stream[name]),
        *(name for name in ("full", "paused", "finished") if stream[name]),
    ]
    return plain(f"Stream {stream['name']}: {'; '.join(filter(None, [', '.join(parts), stream['detail']]))}")


def qber_of(entry: dict[str, Any]) -> float | None:
    """A block's error rate: from error correction or, if it never got that far, from parameter estimation."""
    rates = (entry[name] for name in ("qber", "qber_basis_1", "qber_basis_0"))
    return next((rate for rate in rates if rate is not None), None)


def _figures(entry: dict[str, Any]) -> list[str]:
    ended_at = entry["ended_at"]
    entry = {**entry, "qber": qber_of(entry)}
    return [
        *("" if entry[name] is None else format(entry[name], form) for name, form in _FIGURES.items()),
        "" if ended_at is None else f"{datetime.fromtimestamp(ended_at, UTC):%Y-%m-%d %H:%M:%S}",
    ]


def key_table(entries: Sequence[dict[str, Any]]) -> Table:
    numbers = (
        Column(name, justify="right", no_wrap=True) for name in ("bits", "verified", "syndromes", "leaked")
    )
    wide = results.width >= _WIDE_COLUMNS
    later = ("QBER", "f", "secret", "seconds", "ended, UTC") if wide else ()
    table = Table(
        Column("key", overflow="fold"),
        Column("state", no_wrap=True),
        *numbers,
        Column("note", overflow="fold"),
        *(Column(name, justify="right", no_wrap=True) for name in later),
        box=None,
    )
    for entry in entries:
        counts = (
            entry["key_bits"],
            entry["verified_bits"],
            entry["leakage"]["syndromes"],
            entry["leaked_bits"],
        )
        table.add_row(
            Text(plain(entry["key_id"])),
            entry["state"],
            *(f"{count:,}" for count in counts),
            Text("\n").join(
                [
                    *([Text(plain(entry["detail"]))] if entry["detail"] else []),
                    *(Text(plain(f"Assumed: {name}")) for name in entry["assumptions"]),
                    *(Text(plain(f"Warning: {warning}"), "yellow") for warning in entry["warnings"]),
                ]
            ),
            *(_figures(entry) if wide else ()),
        )
    return table


def _start_up_note(status: dict[str, Any]) -> str:
    if not status["warming_up"]:
        return ""
    return f", and {'compiling' if status['compiling'] else 'loading'} its kernels"
