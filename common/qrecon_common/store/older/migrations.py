"""The store's formats, each as the step from the one before. A new store takes every step too.

A released step never changes, so it spells out its own numbers and calls none of the code that may.
"""

import os

from qrecon_common.store.database import Database, Layout
from qrecon_common.v1.report_pb2 import Report


def _to_1(database: Database) -> None:
    database.write_script(
        """
        CREATE TABLE meta (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
        CREATE TABLE jobs (
            number, key_id, state, key_bits, options, session, fingerprint, submitted_at, paired_at, detail,
            stop, deliver, verified_bits, discarded_bits,
            syndromes, verification, requests, verdicts, error_count);
        CREATE TABLE reports (job INTEGER PRIMARY KEY, report BLOB NOT NULL);
        CREATE TABLE pieces (job, kind, start, data);
        CREATE TABLE exchanges (job, frame, step, request, reply, estimate, iterations, errors);
        CREATE TABLE pool (position, name, secret, job, signed, failures);
        CREATE TABLE batches (name BLOB PRIMARY KEY) WITHOUT ROWID
        """,
    )
    database.remember("role", database.role)
    database.remember("fingerprint_key", os.urandom(32))


def _to_2(database: Database) -> None:
    """Secrets move behind padding, and charges into rows. Dropping a table overwrites all its pages."""
    rebuilt = ("jobs", "pieces", "exchanges", "pool")
    for table in rebuilt:
        database.write(f"ALTER TABLE {table} RENAME TO old_{table}")
    database.write_script(
        """
        CREATE TABLE jobs (
            number INTEGER PRIMARY KEY,
            key_id TEXT UNIQUE,  -- NULL while the key is being uploaded
            state INTEGER NOT NULL DEFAULT 0,
            key_bits INTEGER NOT NULL,
            options BLOB NOT NULL DEFAULT x'',
            session BLOB UNIQUE,
            fingerprint BLOB,
            submitted_at REAL NOT NULL DEFAULT 0,
            paired_at REAL,
            detail TEXT NOT NULL DEFAULT '',
            stop BLOB,  -- what the peer is told if it asks about this key again
            deliver INTEGER NOT NULL DEFAULT 0,
            verified_bits INTEGER NOT NULL DEFAULT 0,
            discarded_bits INTEGER NOT NULL DEFAULT 0,
            capabilities BLOB NOT NULL DEFAULT x'',  -- what Alice offered with it
            warnings TEXT NOT NULL DEFAULT '',  -- one to a line
            extent BLOB NOT NULL DEFAULT x'',  -- of its records
            announced_bits INTEGER NOT NULL DEFAULT 0
        );
        INSERT INTO jobs SELECT number, key_id, state, key_bits, options, session, fingerprint, submitted_at,
            paired_at, detail, stop, deliver, verified_bits, discarded_bits, x'', '', x'', 0 FROM old_jobs;
        CREATE TABLE charges (
            job INTEGER NOT NULL, category TEXT NOT NULL, bits INTEGER NOT NULL, PRIMARY KEY (job, category)
        ) WITHOUT ROWID;
        CREATE TABLE retries (
            job INTEGER NOT NULL, earlier INTEGER NOT NULL, PRIMARY KEY (job, earlier)) WITHOUT ROWID;
        CREATE TABLE exchanges (
            job INTEGER NOT NULL, stage INTEGER NOT NULL, frame INTEGER NOT NULL, step INTEGER NOT NULL,
            estimate REAL, iterations INTEGER, errors INTEGER, request BLOB NOT NULL,
            PRIMARY KEY (job, stage, frame, step));
        INSERT INTO exchanges
            SELECT job, 0, frame, step, estimate, iterations, errors, request FROM old_exchanges;
        CREATE TABLE replies (  -- apart, since SQLite changes a row by writing all of it again
            job INTEGER NOT NULL, stage INTEGER NOT NULL, frame INTEGER NOT NULL, step INTEGER NOT NULL,
            reply BLOB NOT NULL, PRIMARY KEY (job, stage, frame, step));
        INSERT INTO replies SELECT job, 0, frame, step, reply FROM old_exchanges WHERE reply IS NOT NULL;
        CREATE TABLE pieces (
            job INTEGER NOT NULL, kind INTEGER NOT NULL, span INTEGER NOT NULL, padded BLOB NOT NULL,
            UNIQUE (job, kind, span));
        CREATE TABLE pool (
            position INTEGER PRIMARY KEY AUTOINCREMENT,
            name BLOB NOT NULL UNIQUE,
            job INTEGER,  -- the key for which it is reserved
            signed INTEGER NOT NULL DEFAULT 0,
            failures INTEGER NOT NULL DEFAULT 0,
            named INTEGER NOT NULL DEFAULT 0  -- Alice has seen it in a Start
        );
        INSERT INTO pool SELECT position, name, job, signed, failures, 0 FROM old_pool;
        CREATE TABLE pool_secrets (sheet INTEGER PRIMARY KEY, padded BLOB NOT NULL);
        INSERT INTO pool_secrets SELECT DISTINCT position / 127, zeroblob(8192 + 127 * 64) FROM old_pool;
        ALTER TABLE batches ADD COLUMN epsilon REAL NOT NULL DEFAULT 0;
        CREATE TABLE marks (job INTEGER NOT NULL, hashes BLOB NOT NULL);
        CREATE TABLE short_marks (job INTEGER PRIMARY KEY, padded BLOB NOT NULL)
        """,
    )
    for category in ("syndromes", "verification", "requests", "verdicts", "error_count"):
        copy = f"INSERT INTO charges SELECT number, ?, {category} FROM old_jobs WHERE {category}"
        database.write(copy, category)
    for position, secret in database.rows("SELECT position, secret FROM old_pool"):
        database.write_secret("pool_secrets", position // 127, position % 127 * 64, secret)
    _pieces_to_spans(database)
    _history_from_reports(database)
    # Format 1 did not record which key made which batch, so each inherits from all that made any.
    database.write("UPDATE batches SET epsilon = ?", _epsilon_of_refills(database))
    for table in rebuilt:
        database.write(f"DROP TABLE old_{table}")
    database.write_script(
        """
        CREATE INDEX jobs_by_state ON jobs (state, submitted_at, key_bits, deliver);
        CREATE INDEX jobs_by_fingerprint ON jobs (fingerprint);
        CREATE INDEX pool_by_job ON pool (job);
        CREATE INDEX marks_by_job ON marks (job)
        """,
    )


def _pieces_to_spans(database: Database) -> None:
    """Bob's corrected frames (kind 1) had a row each. Now every kind has a row for each span."""
    span_bytes = 1 << 17
    statement = "INSERT INTO pieces VALUES (?, ?, ?, ?)"
    for block, kind, start, data in database.rows(
        "SELECT job, kind, start, data FROM old_pieces WHERE kind != 1"
    ):
        database.write(statement, block, kind, start // span_bytes, database.padded(data))
    database.write(
        "INSERT INTO pieces SELECT job, 1, start / ?, zeroblob(8192 + length(data)) FROM old_pieces "
        "WHERE kind = 0 AND job IN (SELECT job FROM old_pieces WHERE kind = 1)",
        span_bytes,
    )
    for block, start, data in database.rows("SELECT job, start, data FROM old_pieces WHERE kind = 1"):
        while data:
            span, at = divmod(start, span_bytes)
            row = database.value(
                "SELECT rowid FROM pieces WHERE job = ? AND kind = 1 AND span = ?", block, span
            )
            database.write_secret("pieces", row, at, data[: span_bytes - at])
            start, data = start + span_bytes - at, data[span_bytes - at :]


def _history_from_reports(database: Database) -> None:
    """Format 1 kept no time of ending, so a key that was never paired ends when it was submitted."""
    database.write_script(
        """
        CREATE TABLE history (
            serial INTEGER PRIMARY KEY AUTOINCREMENT, job INTEGER NOT NULL UNIQUE, ended_at REAL NOT NULL,
            seconds REAL, qber REAL, qber_basis_0 REAL, qber_basis_1 REAL, efficiency REAL,
            secret_bits INTEGER, pool_keys INTEGER, stock_keys INTEGER);
        CREATE INDEX history_by_time ON history (ended_at)
        """
    )
    rows = []
    for block, began_at, stored in database.rows(
        "SELECT job, coalesce(paired_at, submitted_at), report FROM reports JOIN jobs ON job = number"
    ):
        report = Report.FromString(stored)
        qber = report.qber_measured if report.HasField("qber_measured") else None
        efficiency = report.efficiency if report.HasField("efficiency") else None
        secret_bits = report.amplification.secret_bits if report.HasField("amplification") else None
        rows.append((began_at + report.seconds, block, report.seconds or None, qber, efficiency, secret_bits))
    database.write_many(
        "INSERT INTO history (ended_at, job, seconds, qber, efficiency, secret_bits) "
        "VALUES (?, ?, ?, ?, ?, ?)",
        sorted(rows),
    )


def _epsilon_of_refills(database: Database) -> float:
    """Four tags a frame and 1,024 tries at each MAC bound what format 1 left out of its epsilon."""
    reports = (Report.FromString(report) for (report,) in database.rows("SELECT report FROM reports"))
    return sum(
        report.amplification.epsilon + 4 * (report.key_bits / 56 + len(report.frames)) / (2**64 - 59) + 2**-59
        for report in reports
        if report.amplification.authentication_bits
    )


def _to_3(database: Database) -> None:
    """A wait is timed by a clock that the date does not move. A secret can be withdrawn from delivery.

    A block of records lists its assumptions, and counts the time tags that it published. Streams have their
    state and their buffers.
    """
    database.write_script(
        """
        ALTER TABLE jobs ADD COLUMN waiting_since REAL NOT NULL DEFAULT 0;
        -- The states 1 and 2 are waiting and running. A running key may have to wait again.
        UPDATE jobs SET waiting_since = submitted_at WHERE state IN (1, 2);
        ALTER TABLE jobs ADD COLUMN assumptions TEXT NOT NULL DEFAULT '';
        ALTER TABLE jobs ADD COLUMN published_tags INTEGER NOT NULL DEFAULT 0;
        CREATE INDEX jobs_by_wait ON jobs (state, waiting_since);
        CREATE TABLE withdrawals (job INTEGER PRIMARY KEY);
        CREATE TABLE streams (name TEXT PRIMARY KEY, settings BLOB NOT NULL, state TEXT NOT NULL);
        CREATE TABLE stream_pieces (
            stream TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL, count INTEGER NOT NULL,
            size INTEGER NOT NULL, written_at REAL NOT NULL, padded BLOB NOT NULL);
        CREATE UNIQUE INDEX stream_pieces_in_order ON stream_pieces (stream, end, start, size, written_at)
        """
    )


LAYOUT = Layout(
    noun="store",
    migrations=(_to_1, _to_2, _to_3),
    owner="SELECT value FROM meta WHERE name = 'role'",
    page_bytes=8192,
)
