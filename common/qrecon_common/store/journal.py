"""One key's view of the store: what a protocol session reads and writes."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

from qrecon_common.bits import Key, byte_length
from qrecon_common.protocol.ledger import HEADINGS, Charge
from qrecon_common.protocol.ports import Exchange, Notes, Segment, Stretch
from qrecon_common.store.database import Database
from qrecon_common.store.jobs import Job, Jobs
from qrecon_common.store.pieces import Kind, Pieces, merged, span_count
from qrecon_common.store.pool import Pool

_CHARGE = (
    "INSERT INTO charges VALUES (?, ?, ?) ON CONFLICT (job, category) DO UPDATE SET bits = bits + "
    "excluded.bits"
)
_SELECT = (
    "SELECT frame, step, request, reply, estimate, iterations, errors FROM exchanges WHERE job = ? AND stage "
    "= 0"
)


class StoredJournal:
    def __init__(self, database: Database, job: Job, *, corrects: bool) -> None:
        self._database, self._pieces = database, Pieces(database)
        self._job, self._key_bits = job.number, job.key_bits
        self._reconciled = Kind.CORRECTED if corrects else Kind.SIFTED

    def sifted(self, offset: int, bits: int) -> Key:
        data = self._pieces.read(self._job, Kind.SIFTED, offset // 8, byte_length(offset + bits))
        return Key.from_bytes(data, bits)

    def keep_corrected(self, offset: int, frame: Key) -> None:
        self._pieces.put_corrected(self._job, self._key_bits, offset // 8, frame.packed.tobytes())

    def verified_span(self, index: int, stretches: Sequence[Stretch]) -> bytes:
        return self._pieces.verified_span(self._job, self._reconciled, self._key_bits, index, stretches)

    def verified_key(self, stretches: Sequence[Stretch]) -> Key:
        kept = merged(stretches)
        data = b"".join(self.verified_span(index, kept) for index in range(span_count(self._key_bits)))
        return Key.from_bytes(data, sum(bits for _, bits in kept))

    def charge(self, charge: Charge) -> None:
        if rows := [(self._job, name, bits) for name, bits in zip(HEADINGS, charge, strict=True) if bits]:
            self._database.write_many(_CHARGE, rows)

    def earlier_charges(self) -> Charge:
        charges = (job.charged for job in Jobs(self._database).earlier_attempts(self._job))
        return reduce(Charge.plus, charges, Charge())._replace(earlier_attempts=0)

    def record(self, exchange: Exchange, charge: Charge) -> None:
        self.charge(charge)
        values = self._job, *exchange[:4], *(exchange.notes or (None, None, None))
        self._database.write("INSERT INTO exchanges VALUES (?, 0, ?, ?, ?, ?, ?, ?, ?)", *values)

    def record_reply(self, frame: int, step: int, reply: bytes) -> None:
        statement = "UPDATE exchanges SET reply = ? WHERE job = ? AND stage = 0 AND frame = ? AND step = ?"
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
        return Pool(self._database).segment(name, self._job)

    def mark_signed(self, name: bytes) -> None:
        Pool(self._database).spend(name, self._job)

    def count_failure(self, name: bytes) -> None:
        Pool(self._database).count_failure(name)

    def note_named(self, name: bytes) -> None:
        Pool(self._database).note_named(name)

    def knows_batch(self, name: bytes) -> bool:
        return Pool(self._database).knows(name)


def _exchange(row: tuple[Any, ...]) -> Exchange:
    return Exchange(row[0], row[1], row[2], row[3], None if row[4] is None else Notes(*row[4:]))
