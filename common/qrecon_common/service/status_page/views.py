"""What the page asks for, as plain values. It reads statuses, summaries and reports, and never a key."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from qrecon_common.base.errors import InputError
from qrecon_common.engine.loop import Loop
from qrecon_common.engine.results import key_status, ledger_pages
from qrecon_common.security.source import OWN_PROOF, assumed
from qrecon_common.service.api.ledger_csv import to_csv
from qrecon_common.service.api.plain import as_record
from qrecon_common.service.status_page.account import account
from qrecon_common.service.status_page.curves import PLOTS
from qrecon_common.service.status_page.timeline import SPANS, Timeline
from qrecon_common.service.status_page.verdict import verdict
from qrecon_common.store import StoredBlock
from qrecon_common.store.tables.blocks import RELEASED
from qrecon_common.v1.local_pb2 import GetStatusResponse
from qrecon_common.v1.report_pb2 import FrameReport, Report

_BLOCKS_SHOWN, _FRAMES_SHOWN, _CSV_ROWS_PER_READ = 12, 50, 250
#: The fields of a frame that the page shows, all of which crossed the link. Its errors, estimate and
#: iterations are Bob's secrets, for which nothing was charged.
_PUBLIC = ("bits", "matrix_set_id", "syndromes", "syndrome_bits", "verifications", "outcome")


class Views:
    def __init__(self, loop: Loop, status: Callable[[], GetStatusResponse], fault: Callable[[], str]) -> None:
        """`fault` says why the node is not serving in full, if it is not."""
        self._loop, self._status, self._fault = loop, status, fault
        self._timelines = {name: Timeline(loop, seconds) for name, seconds in SPANS.items()}

    def status(self) -> dict[str, Any]:
        """From the snapshot alone, so it answers even when the store does not."""
        engine, now = self._loop.engine, time.time()
        found = verdict(engine.snapshot, engine.config, now, self._fault())
        status = self._status()
        names = sorted({name for key in status.keys for name in key.assumptions})
        return {**as_record(status), "now": now, "verdict": found._asdict(), "assumed": assumed(names)}

    def history(self, span: str) -> dict[str, Any]:
        if span not in SPANS:
            raise InputError(f"the span is one of {', '.join(SPANS)}")
        now, status = time.time(), as_record(self._status())
        columns = self._timelines[span].curves(now)
        # The pool and the stock change between blocks too.
        present = {"time": now, "pool_keys": status["pool_keys"], "stock_keys": status["stock_keys"]}
        for name, column in columns.items():
            column.append(present.get(name))
        plots = {name: plot._asdict() for name, plot in PLOTS.items()}
        return {"from": now - SPANS[span], "to": now, "plots": plots, "columns": columns}

    def blocks(self, before: int) -> dict[str, Any]:
        """Newest first. `older` is the `before` of the next page."""
        blocks = self._loop.read(lambda store: store.blocks.before(before, _BLOCKS_SHOWN + 1))
        older = blocks[_BLOCKS_SHOWN - 1].number if len(blocks) > _BLOCKS_SHOWN else None
        return {"blocks": self._entries(blocks[:_BLOCKS_SHOWN]), "older": older}

    def block(self, key_id: str, first_frame: int) -> dict[str, Any]:
        block, stored = self._loop.read(
            lambda store: ((block := store.blocks.require(key_id)), store.blocks.report(block))
        )
        report = Report.FromString(stored or b"")
        found = report.estimation
        return {
            "block": self._entries([block])[0],
            "test_key": report.test_key,
            "assumed": assumed(block.assumptions.split()),
            "steps": [each._asdict() for each in account(report, released=block.state in RELEASED) if stored],
            "pairing": as_record(report.pairing) if report.HasField("pairing") else None,
            "receiver": found.receiver,
            "own_proof": OWN_PROOF if found.proof == "own" else "",
            "good_rounds": int(found.good_rounds) if found.receiver == "passive" and found.epsilons else None,
            "costs": [as_record(each) for each in found.costs],
            "frame_count": len(report.frames),
            "frames": [_public(each) for each in report.frames[first_frame : first_frame + _FRAMES_SHOWN]],
        }

    def ledger_csv(self) -> Iterator[str]:
        yield to_csv([])
        for entries in ledger_pages(self._loop, _CSV_ROWS_PER_READ):
            yield to_csv(map(as_record, entries), header=False)

    def _entries(self, blocks: list[StoredBlock]) -> list[dict[str, Any]]:
        snapshot = self._loop.engine.snapshot
        return [as_record(key_status(snapshot, block)) for block in blocks]


def _public(frame: FrameReport) -> dict[str, Any]:
    record = as_record(frame)
    return {name: record[name] for name in _PUBLIC}
