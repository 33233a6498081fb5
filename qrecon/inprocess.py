"""Both parties in one process, for notebooks and simulators: the services' own engines, with no network."""

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from qrecon.formats.keys import diagnose
from qrecon.formats.records import RecordFile
from qrecon.formats.records.sources import Columns, GivenSource, as_source, read_bobs, records_for
from qrecon.formats.tables.values import Values
from qrecon.formats.tags import TagFile, read_tags
from qrecon.formats.tags.sides import expecting_no_tags, taggers_for
from qrecon.results import Record, as_record, with_alices_status
from qrecon_alice.node.party import AliceParty
from qrecon_bob.node.party import BobParty
from qrecon_common.base.bits import Bytes, Key
from qrecon_common.base.errors import InputError, StateError
from qrecon_common.base.naming import naming_arguments
from qrecon_common.codes.library import SetLibrary
from qrecon_common.config.loading import VERSION, Config, parse_config
from qrecon_common.config.options import AUTO, Options
from qrecon_common.engine import results
from qrecon_common.engine.connection import Connection
from qrecon_common.engine.engine import Engine
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.party import Party
from qrecon_common.intake.keys import Upload
from qrecon_common.intake.records import RecordsUpload
from qrecon_common.intake.tags import TagsUpload
from qrecon_common.security.amplification import Amplification
from qrecon_common.store import Store
from qrecon_common.store.tables.pool import new_batch

_KEY_ID = "key"
#: Nothing is read from this folder or written to it.
_NO_FOLDER = Path(os.devnull)
# Without a handler, Python would print the engines' warnings into the caller's notebook.
logging.getLogger("qrecon").addHandler(logging.NullHandler())


@dataclass(frozen=True, eq=False, kw_only=True)
class Reconciled:
    """Each party's released bits, one to a byte, and Bob's report."""

    alice: Bytes = field(repr=False)
    bob: Bytes = field(repr=False)
    report: Record


@naming_arguments()
def reconcile(
    alice_bits: ArrayLike,
    bob_bits: ArrayLike,
    *,
    qber_hint: float | None = None,
    profile: str | None = None,
    scheme: str | None = None,
    matrices: int | None = None,
    schedule: str | None = None,
    amplification: Amplification | None = None,
    test_key: bool = False,
    qber_threshold: float = 0.11,
    leak_budget: float = 0.8,
) -> Reconciled:
    """Reconcile two arrays or strings of zeros and ones. StateError says why if nothing is released."""
    keys = [Key.from_bits(bits) for bits in (alice_bits, bob_bits)]
    if keys[0].length != keys[1].length:
        raise InputError(
            f"the keys differ in length: Alice has {keys[0].length:,} bits and Bob {keys[1].length:,}"
            + (f". {cause}" if (cause := diagnose(*keys)) else "")
        )
    options = Options(
        qber_hint=qber_hint,
        profile=profile,
        scheme=scheme,
        matrices=matrices,
        schedule=schedule,
        amplification=amplification,
        test_key=test_key,
    )

    def submit(loop: Loop, key: Key) -> None:
        Upload(_KEY_ID, key.length, options, SetLibrary(_NO_FOLDER)).receive(loop, [key.packed.tobytes()])

    try:
        return _run(submit, keys, {"qber_threshold": qber_threshold, "leak_budget": leak_budget})
    except StateError as error:
        if cause := diagnose(*keys):
            raise StateError(f"{error}. {cause}") from None
        raise


