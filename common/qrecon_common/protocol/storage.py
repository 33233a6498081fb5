"""What a party's moves may read and write of their own block. engine/block_storage.py implements it.

Every write joins the engine's open transaction, so it is durable before any later message leaves.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

from qrecon_common.base.bits import Key
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.config.options import Options
from qrecon_common.crypto.mac_keys import MacKey
from qrecon_common.v1.peer_pb2 import Extent

#: The offset and the length, in bits, of a part of the interleaved key.
Stretch = tuple[int, int]


class Kind(IntEnum):
    """The numbers under which a block's strings are stored, for those that pass from one stage to another.

    A stage declares the numbers of its private strings itself: 4 is sifting's, and a new stage
    counts from 100 times its own number in the protos. All are erased when the block ends.
    """

    #: The key as submitted or sifted, with each span's bytes shuffled.
    SIFTED = 0
    #: Bob's decoded frames, at their places in that shuffled key.
    CORRECTED = 1
    SECRET = 2
    #: Detector records, in pages, until they are sifted.
    RECORDS = 3
    #: The bits of the test basis and the sample, which estimation publishes.
    ANNOUNCED = 5
    #: The gaps between the indices of each page of records. They say nothing of a bit or a setting.
    GAPS = 6
    #: Time tags, in pages, until they are paired into records.
    TAGS = 7


class Place(NamedTuple):
    """Where an exchange stands in a block's transcript."""

    stage: int
    frame: int
    step: int


class Notes(NamedTuple):
    """What Bob alone knows of a frame. It goes into his report and never to Alice."""

    estimate: float
    iterations: int
    errors: int
    #: For a frame that he gave up on, the range of `estimate`. A `high` of 0.5 means "`low` or more".
    #: These two are not stored, so a restart loses them.
    low: float | None = None
    high: float | None = None


class Exchange(NamedTuple):
    """A request and its reply, as the bytes that crossed the link."""

    place: Place
    request: bytes
    reply: bytes | None = None
    notes: Notes | None = None


class MacKeys(Protocol):
    """The authentication pool, as one block sees it. Each one-time MAC key has a public name."""

    def find(self, name: bytes) -> MacKey:
        """Raises StopKey if the MAC key is unknown, or another block has used it."""

    def spend(self, name: bytes) -> None:
        """Call this before the party's tag leaves. From then on the peer may release the key."""

    def count_forgery(self, name: bytes) -> None:
        """The peer sent a wrong tag. A MAC key allows only a few such tries."""

    def note_named(self, name: bytes) -> None:
        """Bob has named this MAC key. One far past Alice's oldest shows that she was restored from a
        backup."""


class Storage(Protocol):
    @property
    def mac_keys(self) -> MacKeys: ...

    def read_key(self, kind: int, offset: int, bits: int) -> Key: ...

    def write_key(self, kind: int, key: Key, *, offset: int, whole_bits: int) -> None:
        """Write one part of a string that has `whole_bits` in all."""

    def put_key(self, kind: int, key: Key) -> None:
        """Store a new string whole."""

    def read_page(self, kind: int, page: int, size: int = -1) -> bytes:
        """The first `size` bytes of a page, by default all."""

    def write_page(self, kind: int, page: int, data: bytes) -> None:
        """Idempotent: after a restart a page is written again with the same bytes, so an existing one is
        kept."""

    def erase(self, *kinds: int) -> None: ...

    def read_verified(self, key_bits: int, stretches: Sequence[Stretch]) -> Key:
        """These parts of the reconciled key, in the order in which the bits were submitted."""

    def read_transcript(self, start: Place, most: int, most_bytes: float = float("inf")) -> list[Exchange]:
        """Up to `most` exchanges, in order. It stops after the one that passes `most_bytes`."""

    def fixed_set(self, options: Options) -> ExplicitSet:
        """The fixed-rate matrix set that these options name. Raises StopKey if the node lacks it."""

    def admit_sifted(self, key_bits: int, strings: Sequence[Key]) -> None:
        """The records are now a key of `key_bits`. Raises StopKey if one of the `strings` has leaked
        before."""

    def describe_rounds(self, rows: int, extent: Extent) -> None:
        """Replace what is stored of the block's size, as its tags become records."""

    def note_published(self, tags: int) -> None:
        """So many more of this party's tags, or bits of its opening stretch, are about to become public."""

    def note_announced(self, bits: int) -> None:
        """So many bits of the records are public. They are no part of this key, but may be of a retry's."""

    def warn(self, sentences: Iterable[str]) -> None:
        """Add to the warnings in the block's report."""

    def assume(self, names: Iterable[str]) -> None:
        """Set the names of what the block's secret takes on trust."""
