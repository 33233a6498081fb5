"""Agreeing on a block's terms. Nothing that depends on a key is said."""

from qrecon_common.base.errors import InputError, PeerError
from qrecon_common.base.records import MAX_DETECTIONS
from qrecon_common.config.options import PROFILE_NAMES, Options, timings_fit
from qrecon_common.protocol.ledger import CATEGORIES, Charge
from qrecon_common.protocol.machine import Frame, Rule, Stage
from qrecon_common.protocol.peer.messages import require
from qrecon_common.protocol.peer.versions import features_for
from qrecon_common.protocol.results import MASTERS, StageResult, Terms
from qrecon_common.protocol.schemes import all_schemes
from qrecon_common.v1 import peer_pb2 as wire


def agree(start: wire.Start, accept: wire.Accept) -> tuple[Terms, Charge]:
    """The terms, and the leakage that they name: that of earlier attempts, and of a stream's alignment."""
    try:
        bobs, alices = Options.from_proto(start.options), Options.from_proto(accept.options)
        options = bobs.merged_with(alices)
    except InputError:
        raise PeerError("the terms hold options that are invalid or disagree") from None
    require(bobs.amplification == alices.amplification, "the terms differ on amplification")
    require((bobs.records, bobs.source) == (alices.records, alices.source), "the terms differ on the records")
    require(timings_fit(alices, bobs), "the terms differ on the time tags")
    require(not bobs.records or 0 < start.key_bits <= MAX_DETECTIONS, "Start counts too many detections")
    require(0 < accept.leak_budget <= 1 and accept.frames_in_flight, "Accept's limits are out of range")
    for scheme in all_schemes().values():
        fitting = (accept.HasField(name) == scheme.chosen_by(options) for name in scheme.ACCEPT_FIELDS)
        require(all(fitting), "Accept names the wrong set")
    require(bobs.retry_of == alices.retry_of, "the terms differ on which keys are retried")
    require(features_for(options) <= set(start.features), "the terms need a feature that is not agreed")
    terms = Terms(start=start, accept=accept, options=options)
    known = terms.profile in PROFILE_NAMES and (terms.profile != "lean" or "lean" in start.features)
    require(known, "the terms name a profile that is not agreed")
    masters = set(MASTERS.values()) if "master" in start.features else {wire.ROLE_UNSPECIFIED}
    require({start.master, accept.master} <= masters, "the terms name a master that is not agreed")
    # Each node's ledger bounds what that node sent, and each category has one sender.
    earlier = sum(max(getattr(each.earlier, name) for each in (start, accept)) for name in CATEGORIES)
    alignment = Charge(
        *(max(getattr(each.alignment, name) for each in (start, accept)) for name in CATEGORIES)
    )
    require(earlier + alignment.total < 2**48, "the leakage from before the block is out of range")
    return terms, alignment.plus(Charge(earlier_attempts=earlier))


class Table(Stage):
    def _may_start(self, _: Frame, start: wire.Start) -> None:
        """Bob holds his sifted key, Alice's offer and a one-time MAC key."""
        require(start.version and start.default_profile in PROFILE_NAMES, "Start names no version or profile")

    def _accepted(self, _: Frame, start: wire.Start, accept: wire.Accept) -> None:
        self.terms, self.charged = agree(start, accept)

    RULES = (Rule("new", "start", "accept", ("agreed",), _may_start, settle=_accepted),)

    def result(self) -> StageResult:
        # Time tags are no rounds yet.
        key_bits = 0 if self.terms.options.timing else self.terms.start.key_bits
        return StageResult(terms=self.terms, key_bits=key_bits, bound=self.terms.options.amplification)
