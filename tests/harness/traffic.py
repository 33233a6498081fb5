"""Reading recorded peer traffic: a list of (sender's role, envelope)."""

from qrecon_common.v1 import peer_pb2 as wire

_KINDS = {"bob": wire.Request, "alice": wire.Reply}


def message(role, envelope):
    return _KINDS[role].FromString(envelope.body)


def kind(role, envelope):
    """The step's name, as in the protos: "offer", "start", "accept", "open" and so on."""
    content = envelope.WhichOneof("content")
    return message(role, envelope).WhichOneof("kind") if content == "body" else content


def bodies(traffic, sender):
    """One side's messages, by (session, stage, frame, step). A resent one must have had the same bytes."""
    found = {}
    for role, envelope in traffic:
        if role == sender and envelope.HasField("body"):
            place = envelope.session, envelope.stage, envelope.frame, envelope.step
            assert found.setdefault(place, envelope.body) == envelope.body
    return {place: _KINDS[sender].FromString(body) for place, body in found.items()}


def sent_bits(traffic):
    """The bits seen under the categories that can be counted on the wire alone, for rate-adaptive sets."""
    requests, replies = bodies(traffic, "bob").values(), bodies(traffic, "alice").values()
    return {
        "syndromes": sum(8 * len(reply.syndromes) for reply in replies),
        "verification": sum(64 for request in requests if request.HasField("verify")),
        "verdicts": sum(1 for reply in replies if reply.HasField("equal")),
    }


def once(sender, step, change):
    """A tamperer who passes the first such message through `change(envelope, message)`."""

    def tamper(role, envelope):
        if tamper.done or role != sender or kind(role, envelope) != step:
            return [envelope]
        tamper.done = True
        parsed, before = message(role, envelope), envelope.body
        replaced = change(envelope, parsed)
        if envelope.body == before and envelope.HasField("body"):
            envelope.body = parsed.SerializeToString()
        return replaced if isinstance(replaced, list) else [envelope]

    tamper.done = False
    return tamper
