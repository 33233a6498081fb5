"""Why the two sifted keys disagree, when the cause lies in how they were saved."""

from dataclasses import dataclass

import numpy as np

from qrecon.formats.keys.correlation import correlations, stretch
from qrecon.formats.keys.formats import BIT_ORDERS, ORDER_DESCRIPTIONS, reorder
from qrecon_common.base.bits import Bytes, Key

_WINDOW_BITS = 1 << 17
_BLOCK_BYTES = 32
_RETRY = (
    "If these bits have run on a real link, they have leaked: submit the mended keys there under a new ID, "
    "with --retry-of and the failed key's ID on both sides."
)


@dataclass(frozen=True, kw_only=True)
class _Match:
    """Alice's bit i + `shift` is Bob's bit i, or its inverse, but for `error_rate`."""

    shift: int
    inverted: bool
    error_rate: float
    strength: float


def diagnose(alice: Key, bob: Key) -> str | None:
    """The likely reason why the keys do not line up, or None if they do or no simple reason fits."""
    if not alice.length or not bob.length:
        return None
    if slip := _slip(alice, bob):
        return slip
    start = stretch(alice, 0, _WINDOW_BITS)
    matches = {name: match for name, bits in _readings(bob).items() if (match := _align(start, bits))}
    if not matches and (match := _align_ends(alice, bob)):
        matches["msb"] = match
    if not matches:
        return _eightfold(alice, bob)
    reading = max(matches, key=lambda name: matches[name].strength)
    causes = _causes(reading, matches[reading])
    shift = matches[reading].shift
    longer = alice if shift > 0 else bob
    if abs(shift) == 1 and alice.length - bob.length == shift and not longer.packed[0] & 0x80:
        causes.append("that first 0 may be the header that pandas writes unless it is given header=False")
    if causes:
        # Keys of unequal lengths are refused before they disclose anything.
        retry = f" {_RETRY}" if alice.length == bob.length else ""
        return (
            f"The likely cause: {'; and '.join(causes)}. "
            f"Allowing for that, about {matches[reading].error_rate:.1%} of the bits differ.{retry}"
        )
    if alice.length == bob.length:
        return None
    return (
        f"The keys line up at the start, but {'Alice' if alice.length > bob.length else 'Bob'}'s has "
        f"{_count(abs(alice.length - bob.length))} more at the end, perhaps padding; "
        f"--bits {min(alice.length, bob.length)} reads the common part."
    )


def _count(bits: int) -> str:
    return f"{bits:,} bit{'s' * (bits != 1)}"


def _readings(key: Key) -> dict[str, Bytes]:
    """The start of the key as each bit order would read it, and its end backwards."""
    readings = {}
    for order in BIT_ORDERS:
        packed = key.packed[: _WINDOW_BITS // 8]
        packed = np.pad(packed, (0, -packed.size % 4))
        reorder(packed, order)
        readings[order] = np.unpackbits(packed)[: key.length]
    readings["reversed"] = stretch(key, max(key.length - _WINDOW_BITS, 0), _WINDOW_BITS)[::-1]
    return readings


def _align(alice: Bytes, bob: Bytes) -> _Match | None:
    shifts, values = correlations(alice, bob)
    overlaps = np.minimum(alice.size - shifts, bob.size) - np.maximum(-shifts, 0)
    strengths = np.where(np.abs(values) > 0.5, np.abs(values) * np.sqrt(overlaps), 0.0)
    if not strengths.any():
        return None
    # A key that repeats itself matches at many shifts: take the smallest of the good ones.
    good = np.flatnonzero(strengths > 0.9 * strengths.max())
    best = good[np.abs(shifts[good]).argmin()]
    shift, overlap = int(shifts[best]), int(overlaps[best])
    differing = float(np.mean(alice[max(shift, 0) :][:overlap] != bob[max(-shift, 0) :][:overlap]))
    inverted = bool(values[best] < 0)
    rate = 1 - differing if inverted else differing
    return _Match(shift=shift, inverted=inverted, error_rate=rate, strength=float(strengths[best]))


def _align_ends(alice: Key, bob: Key) -> _Match | None:
    """Finds an offset longer than the window, provided that the keys end near each other."""
    alice_start, bob_start = (max(key.length - _WINDOW_BITS, 0) for key in (alice, bob))
    match = _align(stretch(alice, alice_start, _WINDOW_BITS), stretch(bob, bob_start, _WINDOW_BITS))
    if match is None or not (shift := match.shift + alice_start - bob_start):
        return None
    return _Match(shift=shift, inverted=match.inverted, error_rate=match.error_rate, strength=match.strength)


def _causes(reading: str, match: _Match) -> list[str]:
    causes = []
    if reading == "reversed":
        causes.append("one key is the other in reverse order, so reverse one")
    elif reading != "msb":
        causes.append(
            f"the bit orders differ, as if one file were {ORDER_DESCRIPTIONS[reading]}, "
            f"so read that one with --bit-order {reading}"
        )
    if match.shift:
        causes.append(
            f"the keys are offset by {_count(abs(match.shift))}, "
            f"so drop that many from the start of {'Alice' if match.shift > 0 else 'Bob'}'s"
        )
    if match.inverted:
        causes.append("one side's bits are inverted, so swap 0 and 1 on one side")
    return causes


def _slip(alice: Key, bob: Key) -> str | None:
    """Keys that start in step and lose it."""
    blocks = min(alice.length, bob.length) // (8 * _BLOCK_BYTES)
    if blocks < 2:
        return None
    alice_words, bob_words = (key.packed[: blocks * _BLOCK_BYTES].view(np.uint64) for key in (alice, bob))
    errors = np.bitwise_count(alice_words ^ bob_words).reshape(blocks, -1).sum(axis=1, dtype=np.int32)
    # This sum rises while under a quarter of the bits differ and falls afterwards.
    agreement = np.cumsum(2 * _BLOCK_BYTES - errors)
    if agreement.max() <= 0 or agreement.argmax() == blocks - 1:
        return None
    position = (int(agreement.argmax()) + 1) * 8 * _BLOCK_BYTES
    for window in (1 << 11, _WINDOW_BITS):
        match = _align(stretch(alice, position, window), stretch(bob, position, window))
        if match and match.shift:
            return (
                f"The keys line up until about bit {position:,} and are then offset by "
                f"{_count(abs(match.shift))}: {'Bob' if match.shift > 0 else 'Alice'}'s side lost that many "
                "there, or the other gained them. Check the sifting. " + _RETRY
            )
    return None


def _eightfold(alice: Key, bob: Key) -> str | None:
    shorter, longer = sorted((alice.length, bob.length))
    if abs(longer - 8 * shorter) > 64 or shorter < 64:
        return None
    return (
        "One key is eight times as long as the other, as when text or one byte per bit is read as packed "
        "bytes; check --format."
    )
