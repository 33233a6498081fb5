"""Compiling, or loading from the cache, the kernels that both parties need for their first key."""

from collections.abc import Callable

import numpy as np
from numba.core import event

from qrecon_common.base.bits import Key
from qrecon_common.codes import interleave
from qrecon_common.codes.probes import probe_edges
from qrecon_common.codes.rate_adaptive import RateAdaptiveSet, rate_adaptive_set
from qrecon_common.codes.shape import Shape
from qrecon_common.crypto import polyhash
from qrecon_common.crypto.toeplitz import toeplitz_hash
from qrecon_common.security.reuse import fingerprints
from qrecon_common.security.reuse.fingerprint_filter import FingerprintFilter
from qrecon_common.security.screening import randomness
from qrecon_common.security.screening.own_records import OwnRecords
from qrecon_common.security.source import Source
from qrecon_common.sifting.pages import Page
from qrecon_common.sifting.planes import select

_BLANK = Key.from_bytes(bytes(128), 1024)


class _Compilations(event.Listener):
    """Notes whether this process has had to compile a kernel. Numba sends no event for one that is cached."""

    began = False

    def on_start(self, _: event.Event) -> None:
        self.began = True

    def on_end(self, _: event.Event) -> None:
        pass


compilations = _Compilations()
event.register("numba:compile", compilations)


def warm_codes() -> tuple[RateAdaptiveSet, Key]:
    """Compile the syndrome kernels. Returns a small matrix set and a blank frame, to warm the decoder
    with.
    """
    matrices = rate_adaptive_set(Shape(family=0, columns=32, base_rows=8))
    matrices.syndrome(interleave.frame_words(_BLANK, 32), 0, 8)
    return matrices, _BLANK


def _warm_screening() -> None:
    records = OwnRecords(Source(protocol="bbm92", detector_mismatch=0).model, "bob", rounds=1024, span=1024)
    records.add([Page.of(np.random.default_rng(0).integers(4, size=1024, dtype=np.uint8), range(1024))])
    records.doubts()


def warm_common(*, backwards: bool = False) -> None:
    """Two nodes that start together on one cache halve the work by starting from opposite ends."""
    span, page = np.zeros(interleave.SPAN_BITS // 8, np.uint8), Page.of(np.zeros(8, np.uint8), range(8))
    steps: list[Callable[[], object]] = [
        lambda: randomness.examine(_BLANK),
        lambda: toeplitz_hash(_BLANK, Key.from_bytes(bytes(128), 1023), 512),
        lambda: FingerprintFilter(0).add(
            fingerprints.Fingerprinter(b"").of(bytes(128), fingerprints.LONG_BITS)
        ),
        lambda: polyhash.tag(_BLANK, 1),
        lambda: page.look_up(np.zeros(1, np.uint64), np.zeros(1, np.uint8)),
        lambda: select(_BLANK.packed, _BLANK.packed),
        lambda: [interleave.shuffle_span(span, interleave.SPAN_BITS, undo=undo) for undo in (False, True)],
        lambda: probe_edges(32, 4, 1, 0),
        _warm_screening,
        warm_codes,
    ]
    for step in reversed(steps) if backwards else steps:
        step()
