"""A stream's name and settings: checking them, and what follows from both sides' together."""

import math
from dataclasses import replace
from fractions import Fraction
from numbers import Integral, Real

from qrecon_common.base.errors import InputError
from qrecon_common.base.tags import SECOND
from qrecon_common.config.options import MAX_KEY_BITS, MIN_KEY_BITS, Options, timings_fit
from qrecon_common.config.timing import Timing
from qrecon_common.pairing.pages import MAX_SEGMENTS
from qrecon_common.security.amplification import Amplification
from qrecon_common.v1.options_pb2 import StreamSettings

_MAX_NAME = 100
#: The bits that the parities of codes/alignment.py cover. In shorter blocks, a slip would go unnoticed.
MIN_BLOCK_BITS = 640
#: A block of 2^24 bits takes half a second, of which its fixed costs are a small part. Records need about
#: 10^9 pulses for a good secret fraction, which a link of 20 MHz sends in a minute.
DEFAULT_BITS, DEFAULT_ROUNDS = 1 << 24, 10**9
_DEFAULT_SECONDS, _DEFAULT_RECORDS_SECONDS = 10.0, 60.0


def check_stream_name(name: str) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= _MAX_NAME or not name.isprintable():
        raise InputError(
            f"a stream's name is text of 1 to {_MAX_NAME} printable characters, not {name!r:.150}"
        )


def block_id(name: str, number: int | str) -> str:
    """The key ID of a stream's block."""
    return f"{name}:{number}"


def stream_of(key_id: str) -> tuple[str, int] | None:
    """The stream's name and the block's number, if a key ID has that form."""
    name, _, number = key_id.rpartition(":")
    return (name, int(number)) if number.isascii() and number.isdecimal() else None


def stream_settings(
    options: Options,
    *,
    block_bits: float | None = None,
    block_rounds: float | None = None,
    block_seconds: float | None = None,
    min_entropy_per_bit: float | None = None,
    epsilon: float | None = None,
) -> StreamSettings:
    """Raises InputError for a setting that is out of range, or that does not suit the kind of stream."""
    if options.amplification or options.retry_of:
        raise InputError("a stream has no --retry-of or --model, and is amplified with --min-entropy-per-bit")
    if options.records and block_bits is not None:
        raise InputError(
            "a block of records closes by its rounds, since a quota of sifted bits would void the bound; "
            "give --block-rounds or --block-seconds in place of --block-bits"
        )
    if options.records and (min_entropy_per_bit, epsilon) != (None, None):
        raise InputError("records get their bound and epsilon from --source; leave out --min-entropy-per-bit")
    if not options.records and block_rounds is not None:
        raise InputError("--block-rounds is for --records; a block of sifted bits closes at --block-bits")
    flag, size, least, most = "bits", block_bits, MIN_BLOCK_BITS, MAX_KEY_BITS
    if options.records:
        flag, size, least, most = "rounds", block_rounds, MIN_KEY_BITS, 2**50
    whole = isinstance(size, Integral) or (isinstance(size, float) and size.is_integer())
    if size is not None and not (whole and least <= size <= most):
        raise InputError(f"--block-{flag} is a whole number from {least} to {most:,}, not {size!r:.40}")
    if block_seconds is not None and not (isinstance(block_seconds, Real) and block_seconds > 0):
        raise InputError(f"--block-seconds is a time above 0, not {block_seconds!r:.40}")
    if timing := options.timing:
        seconds = min(block_seconds or _DEFAULT_RECORDS_SECONDS, (size or math.inf) * timing.period / SECOND)
        if seconds < 2 * timing.opening_seconds:
            raise InputError(
                f"a block of {seconds:g} s is too short, since the first {timing.opening_seconds:g} s "
                "of each find the clock; give a longer --block-seconds"
            )
    if min_entropy_per_bit is None and epsilon is not None:
        raise InputError("--epsilon belongs to privacy amplification; add --min-entropy-per-bit")
    if min_entropy_per_bit is not None:
        if not (isinstance(min_entropy_per_bit, Real) and 0 < min_entropy_per_bit <= 1):
            raise InputError(
                f"--min-entropy-per-bit is above 0 and at most 1, such as 0.8, not "
                f"{min_entropy_per_bit!r:.40}"
            )
        epsilon = Amplification(
            min_entropy_bits=0, **({} if epsilon is None else {"epsilon": epsilon})
        ).epsilon
    return StreamSettings(
        options=options.to_proto(),
        block_size=int(size or 0),
        block_seconds=block_seconds,
        min_entropy_per_bit=min_entropy_per_bit,
        epsilon=epsilon,
    )


