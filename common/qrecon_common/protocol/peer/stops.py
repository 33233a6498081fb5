"""The ways in which a key can be stopped, and what each tells the user. The peer sends a code, never text."""

from qrecon_common.v1 import peer_pb2 as wire

#: These delay the start of a key; every other cause ends it.
POOL_CAUSES = (wire.CAUSE_POOL_UNKNOWN, wire.CAUSE_POOL_SPENT)

_NODES = {wire.ROLE_ALICE: "Alice's node", wire.ROLE_BOB: "Bob's node"}
_ADVICE = {
    wire.CAUSE_GONE: "the other node no longer has this key: it was cancelled, expired or failed there",
    wire.CAUSE_VERSION: "the two nodes speak different protocol versions, and this key needs the newer; "
    "upgrade qrecon on {outdated}, and submit the key again on both",
    wire.CAUSE_INTERNAL: "an internal error on the other node stopped this key; that node's log has more",
    wire.CAUSE_RETRY: "the two sides name different keys with --retry-of; submit both again with the same",
    wire.CAUSE_LENGTH: "the two keys differ in length: {key_bits:,} bits here and {amount:,} on the other "
    "node; submit both again",
    wire.CAUSE_SOURCE: "only one side submitted records, or the two sides' sources differ; submit both again "
    "with --records and the same source.toml",
    wire.CAUSE_INDEX: "Alice's records have an index and Bob's have none; give both one, or pair them by "
    "position with --columns index=",
    wire.CAUSE_ROWS: "Alice's records have no index, so her rows count from 0, but Bob's run to row "
    "{amount:,} and hers to row {allowed:,}; give both an index, or the same rows",
    wire.CAUSE_RECORDS: "the other node refused its own records: they contradict the source, or some of "
    "their bits were used before. Its report says which",
    wire.CAUSE_TIMING: (
        "the two sides' time tags do not go together. For entangled pairs, both give --tags with the same "
        "window, opening, segment, pulse and beacon settings. For a transmitter, Alice gives --records "
        "with a row for every pulse, and Bob gives --tags with pulse_hz and no beacon"
    ),
    wire.CAUSE_NO_LOCK: (
        "the two recordings seem unrelated: their opening stretches show no common clock. Check that they "
        "are of the same run, began within 0.5 s of each other, and have the right channels, tick_seconds "
        "and pulse_hz. A weak link needs a longer opening_seconds"
    ),
    wire.CAUSE_AMBIGUOUS_LOCK: (
        "the clock is ambiguous: several offsets fit about equally well, and the best may be wrong. A "
        "beacon on the detectors does that, so state its rate as beacon_hz. So does a transmitter whose "
        "pattern loops"
    ),
    wire.CAUSE_NO_BEACON: (
        "an opening stretch shows no beacon within 500 ppm of beacon_hz; correct that rate, or leave it "
        "out if the detectors see no beacon"
    ),
    wire.CAUSE_NO_OVERLAP: (
        "no rounds are left after the stretch that found the clock, which is never key; record for longer, "
        "or shorten opening_seconds"
    ),
    wire.CAUSE_OPTIONS: "the two sides name a different scheme, matrix set or schedule; submit both again "
    "with the same",
    wire.CAUSE_AMPLIFICATION: "the two sides ask for different privacy amplification, or only one node has "
    "[delivery] enabled; make them the same and submit both again",
    wire.CAUSE_UNKNOWN_SET: "the matrix set is unknown to one node; run `qrecon matrices import` on both",
    wire.CAUSE_SET_MISMATCH: "matrix-set mismatch: the two nodes hold different matrices for this key; run "
    "the same qrecon version on both",
    wire.CAUSE_BUDGET: "refused before any syndrome left: this matrix set would leak {amount:,} bits of a "
    "{key_bits:,}-bit key, and Alice's leakage budget allows {allowed:,}; use fewer matrices, or raise "
    "leak_budget in her config (--leak-budget on demo and reconcile)",
    wire.CAUSE_FRAMES: "this matrix set would cut the key into {amount:,} frames, and the limit is "
    "{allowed:,}; use a longer matrix or shorter keys",
    wire.CAUSE_PROTOCOL: "the peer broke the protocol or contradicted its own earlier messages; the link may "
    "be under attack, or a node was restored from a backup",
    wire.CAUSE_AUTHENTICATION: "the transcript failed authentication: messages were altered on the link, or "
    "the two nodes' pools differ",
    wire.CAUSE_POOL_UNKNOWN: "Alice's authentication pool lacks what Bob is using; give her the same file "
    "with `qrecon pool add`",
    wire.CAUSE_POOL_SPENT: "the key's one-time MAC key is already spent, so one node's pool is "
    "an old copy; load a new one on both nodes with `qrecon pool add --replace`",
}
_FAULTS = {
    wire.FAULT_PATTERN: "the other side's settings loop or follow a schedule, so they could be predicted",
    wire.FAULT_BASES: "Bob's bases depend on Alice's, or one file was given for both sides",
    wire.FAULT_INTENSITIES: "the records contradict the source's intensities or probabilities",
    wire.FAULT_DOUBLE_CLICKS: "the other side's records lack their double clicks",
    wire.FAULT_CROSS_CLICKS: "cross clicks, which are clicks in both bases, have been dropped",
    wire.FAULT_SPLITTER: "the other side's bases contradict the source's splitter",
    wire.FAULT_BASIS_PROBABILITY: "Alice's bases contradict the source's key_basis_probability",
    wire.FAULT_HOLD_OFF: "the other side's clicks lie closer together than hold_off_rounds allows",
    wire.FAULT_TIMING: "the other side's detectors failed a check of their timing",
    wire.FAULT_SINGLES: "the records hold coincidences alone, or contradict the source's singles",
}
_SEE_PEER = "; the other node's report says what to do"
#: The reasons that only point to the other node's report on its own records.
REFUSALS_BY_PEER = {_ADVICE[wire.CAUSE_RECORDS], *(fault + _SEE_PEER for fault in _FAULTS.values())}


def advice(stop: wire.Stop, key_bits: int) -> str:
    """What a Stop means for the user of a key of `key_bits`."""
    if stop.cause == wire.CAUSE_RECORDS and stop.fault in _FAULTS:
        return _FAULTS[stop.fault] + _SEE_PEER
    template = _ADVICE.get(stop.cause, "the other node stopped this key for a reason unknown to this version")
    if stop.cause == wire.CAUSE_LENGTH and abs(key_bits - stop.amount) == 1:
        template += " (the extra bit may be the header 0 that pandas writes unless it is given header=False)"
    outdated = _NODES.get(stop.outdated, "the older node")
    return template.format(key_bits=key_bits, amount=stop.amount, allowed=stop.allowed, outdated=outdated)


class StopKey(Exception):
    """Raised by a move to stop its block.

    `told` is the Stop that goes to the peer, and `seen` the one from which this node's own message is
    made. They differ where each side must hear the other's figure: `amount` is ours, and `theirs` the
    peer's.
    """

    def __init__(
        self,
        cause: wire.Cause,
        *,
        amount: int = 0,
        allowed: int = 0,
        theirs: int | None = None,
        outdated: wire.Role | None = None,
        fault: wire.Fault | None = None,
        reason: str = "",
    ) -> None:
        #: This side's own words, in place of the advice for `seen`.
        self.reason = reason
        self.told = wire.Stop(cause=cause, amount=amount, allowed=allowed, outdated=outdated, fault=fault)
        self.seen = wire.Stop(
            cause=cause, amount=amount if theirs is None else theirs, allowed=allowed, outdated=outdated
        )
