"""What has left the nodes, counted from the bytes alone and by docs/protocol.md, not by the rule tables.

A new kind of request needs a line in DISCLOSES.
"""

from collections import Counter
from functools import lru_cache
from typing import Any, NamedTuple

from faults.workload import ALICE, BOB, NAMES
from harness import documented, traffic
from qrecon_common.v1.peer_pb2 import STAGE_RECONCILE, Envelope


class Message(NamedTuple):
    session: bytes
    #: The stage, the frame and the step.
    place: tuple[int, int, int]
    kind: str
    #: The field of the Request or the Reply that `kind` names.
    value: Any


@lru_cache(1 << 14)
def parsed(role, data):
    envelope = Envelope.FromString(data)
    kind = traffic.kind(NAMES[role], envelope)
    holder = traffic.message(NAMES[role], envelope) if envelope.HasField("body") else envelope
    return Message(
        envelope.session, (envelope.stage, envelope.frame, envelope.step), kind, getattr(holder, kind)
    )


def _choice(place, requests, replies):
    """The bits of Bob's choice of this request."""
    _, _, kind, request = requests[place]
    lean = documented.is_lean(requests[0, 0, 0].value, replies[0, 0, 0].value)
    if kind == "probe":
        return documented.choice_bits(
            kind, lean=lean, rows=request.rows, key_bits=_key_bits(requests, replies)
        )
    if kind not in ("open", "more"):
        return documented.choice_bits(kind, lean=lean) + documented.batch_bits(kind, request)
    # A frame of a batch has no step 0 of its own. The nearest earlier frame that has one opened it.
    opening = max(each for each in requests if each <= place and not each[2])
    first = requests[opening].value
    if not first.rows:
        return 1 + documented.batch_bits(kind, request)
    before = [each for at, each in requests.items() if at < place and (at == opening or at[:2] == place[:2])]
    held = max((each.value.rows for each in before if each.kind in ("open", "more")), default=first.base_rows)
    width = max(first.bits // 32, 8).bit_length()
    choice = documented.choice_bits(kind, lean=lean, width=width, rows=request.rows - held)
    return choice + documented.batch_bits(kind, request)


def _syndromes(_, reply, choice):
    return {"requests": choice, "syndromes": 8 * len(reply or b"")}


def _open(request, reply, choice):
    if not request.rows:
        return {
            "requests": choice,
            "syndromes": min(8 * len(reply or b""), request.bits * (request.following + 1)),
        }
    return _syndromes(request, reply, choice)


def _last(request, _, key_bits):
    return {"error_count": key_bits.bit_length()}


def _key_bits(requests, replies):
    """The length of the key, which for records follows from what sifting said."""
    start = requests[0, 0, 0].value
    if not start.options.records:
        return start.key_bits
    said = {
        message.kind: message.value for message in (*requests.values(), *replies.values())
    }  # No workload has a second page.
    held, hers, his = map(int.from_bytes, (said["held"], said["settings"].bases, said["bases"].bases))
    sifted = held & ~(hers ^ his)
    sifted &= ~(int.from_bytes(said["detections"].crosses) | int.from_bytes(said["settings"].crosses))
    if start.options.HasField("source"):
        sifted &= hers if start.options.source.key_basis else ~hers
    return sifted.bit_count() - len(said["sample"].positions)


#: From a request, its reply or None, and its choice's bits or else the key's length: the bits by category.
DISCLOSES = {
    "start": lambda *_: {},
    **dict.fromkeys(("opening", "search", "track", "clock"), lambda *_: {}),
    **dict.fromkeys(("detections", "bases", "sample", "announce", "bound"), lambda *_: {}),
    "open": _open,
    **dict.fromkeys(("probe", "more", "repair"), _syndromes),
    **dict.fromkeys(("skip", "abandon"), lambda _, __, choice: {"requests": choice}),
    "verify": lambda _, reply, choice: {
        "requests": choice,
        "verification": 64,
        "verdicts": int(reply is not None),
    },
    "seed": lambda *_: {},
    "commit": _last,
    "close": _last,
}


@lru_cache(1 << 14)
def disclosed(said):
    """The least that Alice's ledger may show, and Bob's, given a session's set of (sender, envelope's bytes).

    Bob owes for all of it. Alice owes for the exchanges that she answered.
    """
    requests, replies, owed = {}, {}, (Counter(), Counter())
    for role, data in said:
        message = parsed(role, data)
        (requests if role == BOB else replies)[message.place] = message
    for place, request in requests.items():
        about = _choice(place, requests, replies) if place[0] == STAGE_RECONCILE else None
        if request.kind in ("commit", "close"):
            about = _key_bits(requests, replies)
        reply = replies.get(place)
        bits = DISCLOSES[request.kind](request.value, reply and reply.value, about)
        owed[BOB].update(bits)
        if reply:
            owed[ALICE].update(bits)
    return +owed[ALICE], +owed[BOB]


@lru_cache(1 << 14)
def announced(said):
    """The least that Alice may count as announced, and Bob. Up to 7 bits of a piece are padding."""
    least = [0, 0]
    for role, data in said:
        if (message := parsed(role, data)).kind in ("announce", "bits"):
            piece = message.value.bits if role == BOB else message.value
            least[role] += 2 * max(8 * len(piece) - 7, 0)
    return tuple(least)
