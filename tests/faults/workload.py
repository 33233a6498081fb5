"""What the two testbeds ask of their nodes. A new kind of submission is a new entry in KINDS."""

import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from harness.passive_links import passive_link
from qrecon import Amplification
from qrecon.lab.simulation import simulate_keys
from qrecon.quantum import Fibre, default_source, pulses_for, simulate_block
from qrecon.quantum.tags import TagLink
from qrecon_common.base.bits import Key
from qrecon_common.base.records import CROSS_CLICK
from qrecon_common.base.tags import Tags
from qrecon_common.codes import interleave, peg
from qrecon_common.codes.explicit import ExplicitSet
from qrecon_common.codes.sparse import SparseMatrix
from qrecon_common.config.options import Options
from qrecon_common.config.timing import Timing
from qrecon_common.crypto.mac_keys import BATCH_NAME_BYTES, MAC_KEY_BYTES
from qrecon_common.intake.keys import Upload
from qrecon_common.intake.records import RecordsUpload
from qrecon_common.intake.tags import TagsUpload

ROLES = ALICE, BOB = 0, 1
NAMES = "alice", "bob"
FRAME_BITS = 512


@cache
def small_set():
    """It has full rank, so its parities can be counted. Columns 0 and 1 are equal, so a decoder can err."""
    grown = peg.grow(128, {3: FRAME_BITS}, seed=1)
    rows, columns = grown.entry_rows(), grown.indices
    twin, kept = rows[columns == 0], columns != 1
    entries = np.append(rows[kept], twin), np.append(columns[kept], np.ones_like(twin))
    matrices = ExplicitSet(matrices=(SparseMatrix.from_entries(*entries, shape=(128, FRAME_BITS)),))
    assert matrices.rank == matrices.rows
    return matrices


LIBRARY = SimpleNamespace(get=lambda _: small_set())


@dataclass(frozen=True, eq=False)
class Step:
    """One call to a node. The testbed repeats it until the node accepts or refuses it."""

    name: str
    #: Takes the node's stand-in for a Loop.
    call: Callable
    #: The ID of the key that it submits.
    submits: str = ""
    #: The testbed waits for this key to end first.
    after: str = ""
    retries: str = ""

    def __repr__(self):
        return self.name


class Workload(NamedTuple):
    #: Each testbed's steps, in order.
    steps: tuple[tuple[Step, ...], tuple[Step, ...]]
    #: The keys that both nodes must release, unless one is cancelled, expires or is altered on the link.
    sound: frozenset[str]
    pool_keys: int = 4
    refill_keys: int = 0


def pool_file(number, keys):
    return random.Random(number).randbytes(BATCH_NAME_BYTES + keys * MAC_KEY_BYTES)


TOP_UP = Step("top up the pool", lambda loop: loop.call(lambda party: party.store.pool.add(pool_file(1, 8))))


@cache
def cancel(key_id):
    return Step(f"cancel {key_id}", lambda loop: loop.call(lambda party: party.cancel(key_id)))


def submit(key_id, key, options, **more):
    def call(loop):
        if options.timing and isinstance(key[0], Tags):
            TagsUpload(key_id, options, loop.config, LIBRARY).receive(loop, key)
        elif options.timing:
            states = replace(options, timing=None)
            RecordsUpload(key_id, states, loop.config, LIBRARY, indexed=False).receive(loop, key)
        elif options.records:
            RecordsUpload(key_id, options, loop.config, LIBRARY, indexed=True).receive(loop, key)
        else:
            Upload(key_id, key.length, options, LIBRARY).receive(loop, [key.packed.tobytes()])

    return Step(f"submit {key_id}", call, key_id, **more)


def amplified(bits, **options):
    return Options(amplification=Amplification(min_entropy_bits=bits - 64), **options)


def _two_frames(seed):
    return simulate_keys(2 * FRAME_BITS, 0.008, seed), amplified(2 * FRAME_BITS, matrix_set=small_set().id)


