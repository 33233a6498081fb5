"""Results of pure arithmetic are remembered, so that a schedule's time goes to the engine and the store."""

import logging
import traceback
from contextlib import ExitStack, contextmanager
from functools import cache
from unittest.mock import patch

from faults.disk import disk_of
from faults.workload import LIBRARY
from qrecon_bob.schemes.fixed_rate import decoding as fixed_rate
from qrecon_bob.schemes.rate_adaptive import decoding, planning
from qrecon_bob.schemes.rate_adaptive.decoder import RateAdaptiveDecoder
from qrecon_common.base.bits import Key
from qrecon_common.codes.rate_adaptive import RateAdaptiveSet
from qrecon_common.config.options import Options
from qrecon_common.crypto.toeplitz import toeplitz_hash
from qrecon_common.security.screening import randomness
from qrecon_common.v1 import options_pb2

#: What the engines have logged as their own bugs.
internal_errors = []


def _value(argument):
    if isinstance(argument, Key):
        return argument.length, argument.packed.tobytes()
    if isinstance(argument, tuple | list):
        return tuple(map(_value, argument))
    if isinstance(argument, RateAdaptiveSet):
        # A frame's probes come before the set's own rows, and leave its ID as it is.
        return (
            argument.id,
            argument.edges[: argument.starts[argument.probe_rows]].tobytes(),
            argument.probe_rows,
        )
    return getattr(argument, "id", argument)


def _remembered(function):
    results = {}

    def call(*arguments):
        if (key := tuple(map(_value, arguments))) not in results:
            results[key] = function(*arguments)
        return results[key]

    return call


@_remembered
def _last_round(matrices, bits, settings, rounds):
    decoder = RateAdaptiveDecoder(matrices, bits, **dict(settings))
    return [decoding.decode_round(decoder, increments) for increments in rounds][-1]


class Decoder:
    """It holds only its inputs. The real decoder runs once on each new series of them."""

    def __init__(self, matrices, bits, **settings):
        self.inputs, self.rounds = (matrices, bits, tuple(settings.items())), ()

    def take(self, increments):
        self.rounds += (tuple(increments),)
        return _last_round(*self.inputs, self.rounds)


_to_proto = _remembered(Options.to_proto)


@cache
def _from_proto(data, real=Options.from_proto):
    return real(options_pb2.Options.FromString(data))


def _log(level, message, arguments, exc_info=None, **_):
    if exc_info:
        internal_errors.append(traceback.format_exc())


_REPLACED = {
    "qrecon_common.store.Database": lambda path, role, layout: disk_of(role),
    "qrecon_common.engine.party.SetLibrary": lambda folder: LIBRARY,
    "qrecon_common.security.screening.randomness.screen": _remembered(randomness.screen),
    "qrecon_common.protocol.stages.amplify.toeplitz_hash": _remembered(toeplitz_hash),
    "qrecon_common.config.options.Options.to_proto": _to_proto,
    "qrecon_common.config.options.Options.from_proto": lambda message: _from_proto(
        message.SerializeToString()
    ),
    "qrecon_bob.node.auto_profile.messages_per_second": lambda: 1e9,
    "qrecon_bob.schemes.rate_adaptive.planning.plan_opening": cache(planning.plan_opening),
    "qrecon_bob.schemes.fixed_rate.moves.decode_frames": _remembered(fixed_rate.decode_frames),
    "qrecon_bob.schemes.rate_adaptive.moves.RateAdaptiveDecoder": Decoder,
    "qrecon_bob.schemes.rate_adaptive.moves.decode_round": Decoder.take,
}


@contextmanager
def installed():
    with ExitStack() as stack:
        for name, replacement in _REPLACED.items():
            stack.enter_context(patch(name, replacement))
        stack.enter_context(patch.object(logging.getLogger("qrecon"), "_log", _log))
        yield
