import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import qrecon
from harness.nodes import NodePair

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"


def run(*command, **options):
    finished = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200, **options)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def figures(output):
    """The lines of the form `name: 1,234`."""
    return {name: int(value.replace(",", "")) for name, value in re.findall(r"(\w[\w ]*): +([\d,]+)", output)}


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    with NodePair(tmp_path_factory.mktemp("link")) as pair:
        yield pair.start()


def test_every_example_is_run_here_or_by_compose():
    runners = Path(__file__).read_text() + (ROOT / "docker-compose.yml").read_text()
    scripts = [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("*/*.py"), *EXAMPLES.glob("*/*.js")]
    assert scripts
    assert [script for script in scripts if script.name not in runners] == []


def test_the_python_page_covers_the_public_surface():
    page = (ROOT / "docs" / "python.md").read_text()
    members = [name for kind in (qrecon.Client, qrecon.Result) for name in vars(kind) if name[0] != "_"]
    assert [name for name in (*qrecon.__all__, *members) if not re.search(rf"`{name}[`(]", page)] == []


def test_in_process():
    shown = figures(run(sys.executable, EXAMPLES / "in_process.py"))
    assert shown["Errors before"] == shown["Errors corrected"] > 0
    assert shown["Errors after"] == 0


def test_amplification():
    output = run(sys.executable, EXAMPLES / "amplification.py")
    shown = figures(output)
    spent = sum(shown[heading] for heading in ("discarded", "leaked", "removed", "authentication"))
    assert shown["secret"] == shown["sifted"] - spent > 0
    assert f"the same {shown['secret']:,} bits: True" in output


def test_client(pair, tmp_path):
    generator = np.random.default_rng(1)
    alice = generator.integers(0, 2, 50_001, dtype=np.uint8)
    np.save(tmp_path / "alice.npy", alice)
    np.save(tmp_path / "bob.npy", alice ^ (generator.random(alice.size) < 0.03))

    def side(node):
        files = f"{node.folder.name}.npy", f"{node.folder.name}-out.npy"
        run(sys.executable, EXAMPLES / "client.py", node.folder, "block-1", *files, cwd=tmp_path)
        return tmp_path / files[1]

    with ThreadPoolExecutor(2) as sides:
        saved = list(sides.map(side, pair.nodes))
    for node, path in zip(pair.nodes, saved, strict=True):
        assert np.array_equal(np.load(path), alice)
        assert path.stat().st_mode & 0o777 == 0o600
        assert node.client.status("block-1")["state"] == "acknowledged"


@pytest.mark.skipif(not (shutil.which("node") and shutil.which("npm")), reason="this needs Node.js and npm")
def test_node_js_drives_both_nodes_from_the_protos_alone(pair, tmp_path):
    shutil.copytree(ROOT / "protos", tmp_path / "protos")
    folder = shutil.copytree(
        EXAMPLES / "node",
        tmp_path / "examples" / "node",
        ignore=shutil.ignore_patterns("node_modules", "package-lock.json"),
    )
    run("npm", "install", "--prefer-offline", "--ignore-scripts", "--no-audit", "--no-fund", cwd=folder)
    addresses = [node.config.local.address for node in pair.nodes]

    output = run("node", "reconcile.js", pair.alice.folder.parent, *addresses, cwd=folder)

    key_id, bits, errors = re.match(r"(\S+): (\d+) bits with (\d+) errors", output).groups()
    assert "Both nodes released Alice's key." in output
    for node in pair.nodes:
        report = node.client.report(key_id)
        assert (report["verified_bits"], report["corrected_errors"]) == (int(bits), int(errors))
        assert f"{report['leaked_bits']} leaked" in output
        assert node.client.status(key_id)["state"] == "acknowledged"
