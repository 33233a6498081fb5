"""`qrecon pool`: topping up the authentication pool."""

import os
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from qrecon.cli.options import NodeDir
from qrecon.cli.output import note, say
from qrecon_common.base.errors import ConflictError, InputError
from qrecon_common.base.shell import command_line

app = typer.Typer(help="Top up the pre-shared pool that authenticates the link.", no_args_is_help=True)


@app.command()
def make(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The new secret file.")],
    keys: Annotated[int, typer.Option(metavar="N", help="How many keys it will authenticate.")] = 16384,
) -> None:
    """Write fresh random bytes, to be carried to both nodes in secret.

    Example: qrecon pool make march.pool
    """
    from qrecon_common.base.files import write_private
    from qrecon_common.crypto.mac_keys import MAX_BATCH_KEYS
    from qrecon_common.store.tables.pool import new_batch

    if not 1 <= keys <= MAX_BATCH_KEYS:
        raise InputError(f"one pool file covers from 1 to {MAX_BATCH_KEYS:,} keys, not {keys:,}")
    if os.path.lexists(file):
        raise InputError(f"{file} already exists and is never overwritten")
    try:
        write_private(file, new_batch(keys))
    except OSError as error:
        # The file is in place already if it was the folder's sync that failed.
        with suppress(OSError):
            file.unlink()
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    adding = command_line("qrecon", "pool", "add", "NODE_DIR", file)
    say(f"Wrote {file}. Run `{adding}` for each node, and then destroy it.")


@app.command()
def add(
    node: NodeDir,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file from `qrecon pool make`.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="First discard the pool, as after a restore from backup.")
    ] = False,
) -> None:
    """Add a pool file to a node, running or not. The other node needs the same file.

    Example: qrecon pool add link/alice march.pool
    """
    from qrecon.client import Client
    from qrecon_common.config.loading import load_config
    from qrecon_common.crypto.mac_keys import MAX_BATCH_KEYS, check_batch
    from qrecon_common.store import Store

    config = load_config(node)
    with file.open("rb") as source:
        content = source.read(1 << 22)
    if (count := check_batch(content)) > MAX_BATCH_KEYS or not count:
        raise InputError(
            f"{file} is not a pool file for 1 to {MAX_BATCH_KEYS:,} keys; use `qrecon pool make`"
        )
    try:
        store = Store(config.folder, config.role)
    except ConflictError:
        with Client(node) as client:
            keys = client.add_pool(content, replace=replace)
    else:
        with store.database.opening():
            store.pool.add(content, replace=replace)
            store.database.commit()
            keys = store.pool.available()
            store.database.close()
    say(f"The pool now covers {keys:,} keys.")
    note(f"Destroy {file} once both nodes have it.")