@naming_arguments()
def distill(
    alice_records: Any,
    bob_records: Any,
    *,
    source: GivenSource = None,
    columns: Columns = None,
    bob_columns: Columns = None,
    values: Values = None,
    bob_values: Values = None,
    tags: Any = None,
    bob_tags: Any = None,
    qber_threshold: float = 0.11,
    leak_budget: float = 0.8,
    **options: Any,
) -> Reconciled:
    """Sift, estimate, reconcile and amplify two sides' records, each a path or a table of columns.

    With `tags`, which is the path of a tagger.toml or a mapping of its settings, they are time tags instead.
    `bob_tags` is for Bob's alone. Without a source, the result is the reconciled key of both bases, and is
    not secret. `options` and the errors are as in `reconcile`.
    """
    source = as_source(source)
    chosen = Options(records=True, source=source, **options)
    hers = his = None
    if tags is not None or bob_tags is not None:
        hers, his = taggers_for(
            alice_records,
            tags,
            bob_tags,
            source,
            table=bool(columns or values),
            bob_table=bool(bob_columns or bob_values),
        )

    def records(role: str, given: Any, values: Values, columns: Columns) -> RecordFile:
        with expecting_no_tags(given):
            return records_for(role, given, source, columns, values)

    bobs = partial(records, "bob", bob_records, values if bob_values is None else bob_values)
    files = [
        read_tags(alice_records, hers) if hers else records("alice", alice_records, values, columns),
        read_tags(bob_records, his) if his else read_bobs(bobs, columns, bob_columns),
    ]

    def submit(loop: Loop, file: RecordFile | TagFile) -> None:
        library, config = SetLibrary(_NO_FOLDER), loop.engine.config
        if isinstance(file, TagFile):
            timed = replace(chosen, timing=file.tagger.timing)
            TagsUpload(_KEY_ID, timed, config, library, file.warnings).receive(loop, file.batches())
            return
        upload = RecordsUpload(
            _KEY_ID,
            chosen,
            config,
            library,
            indexed=file.indexed,
            marks_clicks=file.marks_clicks,
            warnings=file.warnings,
        )
        upload.receive(loop, file.batches())

    return _run(submit, files, {"qber_threshold": qber_threshold, "leak_budget": leak_budget})


def _run(
    submit: Callable[[Loop, Any], None], inputs: Sequence[Any], settings: dict[str, float]
) -> Reconciled:
    """Submit Alice's and Bob's `inputs` to two engines in memory, and return what both release."""
    ended = threading.Semaphore(0)

    def committed(party: Party[Any]) -> None:
        if party.ended:
            ended.release()

    with _loops(settings, committed) as loops:
        for loop, given in zip(loops, inputs, strict=True):
            submit(loop, given)
        for _ in loops:
            ended.acquire()
        (her_block, hers), (_, his) = ends = [
            results.read_report(loop, _KEY_ID, with_key=False) for loop in loops
        ]
        report = with_alices_status(as_record(his), {"warnings": hers.warnings, "detail": her_block.detail})
        if not (bits := results.released_bits(his)):
            raise StateError(f"no key was released: {report['reason']} ({his.leaked_bits:,} bits leaked)")
        alice, bob = (
            Key.from_bytes(b"".join(results.released_chunks(loop, *end)), bits).to_bits()
            for loop, end in zip(loops, ends, strict=True)
        )
    return Reconciled(alice=alice, bob=bob, report=report)


def offline_config(role: str, folder: Path = _NO_FOLDER, **sections: dict[str, Any]) -> Config:
    """The configuration of a party that listens nowhere."""
    unused = "127.0.0.1:1"
    addresses = {"peer": {"listen": unused, "address": unused}, "local": {"listen": unused}}
    return parse_config({"version": VERSION, "role": role, **addresses, **sections}, folder)


def join(alice: Loop, bob: Loop) -> tuple[Connection, Connection]:
    """Connect two engines, until either closes its connection."""
    connections = Connection(), Connection()

    def carry(loop: Loop, own: Connection, other: Connection) -> None:
        loop.converse(own, other.batches())
        loop.hang_up(own, "the other party hung up")

    for arguments in ((alice, *connections), (bob, *reversed(connections))):
        threading.Thread(target=carry, args=arguments, daemon=True).start()
    return connections


@contextmanager
def _loops(settings: dict[str, float], committed: Callable[[Party[Any]], None]) -> Iterator[list[Loop]]:
    pool, loops = new_batch(1), []
    with ExitStack() as cleanup:
        for role, kind in (("alice", AliceParty), ("bob", BobParty)):
            config = offline_config(
                role,
                reconcile={**settings, "profile": AUTO},
                auth={"refill_keys": 0},
                limits={"idle_seconds": 10**6},
            )
            store = Store(None, role)
            cleanup.callback(store.database.close)
            store.pool.add(pool)
            store.database.commit()
            loops.append(Loop(Engine(kind, config, store, committed=committed)))
            loops[-1].start()
            cleanup.callback(loops[-1].stop)
        join(*loops)
        yield loops
