import json
import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from codes.fingerprint import fingerprint
from qrecon.lab.bench.decoder import Workload, compare_decoders
from qrecon_bob.schemes.rate_adaptive.kernel import STEPS_PER_NAT, plan_steps
from qrecon_common.jit.target import VECTOR_PATH

LANE = np.arange(32)


def unpacked(words):
    return (words[:, None] >> LANE & 1).ravel()


def phi(value):
    return -np.log(np.tanh(np.clip(value, 1e-9, 30) / 2))


def reference(graph, qber):
    """Exact layered sum-product in floats. Yields the posteriors after each iteration."""
    edges = graph.matrices.edges[: graph.bounds[-1], None].astype(int)
    bits = edges // 32 * 32 + (edges + LANE) % 32
    posteriors, messages = np.full(32 * graph.words.size, np.log(1 / qber - 1)), np.zeros(bits.shape)
    while True:
        for (start, end), target in zip(pairwise(graph.bounds), graph.targets, strict=True):
            incoming = posteriors[bits[start:end]] - messages[start:end]
            terms, signs = phi(abs(incoming)), np.where(incoming < 0, -1, 1)
            sign = signs * signs.prod(axis=0) * (1 - 2 * (target >> LANE & 1))
            messages[start:end] = sign * phi(terms.sum(axis=0) - terms)
            posteriors[bits[start:end]] = incoming + messages[start:end]
        yield posteriors


def posteriors_in_nats(graph):
    _, resting = plan_steps(graph.matrices.edges[: graph.bounds[-1]], graph.words.size)
    stored = graph._memory[0][32:-32].reshape(-1, 32)
    return np.take_along_axis(stored, (LANE - resting[:, None]) % 32, axis=1).ravel() / STEPS_PER_NAT


@pytest.mark.parametrize("qber", [0.005, 0.02, 0.08])
def test_the_first_iterations_follow_the_float_reference(qber):
    work = Workload("fast", qber, 16_384)
    graph = work.graph(work.frame(0)[1])
    graph.start((qber, qber), graph.words)
    for _, expected in zip(range(2), reference(graph, qber), strict=False):
        graph.iterate(most_iterations=1, patience=1, gain=0.0)
        found, moved = posteriors_in_nats(graph), expected - np.log(1 / qber - 1)
        assert np.abs(found - expected).mean() < 0.25 * np.abs(moved).mean()
        assert np.corrcoef(found, expected)[0, 1] > 0.98


@pytest.mark.parametrize("qber", [0.01, 0.05])
def test_it_decodes_as_the_float_reference_does_and_about_as_soon(qber):
    work, ours, theirs = Workload("balanced", qber, 32_768), 0, 0
    for seed in range(4):
        errors, syndrome = work.frame(seed)
        found, iterations = work.decode(syndrome)
        assert np.array_equal(found, errors)
        iterating = zip(range(1, 60), reference(work.graph(syndrome), qber), strict=False)
        theirs += next(at for at, posteriors in iterating if np.array_equal(posteriors < 0, unpacked(errors)))
        ours += iterations
    assert ours <= 1.15 * theirs


def test_saturated_posteriors_do_not_drain():
    """A decoder that lost what saturation cut off would fall apart here, near the end."""
    work = Workload("efficient", 0.005, 1 << 17)
    for seed in range(10):
        errors, syndrome = work.frame(seed)
        assert np.array_equal(work.decode(syndrome)[0], errors)


@pytest.mark.parametrize(("cpu", "path"), [("haswell", "avx2"), ("generic", "generic")])
def test_every_vector_path_gives_the_same_bytes(cpu, path):
    if VECTOR_PATH in ("generic", path):
        pytest.skip(f"this machine's own path is {VECTOR_PATH}")
    script = Path(__file__).with_name("fingerprint.py")
    output = subprocess.check_output([sys.executable, script], env=os.environ | {"NUMBA_CPU_NAME": cpu})
    assert json.loads(output) == [path, fingerprint()]


def test_the_kernels_bytes_are_pinned_across_machines():
    assert fingerprint() == "81092049a76dde06 a6247c7fa68f7b2e"


def test_ldpc_decodes_the_same_matrix_and_syndromes():
    pytest.importorskip("ldpc")
    found = compare_decoders("fast", 0.05, seconds=0.0, bits=4096)
    assert (found.ours.frames, found.ours.failures, found.ldpc.frames, found.ldpc.failures) == (1, 0, 1, 0)
    assert found.ours.iterations < found.ldpc.iterations


@pytest.mark.parametrize("profile", ["lean", "efficient", "balanced", "fast"])
def test_the_timed_frame_decodes_on_every_profile(profile):
    assert compare_decoders(profile, with_ldpc=False, seconds=0.0).ours.failures == 0
