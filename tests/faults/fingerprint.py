"""A digest of all that a node holds, in memory and on disk, by which equal states are recognised."""

import hashlib
from collections import deque
from concurrent.futures import Future
from enum import Enum
from functools import partial
from types import FunctionType, GeneratorType, MethodType

import numpy as np
from google.protobuf.message import Message

from faults.node import IDLE_SECONDS, Wire
from faults.workload import Step
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.engine.engine import TICK_SECONDS

#: The attributes that are left out, since they cannot change what a node does next in the small case.
_IGNORED = {
    *("config", "library", "_library", "host", "profile"),  # constants
    *("_snapshot", "_published_at", "faults", "changed"),  # only shown to readers
    *("store", "database", "_store", "_pool"),  # taken by its rows
    *("window", "_sent_at"),  # the window always has room for two small frames
    *("_heard_at", "_ticked_at", "_resume_at", "_rest"),  # taken by whether they are due
}
_PLAIN = {type(None), bool, int, float, str, bytes, range}


def digest(value):
    return hashlib.blake2b(repr(value).encode(), digest_size=16).digest()


def fingerprint(node):
    engine, party = node.engine, node.engine._party
    # An engine without a party rolls back before all else, and it discards the results of ended sessions.
    uncommitted = party and node.disk.dirty and node.disk.digest()
    tasks = [task if party and task.session in party.sessions.values() else None for task in node.tasks]
    due = node.now > engine._heard_at + IDLE_SECONDS, node.now >= engine._ticked_at + TICK_SECONDS
    memory = _flatten((engine, tasks, node.calls), {})
    return digest((memory, node.view(), node.date, due, node.durable, uncommitted or None))


def _flatten(value, seen):
    """An object of an unknown type raises, so that nothing is left out unnoticed."""
    if type(value) in _PLAIN:
        return value
    match value:
        case tuple() | list() | deque():
            return [each if type(each) in _PLAIN else _flatten(each, seen) for each in value]
        case dict():
            return _flatten(list(value.items()), seen)
        case set() | frozenset():
            return sorted(value)
        case Message():
            return value.SerializeToString()
        case np.ndarray() | np.generic():
            return value.tobytes()
        case Enum() | Step() | type():
            return repr(value)
        case Future() | ExplicitSet() | Wire():
            return type(value).__name__
        case partial():
            return _flatten((value.func, value.args, value.keywords), seen)
        case MethodType():
            return value.__name__, _flatten(value.__self__, seen)
    if id(value) in seen:
        return "seen", seen[id(value)]
    seen[id(value)] = len(seen)
    match value:
        case FunctionType():
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            return value.__qualname__, value.__code__.co_firstlineno, _flatten(cells, seen)
        case GeneratorType():
            frame = value.gi_frame
            return value.__qualname__, _flatten(
                (frame.f_lasti, dict(frame.f_locals), value.gi_yieldfrom), seen
            )
    fields = sorted(vars(value).items())
    return type(value).__name__, [
        (name, _flatten(each, seen)) for name, each in fields if name not in _IGNORED
    ]
