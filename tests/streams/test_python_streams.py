"""Streams through the Python client, on two real nodes."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from harness.nodes import eventually
from harness.passive_links import passive_link
from harness.records import rows
from qrecon import ConflictError, InputError, StateError
from qrecon.lab.simulation import simulate_keys

_seeds = itertools.count(1000)


def sifted(bits, qber=0.02):
    return [key.to_bits() for key in simulate_keys(bits, qber, seed=next(_seeds))]


def opened(pair, name, **settings):
    return [node.client.stream(name, **settings) for node in pair.nodes]


def written(streams, sides, piece=50_001):
    for stream, bits in zip(streams, sides, strict=True):
        with stream:
            for start in range(0, bits.size, piece):
                stream.write(bits[start : start + piece])
    return streams


def read(streams):
    """The released bits and Bob's reports, once both sides have the same bits and the same ledger."""
    hers, his = (list(stream) for stream in streams)
    assert [each.packed for each in hers] == [each.packed for each in his]
    for one, other in zip(hers, his, strict=True):
        assert one.report["key_id"] == other.report["key_id"]
        assert one.report["leakage"] == other.report["leakage"]
    return np.concatenate([each.key for each in his]), [each.report for each in his]


def on_disk(node, bits):
    """Whether the node's store has any of a few stretches of these bits, at any alignment."""
    stored = b"".join(path.read_bytes() for path in node.folder.glob("*") if path.is_file())
    starts = (start + shift for start in (1000, bits.size // 2, bits.size - 1000) for shift in range(8))
    return any(np.packbits(bits[start : start + 128]).tobytes() in stored for start in starts)


def test_pieces_of_any_size_become_blocks_of_the_smaller_stated_size(pair, name):
    sides = sifted(450_100)
    streams = [
        node.client.stream(name, block_bits=size)
        for node, size in zip(pair.nodes, (150_000, 10**6), strict=True)
    ]
    written(streams[:1], sides[:1], piece=777)
    assert on_disk(pair.alice, sides[0])
    written(streams[1:], sides[1:], piece=200_003)
    bits, reports = read(streams)
    assert not any(map(on_disk, pair.nodes, sides))
    assert np.array_equal(bits, sides[0])
    assert [each["key_bits"] for each in reports] == [150_000, 150_000, 150_100]
    for report in reports:
        in_frames = sum(frame["syndrome_bits"] for frame in report["frames"])
        assert report["leakage"]["syndromes"] == in_frames + 48
    assert list(streams[0]) == []
    assert {pair.bob.client.status(f"{name}:{number}")["state"] for number in range(3)} == {"acknowledged"}


def test_a_block_closes_by_age_while_the_input_goes_on(pair, name):
    streams, sides = opened(pair, name, block_seconds=0.2), sifted(30_000)
    for stream, bits in zip(streams, sides, strict=True):
        stream.write(bits)
    assert np.array_equal(next(iter(streams[1])).key, sides[0])
    assert not streams[1].status()["finished"]
    for stream in streams:
        stream.close()


def test_sifted_bits_are_amplified_under_a_bound_for_each(pair, name):
    streams = opened(pair, name, block_bits=100_000, min_entropy_per_bit=0.75, epsilon=1e-6)
    bits, reports = read(written(streams, sifted(250_000)))
    accounts = [each["amplification"] for each in reports]
    assert [each["min_entropy_bits"] for each in accounts] == [75_000, 75_000, 37_500]
    assert bits.size == sum(each["secret_bits"] for each in accounts) > 130_000


def test_what_one_side_lacks_is_dropped_on_both(pair, name):
    streams, sides = opened(pair, name, block_bits=100_000), sifted(300_000)
    lacking = [(40_000, 55_003), (120_001, 130_000)]
    for stream, bits, (start, end) in zip(streams, sides, lacking, strict=True):
        with stream:
            stream.write(bits[:start])
            stream.write(bits[start - 100 : start], position=start - 100)
            stream.write(bits[end:], position=end)
    assert np.array_equal(read(streams)[0], np.delete(sides[0], np.r_[40_000:55_003, 120_001:130_000]))
    assert [stream.status()["dropped"] for stream in streams] == [9999, 15_003]


# The simulator in tests/faults has every kind of slip, but a shorter reach.
@pytest.mark.parametrize(("side", "slip"), [(1, -(2**20)), (1, 2**20), (0, 3)])
def test_a_slip_costs_a_block_and_the_stream_goes_on(pair, name, side, slip):
    size, at = 2**18, 300_000
    sides = sifted(4 * size + max(-slip, 0), qber=0.03)
    truth, extra = (
        sides[0],
        np.random.default_rng(next(_seeds)).integers(2, size=max(slip, 0), dtype=np.uint8),
    )
    sides[side] = np.concatenate([sides[side][:at], extra, sides[side][at - min(slip, 0) :]])
    streams = written(opened(pair, name, block_bits=size), sides, piece=2**20)
    bits, reports = read(streams)
    assert np.array_equal(bits[:size], truth[:size])
    # A last remainder of under 256 bits is too short for a block.
    assert bits[-size:].tobytes() in truth[-size - 255 :].tobytes()
    assert bits.size >= 2 * size
    failed = [each for each in reports if each["reason"]]
    assert f"{abs(slip):,} bits fewer" in failed[-1]["reason"]
    assert {each["leaked_bits"] for each in failed} == {320}
    assert [stream.status()["slips"] for stream in streams] == [1, 1]


def test_unrelated_bits_pause_the_stream_until_it_is_opened_again(pair, name):
    size, streams = 2**19, opened(pair, name, block_bits=2**19)
    good = sifted(size)
    written(streams, [np.concatenate([sifted(4 * size)[0], bits]) for bits in good], piece=2**20)
    for stream in streams:
        with pytest.raises(StateError, match="no longer match at any shift"):
            list(stream)
    assert any("is paused" in each for each in pair.alice.client.status()["warnings"])
    with streams[0]:
        streams[0].write([])
    eventually(lambda: not streams[1].status()["paused"])
    assert np.array_equal(read(streams)[0], good[0])


def test_settings_that_differ_lose_nothing(pair, name):
    sides = sifted(50_000)
    streams = written(
        [pair.alice.client.stream(name, min_entropy_per_bit=0.9), pair.bob.client.stream(name)], sides
    )
    with pytest.raises(StateError, match="different privacy amplification"):
        list(streams[1])
    with pair.alice.client.stream(name) as again:
        again.write([])
    eventually(lambda: not streams[1].status()["paused"])
    assert np.array_equal(read(streams)[0], sides[0])


def test_a_second_input_waits_for_the_other_sides(pair, name):
    streams, first, second = opened(pair, name), sifted(20_000), sifted(20_000)
    read(written(streams, first))
    written(streams[:1], second[:1])
    eventually(
        lambda: "waiting" in pair.alice.client.stream(name).status()["detail"] or streams[0].status()["lag"]
    )
    written(streams[1:], second[1:])
    assert np.array_equal(read(streams)[0], second[0])


def test_the_longer_sides_excess_is_dropped_at_the_end(pair, name):
    hers, his = sifted(30_000)
    streams = written(opened(pair, name), [hers[:20_000], his])
    assert np.array_equal(read(streams)[0], hers[:20_000])
    assert streams[1].status()["dropped"] == 10_000


def test_other_input_at_the_same_position_is_refused(pair, name):
    [stream] = written(opened(pair, name)[:1], sifted(5000)[:1])
    with pytest.raises(ConflictError, match=r"began with other input.*position 5000"), stream:
        stream.write(sifted(5000)[0], position=0)
    with pytest.raises(ConflictError, match="belongs to the stream"):
        pair.alice.client.submit(f"{name}:7", sifted(5000)[0])
    stream.cancel()
    assert name not in [each["name"] for each in pair.alice.client.status()["streams"]]


def test_a_block_that_one_side_refuses_is_dropped_on_both(pair, name):
    sides = sifted(150_000)
    sides[0][50_000:100_000] = sides[0][:50_000]
    bits, reports = read(written(opened(pair, name, block_bits=50_000), sides))
    assert np.array_equal(bits, np.delete(sides[0], np.r_[50_000:100_000]))
    assert reports[1]["reason"] and not reports[1]["leaked_bits"]


@pytest.mark.parametrize("model", ["two decoys", "bbm92"])
def test_records_close_by_their_rounds_and_pulses_follow_from_the_span(pair, name, model):
    sides, source = passive_link(model, seed=7, pulses=3_000_000)
    streams = opened(pair, name, source=replace(source, pulses=7), block_rounds=1_400_000)
    for stream, records in zip(streams, sides, strict=True):
        with stream:
            for start in range(0, records.codes.size, 33_333):
                stream.write(rows(records, slice(start, start + 33_333)))
    reports = read(streams)[1]
    first = 0 if model == "two decoys" else min(each.index[0] for each in sides)
    assert first < 1000 and len(reports) == 3
    for number, report in enumerate(reports[:2]):
        assert report["sifting"]["detections"] == (sides[1].index // 1_400_000 == number).sum()
        assert report["amplification"]["secret_bits"] > 0


def test_records_whose_indices_start_again_are_refused(pair, name):
    sides, source = passive_link("bbm92")
    with (
        pytest.raises(InputError, match="go back to before round"),
        pair.bob.client.stream(name, source=source) as stream,
    ):
        stream.write(rows(sides[1], slice(100)))
        stream.write(rows(sides[1], slice(100)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"block_bits": 10}, "block_bits is a whole number from 640"),
        ({"block_seconds": 0}, "block_seconds is a time above 0"),
        ({"min_entropy_per_bit": 85_000}, "at most 1, such as 0.8"),
        ({"records": True, "block_bits": 10**6}, "a quota of sifted bits would void the bound"),
        ({"block_rounds": 10**6}, "a block of sifted bits closes at block_bits"),
        ({"epsilon": 1e-9}, "add min_entropy_per_bit"),
    ],
)
def test_wrong_settings_are_refused(pair, settings, message):
    with pytest.raises(InputError, match=message):
        pair.alice.client.stream("wrong", **settings)


def test_a_writer_and_a_reader_wait_out_their_nodes_restart(pair, name):
    streams, sides = opened(pair, name, block_bits=100_000), sifted(400_000)
    for stream, bits in zip(streams, sides, strict=True):
        stream.write(bits[:250_000])
    pair.bob.stop()
    for stream, bits in zip(streams, sides, strict=True):
        stream.write(bits[250_000:])
    pair.bob.start()
    for stream in streams:
        stream.close()
    assert np.array_equal(read(streams)[0], sides[0])
