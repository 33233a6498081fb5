"""The compose demo without a Docker engine, which containers.py imitates with namespaces. That needs root.

The Dockerfile's last stage is carried out with this machine's /usr and Python in place of the base image.
Each service runs its own command and health check, as the image's user, and sees only its own volumes.

Not checked: the base image; the build stage's `python -m venv` and `pip install`; Compose version 2's reading
of the file; and Docker's own handling of .dockerignore, volume ownership, name resolution, published ports,
health-check timing, `init`, `pull_policy`, `cap_drop`, `security_opt` and seccomp.
"""

import json
import re
import shutil
import signal
import subprocess

import pytest

from deployment.containers import Image, why_unavailable
from deployment.installing import assert_demo_runs
from deployment.project import COMPOSE_FILE, Project, mounts_of, read_services
from harness.nodes import eventually

ROLES = ("alice", "bob")
SERVICES = read_services()
BLOCKS = int(SERVICES["alice-feeder"]["environment"]["BLOCKS_PER_RUN"])
REPORT = re.compile(
    r"fibre:(\d+): (\S+) of \2 bits verified, QBER (\S+)%, (\S+) leaked, f = \S+, [1-9]\S* secret"
)


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="docker-compose is not installed")
def test_docker_compose_accepts_the_file():
    command = ["docker-compose", "--file", COMPOSE_FILE, "config", "--services"]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert sorted(finished.stdout.split()) == sorted(SERVICES)


def test_one_image_is_built_and_serves_all():
    assert len({service["image"] for service in SERVICES.values()}) == 1
    assert [service["build"] for service in SERVICES.values() if "build" in service] == ["."]


def test_only_setup_crosses_the_sides():
    for name, service in SERVICES.items():
        sides = {volume.split("-")[0] for volume, _, _ in mounts_of(service)}
        own = {"setup": {*ROLES, "applications"}, "application": {"applications"}}
        assert sides == own.get(name, {name.split("-")[0]}), name


@pytest.fixture
def project(request, tmp_path):
    if reason := why_unavailable():
        pytest.skip(reason)
    image = Image(tmp_path / "image", request.getfixturevalue("wheel_install"))
    with Project(image, tmp_path) as project:
        yield project


def run_to_the_end(project):
    """One `up`. Returns each feeder's {block: (QBER, leaked bits)}, and the delivered key's ID."""
    project.up()
    said = project.wait("application")
    delivered = re.fullmatch(
        r"Alice issued key (\S{36}), of 256 bits\.\n"
        r"Bob delivered the key with that ID\. The two keys match\.\n",
        said,
    )
    assert delivered, said
    reports = []
    for role in ROLES:
        found = REPORT.findall(project.wait(f"{role}-feeder"))
        reports.append(
            {int(block): (float(qber), int(leak.replace(",", ""))) for block, _, qber, leak in found}
        )
    assert "Traceback" not in project.logs()
    return *reports, delivered[1]


def ledger(project, role):
    script = "import json, sys, qrecon; print(json.dumps(qrecon.Client(sys.argv[1]).ledger()))"
    entries = json.loads(project.run(role, "python", "-c", script, f"/link/{role}").stdout)
    return {entry["key_id"]: (entry["state"], entry["leaked_bits"]) for entry in entries}


def assert_confined(project):
    for name in SERVICES:
        assert project.run(name, "id", "-u").stdout not in ("", "0\n")
        assert "Read-only" in project.run(name, "touch", "/opt/qrecon/bin/new").stderr
    secrets = {
        name: set(project.run(name, "find", "/link", "/applications", "-name", "*.key").stdout.split())
        for name in SERVICES
    }
    assert secrets["application"] == {"/applications/alice-app.key", "/applications/bob-app.key"}
    for role in ROLES:
        own = {f"/link/{role}/tls/{name}.key" for name in ("ca", "node", "testbed", "app")}
        assert secrets[role] == secrets[f"{role}-feeder"] == own


@pytest.mark.timeout(500)
@pytest.mark.privileged
@pytest.mark.long
def test_up_feeds_delivers_and_resumes(project, wheel_kernels):
    alice, bob, first_key = run_to_the_end(project)
    assert "Made new credentials" in project.wait("setup")
    assert alice == bob
    assert list(bob) == list(range(BLOCKS))
    qbers = [qber for qber, _ in bob.values()]
    assert max(qbers) - min(qbers) > 1
    assert_confined(project)
    assert set(project.stop(signal.SIGTERM).values()) == {0}
    assert not project.is_healthy("alice")
    for role in ROLES:
        assert list(project.volume(f"{role}-cache").rglob("*.nbc"))
    shutil.copytree(project.volume("bob-cache"), wheel_kernels, dirs_exist_ok=True)
    authority = (project.volume("alice") / "tls" / "ca.pem").read_bytes()

    # A run is killed while Alice holds a half that Bob has not been given.
    project.up("alice-feeder")
    script = "import qrecon; print(qrecon.Client('/link/alice').stream('fibre').status()['lag'])"
    eventually(lambda: int(project.run("alice", "python", "-c", script).stdout))
    project.stop(signal.SIGKILL)

    alice_again, bob_again, second_key = run_to_the_end(project)
    assert "Kept the existing credentials" in project.wait("setup")
    assert (project.volume("alice") / "tls" / "ca.pem").read_bytes() == authority
    assert list(alice_again) == list(range(BLOCKS, 3 * BLOCKS))
    assert bob_again == alice_again
    assert second_key != first_key
    printed = {f"fibre:{block}": ("acknowledged", leaked) for block, (_, leaked) in (bob | bob_again).items()}
    assert ledger(project, "alice") == ledger(project, "bob") == printed


@pytest.mark.privileged
def test_setup_keeps_one_side_when_the_other_is_lost(project):
    project.up("setup")
    project.wait("setup")
    kept = {path: path.read_bytes() for path in project.volume("alice").rglob("*") if path.is_file()}
    shutil.rmtree(project.volume("bob"))

    finished = project.run("setup", *SERVICES["setup"]["command"])

    assert finished.returncode == 1
    assert finished.stderr.startswith("the bob volume has no credentials")
    assert {path: path.read_bytes() for path in kept} == kept


@pytest.mark.long
def test_the_images_wheel_runs_the_demo(wheel_install, wheel_kernels, tmp_path):
    assert_demo_runs(wheel_install, tmp_path, NUMBA_CACHE_DIR=str(wheel_kernels))
