"""Random schedules. A seed fixes the workload, the order of the moves and the faults."""

import random
from collections import Counter

from faults import wire, workload
from faults.disk import COMMIT_FAULTS
from faults.node import IDLE_SECONDS, Node
from faults.workload import ALICE, BOB, ROLES
from faults.world import World

#: The nodes' random sources take this many seeds, so that remembered results are used again.
HOST_SEEDS = 8
_FAULTS = {"crash": 3, "cut": 3, "cancel": 1, "expire": 1, "delay": 1}
#: Of the seeds that Bob receives while faults go on.
_ALTERED_SHARE = 0.4


def run(seed, trace=None):
    """Returns what happened, as counts. Raises Violation."""
    rng = random.Random(seed)
    work = workload.draw(rng)
    return play(rng, World(work, [Node(role, work, seed % HOST_SEEDS) for role in ROLES], trace))


def play(rng, world, more_faults=None, *, faulty_moves=150, rates=(0.02, 0.04, 0.08)):
    """`more_faults` takes the random source, and gives a further move to try, or None."""
    counts = Counter()
    rate, haste = rng.choice(rates), rng.choice((0.2, 1))
    # A schedule has only some kinds of fault, so that the harsh ones do not always end a key first.
    kinds = [kind for kind in _FAULTS if rng.random() < 0.6] or ["crash"]
    speeds, most = [rng.choice((1, 1, 4)) for _ in ROLES], rng.choice((1, 2, 3, 4, 8))
    for _ in range(faulty_moves):
        if not (moves := world.moves()):
            break
        if counts.total() + world.disk_faults >= most:
            rate = 0
        if rng.random() < rate and (move := _fault(rng, world, kinds)):
            world.play(move)
            counts[move[1]] += 1
            continue
        if more_faults and (move := more_faults(rng)):
            world.play(move)
        weights = [speeds[role] * (haste if name == "commit" else 1) for role, name, _ in moves]
        move, fault = rng.choices(moves, weights)[0], None
        # A cutter's steps are few, and each does much.
        if rng.random() < rate * (4 if move[1] == "cut_stream" else 1):
            commits = move[1] == "commit" or (move[1] == "cut_stream" and rng.random() < 0.7)
            fault = rng.choice(COMMIT_FAULTS) if commits else int(rng.expovariate(0.4))
        if rate and move[:2] == (BOB, "deliver") and _seed_is_next(world) and rng.random() < _ALTERED_SHARE:
            world.play((BOB, "alter", None))
            counts["alter"] += 1
        more_in_hand = move[1] == "deliver" and len(world.inboxes[move[0]]) > 1 and rng.random() < 0.5
        world.play(move, fault, work=not more_in_hand)
    # A node whose last event came without work has its turn.
    for role in ROLES:
        world.play((role, "wait", 0))
    world.settle()
    counts["delay"] = counts.pop("wait", 0)
    counts["crash"], counts["failed write or commit"] = world.crashes, world.disk_faults
    counts.update(f"key {row.state}" for row in world.views[BOB].rows)
    return counts


def _seed_is_next(world):
    name, *message = world.inboxes[BOB][0]
    return name == "receive" and wire.parsed(ALICE, *message).kind == "seed"


def _fault(rng, world, kinds):
    role = rng.choice(ROLES)
    match rng.choices(kinds, [_FAULTS[kind] for kind in kinds])[0]:
        case "cut" if world.live:
            return role, "cut", rng.choice((ROLES, ROLES, (ALICE,), (BOB,), ()))
        case "cancel" if rows := world.views[role].rows:
            return role, "cancel", rng.choice(rows).key_id
        case "delay":
            return role, "wait", rng.choice((1, IDLE_SECONDS + 1))
        case "crash" | "expire" as kind:
            return role, kind, None
    return None
