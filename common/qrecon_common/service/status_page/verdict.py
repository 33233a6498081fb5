"""Whether the link is making key; and if not, why not and what to do."""

from typing import Literal, NamedTuple

from qrecon_common.config.settings import Config, other_role
from qrecon_common.engine.results import key_status
from qrecon_common.engine.snapshot import Snapshot
from qrecon_common.store.tables.blocks import RELEASED
from qrecon_common.v1 import local_pb2 as api

#: A link is idle after this many of its usual pauses between blocks, and a minute at least. Both are choices.
_IDLE_PAUSES, _IDLE_SECONDS = 5, 60
_STOPPED = "Not making key"


class Verdict(NamedTuple):
    level: Literal["good", "waiting", "bad"]
    headline: str
    reason: str = ""
    advice: str = ""


def verdict(snapshot: Snapshot, config: Config, now: float, fault: str = "") -> Verdict:
    """`fault` is one of the process itself, which no snapshot shows."""
    if fault:
        return Verdict("bad", "Not serving every call", _sentence(fault))
    return _hindrance(snapshot, config) or _from_blocks(snapshot, now)


def _hindrance(snapshot: Snapshot, config: Config) -> Verdict | None:
    faults, peer = snapshot.faults, other_role(config.role).title()
    if faults.kernels is None:
        return Verdict(
            "waiting", "Starting", "The node is loading its kernels.", "A first start compiles them."
        )
    suspended = next((snapshot.unfinished[each].detail for each in snapshot.suspended), "")
    for reason, advice in (
        (faults.kernels, ""),
        (faults.engine, "Check the node's disk and its log."),
        (
            faults.link and f"{peer} is not connected: {faults.link}",
            f"Check that {peer}'s node is running, and that {config.peer.address} can be reached from here.",
        ),
        (
            "" if snapshot.pool_keys or snapshot.progress else "the authentication pool is empty",
            "Make a pool file with `qrecon pool make`, and give it to both nodes with `qrecon pool add`.",
        ),
        (snapshot.pool_fault, ""),
        (suspended, ""),
        (
            "the disk is nearly full" * (snapshot.free_bytes < config.limits.min_free_disk_bytes),
            "Free some space. New blocks are refused until then.",
        ),
    ):
        if reason:
            return Verdict("bad", _STOPPED, _sentence(reason), advice)
    for name, view in snapshot.streams.items():
        if view.paused and not view.stream.cancelled:
            return Verdict(
                "bad", "A stream is paused", _sentence(f"the stream {name!r} makes no blocks: {view.paused}")
            )
    return None


def _from_blocks(snapshot: Snapshot, now: float) -> Verdict:
    ended = sorted(
        (block.summary.ended_at, block.number, block)
        for block in snapshot.latest
        if block.summary and block.state != api.KEY_STATE_CANCELLED
    )
    pause = (ended[-1][0] - ended[0][0]) / (len(ended) - 1) if len(ended) > 1 else 0
    last = ended[-1][2] if ended and now - ended[-1][0] < max(_IDLE_PAUSES * pause, _IDLE_SECONDS) else None
    if last and last.state in RELEASED:
        amplified = last.summary is not None and last.summary.secret_bits is not None
        if not amplified:
            return Verdict(
                "good", "Reconciling key", "These blocks are not amplified, so are not yet secret."
            )
        test = "These are test keys, so nothing made from them is secret." * last.parsed_options().test_key
        return Verdict("good", "Making key", _sentence(last.detail) or test)
    if last:
        advice = "Open the block below to see where its bits went. If the error rate rose, check the optics."
        # A block that disclosed nothing ended before any error rate was measured.
        reason = f"The latest block gave none: {last.detail}."
        return Verdict("bad", _STOPPED, reason, advice if last.disclosed else "")
    if snapshot.progress:
        return Verdict("waiting", "Working on a block")
    if waiting := next(iter(snapshot.unfinished.values()), None):
        reason = f"A block is {key_status(snapshot, waiting).detail or 'about to start'}."
        return Verdict("waiting", _STOPPED, reason, "Both sides must submit each block under the same ID.")
    for name, view in snapshot.streams.items():
        if not (view.finished or view.stream.cancelled):
            reason = view.status(now).detail or "waiting for the input of its next block"
            return Verdict("waiting", "Waiting for a stream", _sentence(f"the stream {name!r}: {reason}"))
    return Verdict(
        "waiting",
        "Idle" if ended else "Ready for the first block",
        "The nodes are connected, and have no block to work on.",
        "Submit one on both sides, with `qrecon submit`, `qrecon folder` or `qrecon stream`.",
    )


def _sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:].removesuffix('.')}."
