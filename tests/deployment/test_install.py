import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

from deployment import dockerfile
from deployment.dockerfile import ROOT
from deployment.installing import assert_demo_runs, build_wheel, install


def test_the_dockerfile_copies_all_that_the_wheel_needs(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as from_copies, zipfile.ZipFile(build_wheel(ROOT, tmp_path)) as from_checkout:
        assert sorted(from_copies.namelist()) == sorted(from_checkout.namelist())


def test_the_wheel_holds_the_protos_under_their_import_paths(wheel):
    protos = {path.relative_to(ROOT / "protos").as_posix() for path in (ROOT / "protos").rglob("*.proto")}
    with zipfile.ZipFile(wheel) as archive:
        assert protos and protos <= set(archive.namelist())


def test_the_last_stage_copies_the_environment_to_where_it_was_made():
    build, last = dockerfile.read_stages()
    (base,), (command,) = dockerfile.arguments(last, "FROM"), dockerfile.arguments(build, "RUN")
    origin, source, target = dockerfile.arguments(last, "COPY")[0].split()
    assert dockerfile.arguments(build, "FROM") == [f"{base} AS {origin.removeprefix('--from=')}"]
    assert source == target
    assert command.startswith(f"python -m venv {source} && {source}/bin/pip install ")


@pytest.mark.parametrize("path", ["link/alice/tls/ca.key", "alice/tls/ca.key", "alice.bin", ".git/config"])
def test_stray_secrets_stay_out_of_the_build_context(path):
    assert dockerfile.is_ignored(Path(path))


@pytest.mark.skipif(
    not (shutil.which("git") and (ROOT / ".git").exists()), reason="this is not a git checkout"
)
def test_a_git_url_runs_the_demo(tmp_path):
    head = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True).strip()
    environment = install(f"qrecon @ git+{ROOT.as_uri()}@{head}", tmp_path / "environment")
    assert_demo_runs(environment, tmp_path)
    assert list(environment.glob("lib/*/site-packages/qrecon_bob/**/*.nbc")), "the kernels were not cached"
