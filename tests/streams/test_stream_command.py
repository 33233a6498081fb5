"""`qrecon stream` on two real nodes."""

import json
import signal
import subprocess

import numpy as np
import pytest
from typer.testing import CliRunner

from harness.nodes import QRECON, NodePair, eventually
from harness.passive_links import passive_link
from harness.released import checkout
from qrecon import ConflictError, InputError, StateError
from qrecon.cli import app
from qrecon.formats.records import write_records
from qrecon.lab.simulation import simulate_keys


def invoke(node, name, *arguments):
    """In this process, which saves starting one."""
    return CliRunner().invoke(app, ["stream", str(node.folder), "--name", name, *map(str, arguments)])


@pytest.fixture
def start(tmp_path):
    started = []

    def start(node, name, *arguments):
        command = [*QRECON, "stream", node.folder, "--name", name, *arguments]
        with (tmp_path / f"{node.folder.name}.err").open("ab") as err:
            started.append(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=err)
            )
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def test_out_has_each_block_once_whichever_process_is_killed(pair, name, tmp_path, start):
    size, blocks = 20_003, 24
    keys = simulate_keys(size * blocks, 0.02, seed=501)
    inputs, outs = ([tmp_path / f"{role}.{kind}" for role in ("alice", "bob")] for kind in ("txt", "bin"))
    texts = [(key.to_bits() + ord("0")).tobytes() for key in keys]

    def run(side, *more):
        options = "--out", outs[side], "--block-bits", str(size), "--block-seconds", "inf"
        return start(pair.nodes[side], name, inputs[side], *options, *more)

    def grow(upto):
        """Let the inputs reach that block, and return while the blocks before it are on their way."""
        for path, text in zip(inputs, texts, strict=True):
            with path.open("ab") as file:
                file.write(text[file.tell() : upto * size])
        eventually(lambda: any(out.exists() and 8 * out.stat().st_size > (upto - 4) * size for out in outs))

    for path in inputs:
        path.touch()
    commands = [run(side, "--follow") for side in (0, 1)]
    for step, side in enumerate((0, 1)):
        grow(10 * step + 5)
        commands[side].kill()
        commands[side] = run(side, "--follow")
        grow(10 * step + 10)
        pair.nodes[side].stop()
        if side == 0:
            commands[1].kill()
            commands[1] = run(1, "--follow")
        else:
            eventually(lambda: "waiting for the node" in (tmp_path / "bob.err").read_text())
        pair.nodes[side].start()
    grow(blocks)
    commands[0].kill()
    commands[1].send_signal(signal.SIGINT)
    assert commands[1].wait(60) == 130
    assert not pair.bob.client.stream(name).status()["finished"]

    assert [each.wait(100) for each in [run(0), run(1)]] == [0, 0]
    assert [out.read_bytes() for out in outs] == [keys[0].packed.tobytes()] * 2
    assert {node.client.stream(name).status()["acknowledged_blocks"] for node in pair.nodes} == {blocks}
    said = (tmp_path / "bob.err").read_text()
    assert "Traceback" not in said and said.count("waiting for the node") == 1

    inputs[0].write_bytes(texts[0][::-1])
    refused = invoke(pair.alice, name, inputs[0]).exception
    assert isinstance(refused, ConflictError) and "began with other input" in str(refused)
    inputs[0].write_bytes(texts[0][:5000])
    assert "ends at position 5,000" in str(invoke(pair.alice, name, inputs[0]).exception)


def test_a_pipe_goes_on_where_the_node_stands_and_its_secrets_go_to_a_pipe(pair, name, start):
    keys = simulate_keys(120_000, 0.02, seed=502)
    hers, his = (node.client.stream(name, min_entropy_per_bit=0.8, block_bits=40_000) for node in pair.nodes)
    hers.write(keys[0].part(0, 8000))
    hers.flush()
    with his:
        his.write(keys[1])
    command = start(pair.alice, name, "-", "--format", "packed", "--min-entropy", "0.8", "--out", "-")
    secrets, _ = command.communicate(keys[0].packed[1000:].tobytes(), 100)
    results = list(his)
    assert command.returncode == 0 and len(results) == 3
    assert secrets == np.packbits(np.concatenate([each.key for each in results])).tobytes() != b""


def test_records_give_secrets_that_stay_on_the_node_without_out(pair, name, tmp_path):
    sides, source = passive_link("two decoys", seed=503, pulses=1_400_000)
    write_records(path := tmp_path / "bob.csv", [sides[1]], intensity=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qrecon.formats.records.sources.read_source", lambda *_, **__: source)
        with pair.alice.client.stream(name, source=source) as hers:
            hers.write(sides[0])
        result = invoke(pair.bob, name, path, "--records", "--source", "source.toml", "--json")
    assert result.exit_code == 0, result.exception
    report = json.loads(result.stdout)
    assert pair.bob.client.fetch(f"{name}:0").bits == report["amplification"]["secret_bits"] > 0
    assert "keys stay on the node" in result.stderr


def test_a_pause_ends_the_command_with_its_reason(pair, name, tmp_path):
    keys = simulate_keys(8000, 0.02, seed=504)
    with pair.alice.client.stream(name, min_entropy_per_bit=0.9) as hers:
        hers.write(keys[0])
    (path := tmp_path / "bob.bin").write_bytes(keys[1].packed.tobytes())
    paused = invoke(pair.bob, name, path).exception
    assert isinstance(paused, StateError) and "different privacy amplification" in str(paused)
    mended = invoke(pair.bob, name, path, "--min-entropy-per-bit", 0.9)
    assert mended.stdout.startswith(f"{name}:0: 8,000 bits, QBER ")
    assert [invoke(node, name, "--cancel").exit_code for node in pair.nodes] == [0, 0]
    assert "was cancelled" in str(invoke(pair.bob, name, path).exception)


def test_an_empty_input_ends_the_stream(pair, name, tmp_path):
    (path := tmp_path / "empty").touch()
    with pair.alice.client.stream(name):
        pass
    assert invoke(pair.bob, name, path).exit_code == 0
    assert all(node.client.stream(name).status()["finished"] for node in pair.nodes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give either INPUT"),
        ([__file__, "--min-entropy", 5000], "one bound for each bit"),
        ([__file__, "--out", __file__], "must not be the input"),
        ([__file__, "--out", "-", "--json"], "cannot both go to standard output"),
        ([__file__, "--records", "--block-bits", "4e6"], "give --block-rounds"),
    ],
)
def test_wrong_options_are_refused(pair, arguments, message):
    assert message in str(invoke(pair.alice, "wrong", *arguments).exception)


def test_an_older_node_is_to_be_upgraded(tmp_path):
    with NodePair(tmp_path, older=("alice", checkout())) as old:
        old.alice.start()
        with pytest.raises(InputError, match="upgrade"):
            old.alice.client.stream("qkd").write([0, 1])
        assert "upgrade" in str(invoke(old.alice, "qkd", __file__).exception)
