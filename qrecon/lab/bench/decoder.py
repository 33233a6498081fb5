"""The bare decoder on one core, beside the `ldpc` package's sum-product on the same matrix and syndromes."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from qrecon_bob.qber.forecast import Forecast
from qrecon_bob.schemes.rate_adaptive.graph import Graph
from qrecon_bob.schemes.rate_adaptive.profiles import PROFILES, plan_opening
from qrecon_common.base.entropy import binary_entropy
from qrecon_common.base.errors import InputError
from qrecon_common.codes.interleave import pack_words
from qrecon_common.codes.rate_adaptive import RateAdaptiveSet, Words, rate_adaptive_set
from qrecon_common.codes.shape import LIFTING_SIZE
from qrecon_common.jit.target import VECTOR_PATH

_LEAST_QBER, _MOST_QBER = 0.001, 0.11
_MOST_ITERATIONS = 100
#: `lean` opens with too few rows on purpose. Its rows are multiplied by this, to decode in one go.
_LEAN_ROWS = 1.04
#: qrecon's decoder repeats each frame for this long, to time it.
_SECONDS_A_FRAME = 0.25
#: One frame's mean seconds, iterations and success.
Run = tuple[float, int, bool]


@dataclass(frozen=True, kw_only=True)
class Speed:
    name: str
    #: Decoded bits over processor time, the time of failed frames included.
    mbit_per_second: float
    #: The mean for a frame.
    iterations: float
    frames: int
    failures: int


@dataclass(frozen=True, kw_only=True)
class Comparison:
    vector_path: str
    frame_bits: int
    qber: float
    #: The efficiency f of the matrix, which is the same for both decoders.
    efficiency: float
    ours: Speed
    #: None if the package is not installed, or was not asked for.
    ldpc: Speed | None

    @property
    def ratio(self) -> float | None:
        """Our speed over the package's."""
        if self.ldpc is None or not self.ldpc.mbit_per_second:
            return None
        return self.ours.mbit_per_second / self.ldpc.mbit_per_second


