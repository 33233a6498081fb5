"""Streams of time tags through two real nodes."""

import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from harness.nodes import eventually
from qrecon.client.tag_pieces import TagPieces
from qrecon.formats.tags import as_tagger
from qrecon.quantum.tags import Restart, TagLink
from qrecon_common.base.errors import InputError, StateError
from qrecon_common.base.records import Records
from qrecon_common.base.tags import SECOND, Tags
from qrecon_common.pairing.pages import from_batch

PAIRS = TagLink(
    pair_hz=8e4, seed=1, drift_ppm=240, wander_ppm=0.003, opening_seconds=0.1, window_seconds=2e-9
)
PULSES = replace(PAIRS, kind="pulses", pulse_hz=3e5, loss_db=0, drift_ppm=-240)
RESTART = Restart(at_seconds=1.5, down_seconds=0.7)


def streamed(pair, name, link, first_pulse=None):
    """Bob's reports, of blocks of one second. Both sides' keys must be equal."""
    his = pair.bob.client.stream(name, tags=link.tagger(), block_seconds=1)
    kind = {"tags": link.tagger()} if link.kind == "pairs" else {"records": True}
    hers = pair.alice.client.stream(name, **kind)
    with hers, his:
        for alices, bobs in link.batches():
            if isinstance(alices, Records):
                columns = {"bit": alices.codes & 1, "basis": alices.codes >> 1 & 1}
                if first_pulse is not None:
                    columns["index"] = first_pulse + np.arange(alices.codes.size)
                    first_pulse += alices.codes.size
                hers.write(columns)
            elif len(alices):
                hers.write(link.table(alices))
            if len(bobs):
                his.write(link.table(bobs))
    at_alice, at_bob = list(hers), list(his)
    assert [each.packed for each in at_alice] == [each.packed for each in at_bob]
    return [each.report for each in at_bob]


def made_key(reports):
    return "".join("k" if each["verified_bits"] and each["qber_measured"] < 0.03 else "-" for each in reports)


@pytest.mark.parametrize("link", [PAIRS, PULSES], ids=["pairs", "pulses"])
def test_the_lock_is_kept_through_a_fade_in_an_opening_stretch(pair, link):
    link = replace(link, seconds=3.05, fades=((0.95, 0.4),), seed=2)
    reports = streamed(pair, f"kept {link.kind}", link, first_pulse=10**12)
    assert made_key(reports).startswith("kkk")
    assert [each["pairing"]["drift_ppm"] for each in reports[:3]] == pytest.approx(
        [link.drift_ppm] * 3, abs=0.05
    )
    # A search would have dropped its whole stretch.
    assert reports[1]["pairing"]["seconds"] > 0.85


@pytest.mark.parametrize(
    ("link", "event"),
    [
        (PAIRS, {"restarts": (RESTART,)}),
        (PAIRS, {"restarts": (replace(RESTART, side="alice"),)}),
        (PULSES, {"restarts": (RESTART,)}),
        (PULSES, {"fades": ((0.99, 1.3),)}),
    ],
    ids=["pairs-bob", "pairs-alice", "pulses-bob", "pulses-fade"],
)
def test_it_locks_again_by_itself(pair, link, event, request):
    name = request.node.callspec.id
    outcome = made_key(streamed(pair, name, replace(link, seconds=6.5, seed=sum(name.encode()), **event)))
    assert outcome.startswith("k") and "kk" in outcome[-4:], outcome


def test_the_command_follows_a_growing_file_and_skips_what_the_node_has_had(pair, tmp_path):
    link = replace(PAIRS, seconds=2.5, seed=3)
    (settings := tmp_path / "tagger.toml").write_text(as_tagger(link.tagger()).to_toml())
    files = [tmp_path / "alice.csv", tmp_path / "bob.csv"]
    texts = [
        "time_ps,channel\n" + "".join(map("{},{}\n".format, *link.table(Tags.joined(side)).values()))
        for side in zip(*link.batches(), strict=True)
    ]

    def command(node, file, *more):
        arguments = node.folder, file, "--name", "file", "--tags", settings, "--block-seconds", "1", "--json"
        line = [
            sys.executable,
            "-m",
            "qrecon",
            "stream",
            *arguments,
            "--out",
            file.with_suffix(".bin"),
            *more,
        ]
        return subprocess.Popen(line, stdout=subprocess.PIPE, text=True)

    files[0].write_text(texts[0])
    files[1].write_text(texts[1][: len(texts[1]) // 4])
    with command(pair.alice, files[0]) as hers:
        with command(pair.bob, files[1], "--follow") as his:
            eventually(
                lambda: any(
                    each["name"] == "file" and each["position"]
                    for each in pair.bob.client.status()["streams"]
                )
            )
            with files[1].open("a") as file:
                file.write(texts[1][len(texts[1]) // 4 :])
            assert json.loads(his.stdout.readline())["verified_bits"]
            his.kill()
        with command(pair.bob, files[1]) as his:
            his.communicate(timeout=120)
        assert made_key(map(json.loads, hers.communicate(timeout=120)[0].splitlines())) == "kkk"
    assert (hers.returncode, his.returncode) == (0, 0)
    assert files[0].with_suffix(".bin").read_bytes() == files[1].with_suffix(".bin").read_bytes()


def test_unlike_settings_pause_the_stream(pair):
    link = replace(PAIRS, seconds=0.1)
    for node, side, window in zip(pair.nodes, next(link.batches()), (1e-9, 2e-9), strict=True):
        stream = node.client.stream("unlike", tags=link.tagger() | {"window_seconds": window})
        stream.write(link.table(side))
        stream.flush()
    with pytest.raises(StateError, match="tagger settings differ"):
        list(stream)
    with pytest.raises(InputError, match="give a longer block_seconds"):
        pair.bob.client.stream("short", tags=link.tagger(), block_seconds=0.15)


def test_pieces_hold_whole_rounds_and_lose_no_tag():
    rng, period = np.random.default_rng(1), Fraction(10**7, 3)
    times = np.sort(rng.integers(0, SECOND // 10, 50_000))
    runs, cutter, pieces = [times, times + 5 * SECOND, times + 7], TagPieces(period), []
    for run in runs:
        # Neighbouring writes overlap a little, as detectors' delays make them.
        shuffled = run[np.argsort(run + rng.integers(0, 10**8, run.size))]
        for part in np.array_split(shuffled, 7):
            pieces += cutter.add(Tags(times=np.sort(part), detectors=np.zeros(part.size, np.uint8)))
    pieces += cutter.finish()
    sent = [from_batch(each.batch).times for each in pieces]
    assert np.array_equal(np.concatenate(sent), np.concatenate(runs))
    assert all(
        each.start <= int(tags[0]) // period <= int(tags[-1]) // period < each.end
        for each, tags in zip(pieces, sent, strict=True)
    )
    assert list(dict.fromkeys(each.run for each in pieces)) == [times[0], times[0] + 7]
    assert sum(one.end != other.start for one, other in pairwise(pieces)) == 2
