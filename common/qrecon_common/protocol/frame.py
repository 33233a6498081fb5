"""The public state of one frame: which request may come next, and what it costs."""

from dataclasses import dataclass, field

from qrecon_common.bits import byte_length
from qrecon_common.codes.shape import LANES, MAX_REPAIRS, Shape, columns_for
from qrecon_common.crypto.polyhash import PRIME, TAG_BITS
from qrecon_common.errors import PeerError
from qrecon_common.protocol.ledger import Charge
from qrecon_common.v1 import peer_pb2 as wire

MAX_STEPS = 128
#: Bob's choice among More, Repair, Verify and Abandon; and among the four reasons to abandon.
_CHOICE_BITS = 2
#: Skip and its four reasons take the sixteenth of the code that Open leaves.
_SKIP_BITS = 6
DISCARDS = {
    wire.DISCARD_THRESHOLD: "threshold",
    wire.DISCARD_BUDGET: "budget",
    wire.DISCARD_UNDECODED: "undecoded",
    wire.DISCARD_UNVERIFIED: "unverified",
}


def require(condition: object, fault: str) -> None:
    if not condition:
        raise PeerError(fault)


def budget_rows(leak_budget: float, bits: int) -> int:
    """The base rows that Alice discloses for a frame at most."""
    return int(leak_budget * bits) // LANES


@dataclass(kw_only=True)
class Attempt:
    seed: int
    tag: int
    equal: bool = False


@dataclass(kw_only=True)
class Frame:
    offset: int
    bits: int
    set_id: str
    #: None for a fixed set.
    shape: Shape | None = None
    most_rows: int = 0
    rows: int = 0
    repairs: int = 0
    syndromes: int = 1
    steps: int = 1
    charged: Charge = field(default_factory=Charge)
    attempts: list[Attempt] = field(default_factory=list)
    outcome: str = "open"
    #: The size of the syndromes that the last request asked for.
    syndrome_bytes: int = 0

    @classmethod
    def nested(cls, offset: int, opening: wire.Open, leak_budget: float) -> "Frame":
        shape = Shape(family=opening.family, columns=columns_for(opening.bits), base_rows=opening.base_rows)
        require(shape.valid, "Open names a set outside the limits")
        frame = cls(offset=offset, bits=opening.bits, set_id=opening.matrix_set_id, shape=shape)
        frame.most_rows = budget_rows(leak_budget, opening.bits)
        require(opening.rows >= shape.base_rows, "Open asks for less than the first matrix")
        frame.syndromes += opening.rows > shape.base_rows
        syndromes = frame._disclose(opening.rows)
        frame.rows = opening.rows
        frame.charged = Charge(syndromes=syndromes, requests=2 * shape.columns.bit_length())
        return frame

    @classmethod
    def skipped(cls, offset: int, skip: wire.Skip) -> "Frame":
        require(skip.reason in DISCARDS, "Skip gives no known reason")
        return cls(offset=offset, bits=skip.bits, set_id="", syndromes=0, charged=Charge(requests=_SKIP_BITS))

    @classmethod
    def fixed(cls, offset: int, opening: wire.Open, matrices: wire.FixedSet, *, may_skip: bool) -> "Frame":
        require(not (opening.family or opening.base_rows or opening.rows), "Open sizes a fixed set")
        return cls(
            offset=offset,
            bits=opening.bits,
            set_id=opening.matrix_set_id,
            syndromes=matrices.matrices,
            syndrome_bytes=byte_length(matrices.rows),
            # Parities of fewer bits than the rank cannot tell more than those bits.
            charged=Charge(syndromes=min(matrices.rank, opening.bits), requests=int(may_skip)),
        )

    @property
    def can_repair(self) -> bool:
        return self.shape is not None and self.repairs < MAX_REPAIRS and self.shape.repair_rows <= self._room

    @property
    def needs_repair(self) -> bool:
        return len(self.attempts) > self.repairs

    @property
    def _room(self) -> int:
        return self.most_rows - self.rows - self.repairs * (self.shape.repair_rows if self.shape else 0)

    def request(self, request: wire.Request) -> Charge:
        """Take the frame's next request, and price it with its reply. A refused one changes nothing."""
        kind = request.WhichOneof("kind")
        require(self.outcome == "open", "a request names a closed frame")
        require(self.steps < MAX_STEPS or kind == "abandon", "a frame has had too many requests")
        if kind == "abandon":
            require(request.abandon.reason in DISCARDS, "Abandon gives no known reason")
            charge = Charge(requests=2 * _CHOICE_BITS)
        elif kind == "repair" and self.shape:
            require(self.needs_repair and self.can_repair, "Repair is not due, or passes the leakage budget")
            charge = Charge(syndromes=self._disclose(self.shape.repair_rows), requests=_CHOICE_BITS)
            self.repairs += 1
        elif kind == "more" and self.shape and not self.needs_repair:
            require(request.more.rows > self.rows, "More asks for no new row")
            syndromes = self._disclose(request.more.rows - self.rows)
            charge = Charge(syndromes=syndromes, requests=_CHOICE_BITS + self.shape.columns.bit_length())
            self.rows = request.more.rows
        elif kind == "verify" and not self.needs_repair:
            require(max(request.verify.seed, request.verify.tag) < PRIME, "Verify is outside the field")
            charge = Charge(verification=TAG_BITS, requests=_CHOICE_BITS, verdicts=1)
            self.attempts.append(Attempt(seed=request.verify.seed, tag=request.verify.tag))
        else:
            raise PeerError("a request does not fit the state of its frame")
        self.syndromes += bool(charge.syndromes)
        self.steps += 1
        self.charged = self.charged.plus(charge)
        return charge

    def reply(self, request: wire.Request, reply: wire.Reply) -> None:
        kind = reply.WhichOneof("kind")
        if request.HasField("verify"):
            require(kind == "equal", "Verify got no verdict")
            self.attempts[-1].equal = reply.equal
            self.outcome = "verified" if reply.equal else "open"
        elif request.HasField("abandon") or request.HasField("skip"):
            require(reply.noted, "a discard was not noted")
            self.outcome = DISCARDS[request.abandon.reason or request.skip.reason]
        else:
            require(len(reply.syndromes) == self.syndrome_bytes, "syndromes have the wrong length")

    def _disclose(self, rows: int) -> int:
        require(rows <= self._room, "a request passes the leakage budget")
        self.syndrome_bytes = rows * LANES // 8
        return rows * LANES
