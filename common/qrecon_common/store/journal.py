"""One key's view of the store: what a protocol session reads and writes."""

from collections.abc import Iterator, Sequence
from typing import Any

from qrecon_common.bits import Key, byte_length
from qrecon_common.protocol.ledger import HEADINGS, Charge
from qrecon_common.protocol.ports import Exchange, Notes, Segment, Stretch
from qrecon_common.store.database import Database
from qrecon_common.store.jobs import Job
from qrecon_common.store.pieces import Kind, Pieces, merged, span_count
from qrecon_common.store.pool import Pool

_CHARGE = f"UPDATE jobs SET {', '.join(f'{name} = {name} + ?' for name in HEADINGS)} WHERE number = ?"
_SELECT = "SELECT frame, step, request, reply, estimate, iterations, errors FROM exchanges WHERE job = ?"


class StoredJournal:
    def __init__(self, database: Database, job: Job, *, corrects: bool) -> None:
        self._database, self._pieces = database, Pieces(database)
        self._job, self._key_bits = job.number, job.key_bits
        self._reconciled = Kind.CORRECTED if corrects else Kind.SIFTED

    def sifted(self, offset: int, bits: int) -> Key:
        data = self._pieces.read(self._job, Kind.SIFTED, offset // 8, byte_length(offset + bits))
        return Key.from_bytes(data, bits)

    def keep_corrected(self, offset: int, frame: Key) -> None:
        self._pieces.put(self._job, Kind.CORRECTED, offset // 8, frame.packed.tobytes())

    def verified_span(self, index: int, stretches: Sequence[Stretch]) -> bytes:
        return self._pieces.verified_span(self._job, self._reconciled, self._key_bits, index, stretches)

    def verified_key(self, stretches: Sequence[Stretch]) -> Key:
        kept = merged(stretches)
        data = b"".join(self.verified_span(index, kept) for index in range(span_count(self._key_bits)))
        return Key.from_bytes(data, sum(bits for _, bits in kept))

    def record(self, exchange: Exchange, charge: Charge) -> None:
        if charge.total:
            self._database.write(_CHARGE, *charge, self._job)
        values = self._job, *exchange[:4], *(exchange.notes or (None, None, None))
        self._database.write("INSERT INTO exchanges VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *values)

    def record_reply(self, frame: int, step: int, reply: bytes) -> None:
        statement = "UPDATE exchanges SET reply = ? WHERE job = ? AND frame = ? AND step = ?"
        self._database.write(statement, reply, self._job, frame, step)

    def exchange(self, frame: int, step: int) -> Exchange | None:
        row = self._database.rows(f"{_SELECT} AND frame = ? AND step = ?", self._job, frame, step).fetchone()
        return _exchange(row) if row else None

    def exchanges(self) -> Iterator[Exchange]:
        return map(_exchange, self._database.rows(f"{_SELECT} ORDER BY frame, step", self._job))

    def forget_exchanges(self, *, keep: tuple[int, int] = (-1, -1)) -> None:
        statement = "DELETE FROM exchanges WHERE job = ? AND NOT (frame = ? AND step = ?)"
        self._database.write(statement, self._job, *keep)

    def segment(self, name: bytes) -> Segment | None:
        query = "SELECT secret, failures FROM pool WHERE name = ? AND (job IS NULL OR job = ?)"
        row = self._database.rows(query, name, self._job).fetchone()
        return Segment(secret=row[0], failures=row[1]) if row else None

    def mark_signed(self, name: bytes) -> None:
        self._database.write("UPDATE pool SET signed = 1, job = ? WHERE name = ?", self._job, name)

    def count_failure(self, name: bytes) -> None:
        self._database.write("UPDATE pool SET failures = failures + 1 WHERE name = ?", name)

    def knows_batch(self, name: bytes) -> bool:
        return Pool(self._database).knows(name)


def _exchange(row: tuple[Any, ...]) -> Exchange:
    return Exchange(row[0], row[1], row[2], row[3], None if row[4] is None else Notes(*row[4:]))
