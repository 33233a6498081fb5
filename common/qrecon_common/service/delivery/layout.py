"""The key store's formats, each as the step from the one before."""

import time

from qrecon_common.store.database import Database, Layout

#: The default key. Blocks are divided in multiples of it.
UNIT_BYTES = 32


def _to_1(database: Database) -> None:
    database.write_script(
        """
        CREATE TABLE owner (role TEXT NOT NULL);
        -- Kept for ever, so that a block which was used up cannot be deposited again.
        CREATE TABLE deposits (block_id BLOB PRIMARY KEY, fingerprint BLOB NOT NULL) WITHOUT ROWID;
        -- This side issues the bytes from share_start to share_end, and has yet to issue the last `unissued`.
        CREATE TABLE blocks (
            number INTEGER PRIMARY KEY, block_id BLOB NOT NULL UNIQUE, tag_key BLOB NOT NULL,
            share_start INTEGER NOT NULL, share_end INTEGER NOT NULL,
            unissued INTEGER NOT NULL, undelivered INTEGER NOT NULL);
        CREATE INDEX stocked ON blocks (number, unissued) WHERE unissued >= 32;
        CREATE INDEX scraps ON blocks (unissued) WHERE unissued < 32;
        CREATE TABLE pieces (
            block INTEGER NOT NULL, start INTEGER NOT NULL, padded BLOB NOT NULL, UNIQUE (block, start))
        """
    )
    database.write("INSERT INTO owner VALUES (?)", database.role)


def _to_2(database: Database) -> None:
    """Blocks get an age, which for those already stored counts from now. No row is rewritten."""
    database.write_script(
        f"""
        ALTER TABLE blocks ADD COLUMN deposited_at REAL NOT NULL DEFAULT {int(time.time())};
        CREATE INDEX ages ON blocks (deposited_at)
        """
    )


def _to_3(database: Database) -> None:
    """`deposited_at` is read from a clock that is saved in `meta`, and that starts among the older dates."""
    database.write_script(
        """
        CREATE TABLE meta (name TEXT PRIMARY KEY, value);
        -- What `unissued` was, while the block is perhaps too old to issue from.
        ALTER TABLE blocks ADD COLUMN withheld INTEGER NOT NULL DEFAULT 0;
        CREATE INDEX withheld_blocks ON blocks (deposited_at) WHERE withheld
        """
    )


LAYOUT = Layout(
    noun="key store",
    migrations=(_to_1, _to_2, _to_3),
    owner="SELECT role FROM owner",
    page_bytes=512,
    application_id=int.from_bytes(b"qrVa"),
    # Every delivery erases, and a log that is emptied leaves its pages in free disk blocks.
    write_ahead=False,
)