class Workload:
    """A profile's opening matrix for `qber`, and frames that hold exactly that share of errors."""

    def __init__(self, profile: str = "balanced", qber: float = 0.02, bits: int | None = None) -> None:
        if profile not in PROFILES:
            raise InputError(f"there is no profile {profile!r}; choose from {', '.join(PROFILES)}")
        if not 0.001 <= qber <= 0.11:
            raise InputError(f"the decoder is timed at error rates from 0.001 to 0.11, not {qber}")
        bits = bits or PROFILES[profile].frame_bits
        opening = plan_opening(
            PROFILES[profile], bits, Forecast(qber=qber, variance=0.0), bits // LIFTING_SIZE
        )
        assert opening
        self.matrices, self.rows, self.qber = rate_adaptive_set(opening.shape), opening.rows, qber
        self.bits, self.coarse = opening.shape.columns * LIFTING_SIZE, PROFILES[profile].coarse
        if profile == "lean":
            self.rows = round(_LEAN_ROWS * self.rows)

    def frame(self, seed: int) -> tuple[Words, Words]:
        """An error pattern and its syndrome."""
        errors = pack_words(np.random.default_rng(seed).permutation(self.bits) < self.qber * self.bits)
        return errors, self.matrices.syndrome(errors, 0, self.rows)

    def graph(self, syndrome: Words) -> Graph:
        graph = Graph(self.matrices, np.zeros(self.bits // LIFTING_SIZE, np.uint32), coarse=self.coarse)
        graph.add_rows(syndrome)
        return graph

    def decode(self, syndrome: Words) -> tuple[Words, int]:
        """The error pattern found and the iterations taken, with all the setting up that a frame needs."""
        graph = self.graph(syndrome)
        graph.start((self.qber, self.qber), graph.words)
        _, iterations, _ = graph.iterate(
            most_iterations=_MOST_ITERATIONS, patience=_MOST_ITERATIONS, gain=0.0
        )
        return graph.errors, iterations


def compare_decoders(
    profile: str = "balanced",
    qber: float = 0.02,
    *,
    with_ldpc: bool = True,
    seconds: float = 15.0,
    bits: int | None = None,
) -> Comparison:
    """Time both decoders by turns on the same frames: at least one, and as many as fit into `seconds`."""
    began, work = time.monotonic(), Workload(profile, qber, bits)
    work.decode(work.frame(0)[1])
    theirs = _ldpc_decoder(work) if with_ldpc else None
    our_runs: list[Run] = []
    their_runs, lap = [], 0.0
    while not our_runs or (len(our_runs) < 8 and time.monotonic() + lap < began + seconds):
        lap_began, (errors, syndrome) = time.monotonic(), work.frame(len(our_runs))
        our_runs.append(_time(work.decode, syndrome, errors, min(_SECONDS_A_FRAME, seconds)))
        if theirs:
            their_runs.append(_time(theirs, syndrome, errors, 0.0))
        lap = time.monotonic() - lap_began
    return Comparison(
        vector_path=VECTOR_PATH,
        frame_bits=work.bits,
        qber=qber,
        efficiency=work.rows * LIFTING_SIZE / (work.bits * binary_entropy(qber)),
        ours=_speed("qrecon", work.bits, our_runs),
        ldpc=_speed(f"ldpc {metadata.version('ldpc')}", work.bits, their_runs) if theirs else None,
    )


def bare_speed(profile: str, qber: float) -> float:
    """The decoder's Mbit/s on one core, or 0 at an error rate for which it has no usual matrix."""
    if not _LEAST_QBER <= qber <= _MOST_QBER:
        return 0.0
    return compare_decoders(profile, qber, with_ldpc=False, seconds=0.5).ours.mbit_per_second


def check_matrix(matrices: RateAdaptiveSet, bounds: Any) -> Any:
    """The checks on the runs of edges between `bounds`, as a SciPy sparse matrix."""
    from scipy.sparse import csr_matrix

    edges, lanes = matrices.edges[: bounds[-1], None].astype(np.int64), np.arange(LIFTING_SIZE)
    checks = np.repeat(np.arange(bounds.size - 1), np.diff(bounds))[:, None] * LIFTING_SIZE + lanes
    columns = edges // LIFTING_SIZE * LIFTING_SIZE + (edges + lanes) % LIFTING_SIZE
    size = (bounds.size - 1) * LIFTING_SIZE, matrices.shape.columns * LIFTING_SIZE
    return csr_matrix((np.ones(checks.size, np.uint8), (checks.ravel(), columns.ravel())), shape=size)


Decode = Callable[[Words], tuple[Words, int]]


def _ldpc_decoder(work: Workload) -> Decode | None:
    try:
        from ldpc import BpDecoder
    except ImportError:
        return None
    matrix = check_matrix(work.matrices, work.graph(np.zeros(work.rows, np.uint32)).bounds)
    decoder = BpDecoder(matrix, error_rate=work.qber, max_iter=_MOST_ITERATIONS, bp_method="product_sum")

    def decode(syndrome: Words) -> tuple[Words, int]:
        checks = np.unpackbits(work.graph(syndrome).targets.astype("<u4").view(np.uint8), bitorder="little")
        return pack_words(decoder.decode(checks)), decoder.iter

    return decode


def _time(decode: Decode, syndrome: Words, errors: Words, seconds: float) -> Run:
    """Decode one frame as many times as fill `seconds`."""
    began, repeats = time.thread_time(), 0
    while not repeats or time.thread_time() - began < seconds:
        (found, iterations), repeats = decode(syndrome), repeats + 1
    return (time.thread_time() - began) / repeats, iterations, np.array_equal(found, errors)


def _speed(name: str, bits: int, runs: list[Run]) -> Speed:
    seconds, iterations, decoded = map(sum, zip(*runs, strict=True))
    return Speed(
        name=name,
        mbit_per_second=decoded * bits / max(seconds, 1e-9) / 1e6,
        iterations=iterations / len(runs),
        frames=len(runs),
        failures=len(runs) - decoded,
    )
