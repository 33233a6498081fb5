"""What docs/protocol.md and docs/amplification.md specify, worked out from the wire with no code of qrecon's.

Traffic is a list of (sender's role, envelope).
"""

import hashlib
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from qrecon_common.v1 import peer_pb2 as wire


class Exchange(NamedTuple):
    stage: int
    frame: int
    step: int
    request_bytes: bytes
    #: None until Alice has answered.
    reply_bytes: bytes | None

    @property
    def request(self):
        return wire.Request.FromString(self.request_bytes)

    @property
    def reply(self):
        return wire.Reply.FromString(self.reply_bytes)


def transcript(traffic, key_id):
    """A key's session, and its exchanges in order of stage, frame and step."""
    (session,) = {envelope.session for _, envelope in traffic if envelope.offer == key_id}
    sent = {"alice": {}, "bob": {}}
    for role, envelope in traffic:
        if envelope.session == session and envelope.HasField("body"):
            sent[role][envelope.stage, envelope.frame, envelope.step] = envelope.body
    return session, [
        Exchange(*place, body, sent["alice"].get(place)) for place, body in sorted(sent["bob"].items())
    ]


def poly1305(key, data):
    point = int.from_bytes(key[:16], "little") & 0x0FFFFFFC0FFFFFFC0FFFFFFC0FFFFFFF
    total = 0
    for start in range(0, len(data), 16):
        total = (total + int.from_bytes(data[start : start + 16] + b"\x01", "little")) * point % (2**130 - 5)
    return ((total + int.from_bytes(key[16:], "little")) % 2**128).to_bytes(16, "little")


def tags(segment, session, exchanges):
    """Bob's tag and Alice's, for exchanges that end with Commit."""
    *before, last = exchanges
    commit = last.request.commit
    numbers = commit.corrected_errors, commit.leaked_bits, commit.amplified_bits
    data = session + b"".join(number.to_bytes(8, "little") for number in numbers)
    for stage, frame, step, request, reply in before:
        data += stage.to_bytes(4, "little") if stage else b""
        data += b"".join(number.to_bytes(4, "little") for number in (frame, step, len(request), len(reply)))
        data += request + reply
    return poly1305(segment[:32], data), poly1305(segment[32:], data)


def segments(batch):
    """A pool file's segments, by the names under which Start gives them."""
    starts = range(16, len(batch), 64)
    return {batch[:16] + index.to_bytes(4, "big"): batch[at : at + 64] for index, at in enumerate(starts)}


def toeplitz(key, seed, length):
    """Arrays of bits in, and one out."""
    columns = np.arange(key.size - length)
    products = [seed[(row - columns) % (key.size - 1)] & key[: columns.size] for row in range(length)]
    return key[columns.size :] ^ (np.sum(products, axis=1) % 2).astype(np.uint8)


def refill_and_secret(reconciled, exchanges):
    """The pool batch, as a pool file would hold it, and the secret's bits."""
    start, length = exchanges[0].request.start, exchanges[-1].request.commit.amplified_bits
    seed = np.unpackbits(np.frombuffer(b"".join(each.reply.seed for each in exchanges), np.uint8))
    amplified = toeplitz(reconciled, seed, length)
    cut = 512 * min(start.refill_segments, length // 512)
    name = hashlib.sha256(b"qrecon refill" + start.segment).digest()[:16]
    return name + np.packbits(amplified[:cut]).tobytes(), amplified[cut:]


def is_lean(start, accept):
    named = start.options.profile or accept.options.profile or start.default_profile
    return (start.auto_profile if named == "auto" else named) == "lean"


def gamma(number):
    return 2 * number.bit_length() - 1


def choice_bits(kind, *, lean, width=0, rows=0, key_bits=0):
    """The charge under `requests`. `rows` are Open's beyond `base_rows`, More's new ones, or Probe's."""
    match kind:
        case "open":
            return 1 + width + gamma(rows + 1) if lean else 2 * width
        case "more" if lean:
            return 1 if rows == 1 else 2 + gamma(rows - 1)
        case "more":
            return 2 + width
        case "probe":
            return 5 + gamma(rows) + (key_bits > 2**20)
    return {"verify": (2, 3), "repair": (2, 4), "abandon": (4, 6), "skip": (6, 6)}[kind][lean]


def batch_bits(kind, request):
    """What a request adds under `requests` if it serves several frames."""
    return 8 * bool(request.following) if kind == "open" else 4 * request.preceding if kind == "verify" else 0


def charges(exchanges):
    """The table of charges, for rate-adaptive sets. A category with no charge is left out."""
    total, held = Counter(), {}
    for exchange in exchanges:
        request = exchange.request
        match kind := request.WhichOneof("kind"):
            case "start" if exchange.reply_bytes:
                key_bits = request.start.key_bits
                choice = partial(choice_bits, lean=is_lean(request.start, exchange.reply.accept))
            case "probe":
                probed = request.probe.rows
                total.update(syndromes=32 * probed, requests=choice(kind, rows=probed, key_bits=key_bits))
            case "open":
                rows, repair_rows = request.open.rows, min(max(request.open.base_rows // 16, 1), 16)
                width, extra = _base_columns(request.open.bits).bit_length(), rows - request.open.base_rows
                frames = request.open.following + 1
                held.update(dict.fromkeys(range(exchange.frame, exchange.frame + frames), rows))
                total.update(syndromes=32 * rows * frames, requests=choice(kind, width=width, rows=extra))
                total.update(requests=batch_bits(kind, request.open))
            case "more":
                new, held[exchange.frame] = request.more.rows - held[exchange.frame], request.more.rows
                total.update(syndromes=32 * new, requests=choice(kind, width=width, rows=new))
            case "repair":
                total.update(syndromes=32 * repair_rows, requests=choice(kind))
            case "verify":
                total.update(
                    verification=64, requests=choice(kind) + batch_bits(kind, request.verify), verdicts=1
                )
            case "abandon" | "skip":
                total.update(requests=choice(kind))
            case "commit" | "close":
                total.update(error_count=key_bits.bit_length())
    return total


def _base_columns(bits):
    columns = max(-(-bits // 32), 8)
    while columns % (1 << max(columns.bit_length() - 5, 0)):
        columns += 1
    return columns