def _miscorrected(seed, frames=2, wrong=0):
    """The two sides' frames number `wrong` differ by a codeword, which only the hash can find."""
    alice, _ = simulate_keys(frames * FRAME_BITS, 0, seed)
    errors, order = np.zeros_like(alice.packed), interleave.span_order(alice.length)
    for at in range(FRAME_BITS):
        unit = Key(packed=np.packbits(np.arange(FRAME_BITS) == at), length=FRAME_BITS)
        if interleave.frame_bits(unit, FRAME_BITS)[:2].any():
            errors[order[(wrong * FRAME_BITS + at) // 8]] |= 0x80 >> at % 8
    return (alice, replace(alice, packed=alice.packed ^ errors)), Options(matrix_set=small_set().id)


def _unequal(seed):
    return (simulate_keys(512, 0, seed)[0], simulate_keys(520, 0, seed)[1]), Options()


def _records(seed, protocol, detections, *, claimed=True):
    """So short a block gives a secret only at a large epsilon."""
    fibre = Fibre(km=0, detector_efficiency=1, misalignment=0.002, key_basis_probability=0.6)
    source = replace(default_source(fibre, protocol, decoys=1), epsilon=0.1)
    block = simulate_block(fibre, source, pulses=pulses_for(fibre, source, detections), seed=seed)
    return (list(block.alice()), list(block.bob())), Options(records=True, source=source if claimed else None)


def _passive(seed, protocol, pulses):
    sides, source = passive_link(protocol, seed=seed, pulses=pulses, efficiencies=(0.79, 0.81, 0.8, 0.8))
    if protocol == "bb84":
        # Single photons seldom make a cross click, so stray light adds a few.
        hers, his = sides
        stray = np.where(np.arange(his.codes.size) % 500, his.codes, np.uint8(CROSS_CLICK))
        sides = replace(hers, index=np.arange(pulses, dtype=np.uint64)), replace(his, codes=stray)
    source = replace(source, epsilon=0.1, detector_mismatch=0.02)
    return [[side] for side in sides], Options(records=True, source=source)


def _tags(seed, kind, **settings):
    """A few segments of a link without loss. Bob's settings stand for a transmitter's too."""
    link = TagLink(
        kind=kind, seed=seed, seconds=0.02, loss_db=0, detector_efficiency=1, pulse_hz=5e5, **settings
    )
    pulse_hz = link.pulse_hz if kind == "pulses" else None
    timing = Timing(window_seconds=2e-9, opening_seconds=0.004, segment_seconds=0.008, pulse_hz=pulse_hz)
    return [list(side) for side in zip(*link.batches(), strict=True)], Options(records=True, timing=timing)


class Kind(NamedTuple):
    #: From a seed, the two sides' keys or records, and their options.
    make: Callable
    releases: bool
    #: How often it is drawn. Cheap kinds weigh more.
    weight: int = 1


KINDS = {
    "two-frames": Kind(_two_frames, True, 2),
    "plain": Kind(lambda seed: (simulate_keys(512, 0.01, seed), Options(qber_hint=0.02)), True, 3),
    "refilling": Kind(
        lambda seed: (simulate_keys(2048, 0.03, seed), amplified(2048, qber_hint=0.01)), True, 2
    ),
    "miscorrected": Kind(_miscorrected, True),
    "noisy": Kind(lambda seed: (simulate_keys(512, 0.3, seed), amplified(512, qber_hint=0.1)), False),
    "unequal": Kind(_unequal, False),
    "sifted": Kind(lambda seed: _records(seed, "bb84", 1200, claimed=False), True),
    "entangled": Kind(lambda seed: _records(seed, "bbm92", 4000), True),
    "one-decoy": Kind(lambda seed: _records(seed, "decoy-bb84", 30_000), True),
    "too-few": Kind(lambda seed: _records(seed, "decoy-bb84", 1200), False),
    "lean": Kind(
        lambda seed: (simulate_keys(4096, 0.05, seed), Options(profile="lean", qber_hint=0.002)), True, 2
    ),
    "passive": Kind(lambda seed: _passive(seed, "bb84", 4000), True),
    "passive-pairs": Kind(lambda seed: _passive(seed, "bbm92", 350_000), True),
    "batched": Kind(lambda seed: _miscorrected(seed, frames=16, wrong=9), True),
    "tagged-pairs": Kind(lambda seed: _tags(seed, "pairs", pair_hz=1e5), True),
    "tagged-pulses": Kind(lambda seed: _tags(seed, "pulses"), True),
}
_SHORT_SECRETS = "two-frames", "refilling", "entangled", "one-decoy", "passive", "passive-pairs"


@cache
def submissions(kind, number, *, retry=False):
    """Alice's step and Bob's. A retry has the same bits under another ID."""
    key_id, (keys, options) = f"{kind}-{number}", KINDS[kind].make(100 * number + list(KINDS).index(kind))
    if retry:
        options = replace(options, retry_of=key_id)
        return tuple(submit(f"{key_id}-retry", key, options, after=key_id, retries=key_id) for key in keys)
    return tuple(submit(key_id, key, options) for key in keys)


def small_case():
    alice, bob = submissions("two-frames", 1)
    return Workload(((alice,), (bob,)), frozenset([alice.submits]))


def draw(rng):
    steps, later, sound = ([], []), ([], []), set()
    count = rng.choices((1, 2, 3), (16, 3, 1))[0]
    pool_keys, refill_keys = rng.choice((0, 1, 2, 8, 8)), rng.choice((0, 0, 3))
    for number, kind in enumerate(
        rng.choices(list(KINDS), [each.weight for each in KINDS.values()], k=count)
    ):
        pair, sides = submissions(kind, number), ROLES if rng.random() < 0.95 else [rng.choice(ROLES)]
        sequel = rng.choices(("", "retry", "again"), (8, 1, 1))[0]
        # While a refill is due, a short amplified key is not worth its MAC key.
        if KINDS[kind].releases and sides == ROLES and not (refill_keys and kind in _SHORT_SECRETS):
            sound.add(pair[0].submits)
        for role in sides:
            steps[role].insert(rng.randint(0, len(steps[role])), pair[role])
            if sequel == "retry":
                later[role].append(submissions(kind, number, retry=True)[role])
            elif sequel == "again":
                later[role].append(replace(pair[role], after=pair[role].submits))
    if pool_keys < count + max(map(len, later)):
        for each in steps:
            each.insert(rng.randint(0, len(each)), TOP_UP)
    both = tuple((*steps[role], *later[role]) for role in ROLES)
    return Workload(both, frozenset(sound), pool_keys, refill_keys)