def checked(settings: StreamSettings) -> StreamSettings:
    """The same settings with their defaults, or InputError, for a message from a client or from the peer."""
    options = Options.from_proto(settings.options)
    result = stream_settings(
        options,
        **{"block_rounds" if options.records else "block_bits": settings.block_size or None},
        block_seconds=settings.block_seconds or None,
        min_entropy_per_bit=settings.min_entropy_per_bit
        if settings.HasField("min_entropy_per_bit")
        else None,
        epsilon=settings.epsilon if settings.HasField("epsilon") else None,
    )
    result.indexed = options.records and (settings.indexed or options.timing is not None)
    result.marks_clicks = settings.marks_clicks
    return result


def round_period(settings: StreamSettings) -> Fraction:
    """The picoseconds in one position of a stream of time tags."""
    return Fraction(Timing.from_proto(settings.options.timing).period)


def block_size(*sides: StreamSettings) -> int:
    """In bits or rounds. For records that state none, the source's `pulses` stands in."""
    stated = [each.block_size for each in sides if each.block_size]
    for each in sides:
        if each.options.HasField("timing"):
            return min([*stated, _rounds_of_tags(each, block_seconds(*sides))])
    stated = stated or [each.options.source.pulses for each in sides if each.options.source.pulses]
    return max(
        min(stated, default=DEFAULT_ROUNDS if sides[0].options.records else DEFAULT_BITS), MIN_KEY_BITS
    )


def least_block(*sides: StreamSettings) -> int:
    """A shorter remainder joins the block before it, or is dropped. Tags must outlast their opening
    stretch."""
    timings = [Timing.from_proto(each.options.timing) for each in sides if each.options.HasField("timing")]
    return max([MIN_KEY_BITS, *(math.ceil(2 * each.opening / each.period) for each in timings)])


def _rounds_of_tags(settings: StreamSettings, seconds: float) -> int:
    """Tags have their own time, so a recording is cut alike however fast it is written."""
    timing = Timing.from_proto(settings.options.timing)
    return math.ceil(min(seconds, (MAX_SEGMENTS - 2) * timing.segment_seconds) * SECOND / timing.period)


def block_seconds(*sides: StreamSettings) -> float:
    default = _DEFAULT_RECORDS_SECONDS if sides[0].options.records else _DEFAULT_SECONDS
    return min((each.block_seconds for each in sides if each.block_seconds), default=default)


def block_options(settings: StreamSettings, size: int) -> Options:
    """The options of a block that has `size` bits, or spans so many rounds."""
    options = Options.from_proto(settings.options)
    if options.source:
        return replace(options, source=replace(options.source, pulses=size))
    if not settings.HasField("min_entropy_per_bit"):
        return options
    bound = math.floor(settings.min_entropy_per_bit * size)
    return replace(options, amplification=Amplification(min_entropy_bits=bound, epsilon=settings.epsilon))


def disagreement(alices: StreamSettings, bobs: StreamSettings) -> str:
    """Why every block would fail under these two sides' settings, or "" if none must."""
    hers, his = (block_options(each, DEFAULT_BITS) for each in (alices, bobs))
    if hers.records != his.records:
        return "one side writes records and the other sifted bits"
    if not timings_fit(hers, his):
        return "the two sides' tagger settings differ, or only one writes time tags where both must"
    if hers.source != his.source:
        return "the two sides' sources differ"
    if (alices.min_entropy_per_bit, alices.epsilon) != (bobs.min_entropy_per_bit, bobs.epsilon):
        return "the two sides ask for different privacy amplification"
    if alices.indexed and not bobs.indexed:
        return "Alice's records have an index and Bob's have none"
    try:
        his.merged_with(hers)
    except InputError:
        return "the two sides name a different scheme, matrix set or schedule"
    return ""
