"""The type that holds key material."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qrecon_common.base.errors import InputError

Bytes = NDArray[np.uint8]


def byte_length(bits: int) -> int:
    return (bits + 7) // 8


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Key:
    """`length` bits, packed most significant first and padded with zeros. Prints as a placeholder."""

    packed: Bytes
    length: int

    @classmethod
    def from_bits(cls, bits: ArrayLike) -> "Key":
        """Pack a one-dimensional sequence of zeros and ones, or a string of them."""
        if isinstance(bits, str):
            bits = _digits(bits)
        try:
            array = np.asarray(bits)
        except ValueError:
            raise InputError("a key must be a flat sequence of zeros and ones") from None
        if array.ndim != 1 or array.dtype.kind not in "biuf":
            raise InputError(
                "a key must be a one-dimensional array of zeros and ones, "
                f"not {array.dtype.name} of shape {array.shape}"
            )
        # The usual case takes two passes and no copy. As a byte, a negative number is above 1 too.
        if array.dtype.itemsize == 1 and array.view(np.uint8).max(initial=0) <= 1:
            return cls(packed=np.packbits(array), length=array.size)
        ones = array == 1
        wrong = ~ones & (array != 0)
        if wrong.any():
            raise InputError(
                f"a key holds only zeros and ones, but element {int(wrong.argmax())} is neither; "
                "unpack packed bytes with numpy.unpackbits"
            )
        return cls(packed=np.packbits(ones), length=array.size)

    @classmethod
    def from_bytes(cls, data: bytes | bytearray, length: int) -> "Key":
        """Copy the first `length` bits of packed bytes."""
        packed = np.frombuffer(data, np.uint8, count=byte_length(length)).copy()
        if length % 8:
            packed[-1] &= 0xFF00 >> length % 8 & 0xFF
        return cls(packed=packed, length=length)

    def to_bits(self) -> Bytes:
        """One byte per bit."""
        return np.unpackbits(self.packed, count=self.length)

    @classmethod
    def joined(cls, keys: Sequence["Key"]) -> "Key":
        """One or more keys, end to end."""
        if any(key.length % 8 for key in keys[:-1]):
            packed = np.packbits(np.concatenate([key.to_bits() for key in keys]))
        else:
            packed = np.concatenate([key.packed for key in keys])
        return cls(packed=packed, length=sum(key.length for key in keys))

    def part(self, start: int, end: int) -> "Key":
        """A copy of the bits from `start` to below `end`."""
        packed = self.packed[start // 8 : byte_length(end)]
        if start % 8:
            packed = np.packbits(np.unpackbits(packed)[start % 8 :])
        return Key.from_bytes(packed.tobytes(), end - start)

    def cut(self, bits: int) -> list["Key"]:
        """The key in parts of so many bits, the last perhaps shorter."""
        return [self.part(at, min(at + bits, self.length)) for at in range(0, self.length, bits)]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Key)
            and self.length == other.length
            and np.array_equal(self.packed, other.packed)
        )

    def __repr__(self) -> str:
        return f"<key of {self.length} bits>"


def _digits(text: str) -> NDArray[np.bool_]:
    digits = "".join(text.split())
    if rest := digits.lstrip("01"):
        raise InputError(
            f"a string of bits holds only 0, 1 and spaces, but character {len(digits) - len(rest) + 1:,} "
            "is another; for a file, use qrecon.keyfiles.read_key(path).key.to_bits()"
        )
    return np.frombuffer(digits.encode(), dtype=np.uint8) == ord("1")
