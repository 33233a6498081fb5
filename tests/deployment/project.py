"""What `docker compose up` does with docker-compose.yml, on the stand-ins of containers.py."""

import os
import signal
import subprocess
import time

import yaml

from deployment.containers import Container, Network
from deployment.dockerfile import ROOT

COMPOSE_FILE = ROOT / "docker-compose.yml"
_IMITATED = {
    "command",
    "depends_on",
    "environment",
    "healthcheck",
    "network_mode",
    "read_only",
    "tmpfs",
    "volumes",
}
#: Read-only containers always lose their privileges here, and the others concern only a real engine.
_PASSED_OVER = {"cap_drop", "security_opt", "build", "image", "init", "ports", "pull_policy"}
_UP_SECONDS = 200


def read_services():
    return yaml.safe_load(COMPOSE_FILE.read_text())["services"]


def mounts_of(service):
    """Each as (volume, target, mode)."""
    return [tuple([*mount.split(":"), "rw"][:3]) for mount in service["volumes"]]


class Project:
    def __init__(self, image, folder):
        self.services, self.containers = read_services(), {}
        self._image, self._folder = image, folder
        for name, service in self.services.items():
            assert set(service) <= _IMITATED | _PASSED_OVER, f"{name} has a key that is not imitated"
        self._network = Network([name for name, each in self.services.items() if "network_mode" not in each])
        hosts = {"localhost": "127.0.0.1", **self._network.addresses}
        (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in hosts.items()))
        (folder / "hosts").chmod(0o644)

    def volume(self, name):
        return self._folder / f"{name}.volume"

    def up(self, *names):
        """Start these services, or all, each once what it depends on is ready."""
        waiting, met = self._with_dependencies(names or self.services), set()
        deadline = time.monotonic() + _UP_SECONDS
        while waiting:
            for name in sorted(waiting):
                needs = {(other, how["condition"]) for other, how in self._dependencies(name).items()}
                met |= {need for need in needs - met if need[0] not in waiting and self._is_met(*need)}
                if needs <= met:
                    waiting.remove(name)
                    command = self._command(name, self.services[name]["command"])
                    self.containers[name] = Container(command, self._folder / f"{name}.log")
            assert time.monotonic() < deadline, f"{sorted(waiting)} never started\n{self.logs()}"
            time.sleep(0.1)

    def wait(self, name):
        """The output of a service that must succeed."""
        assert self.containers[name].process.wait(_UP_SECONDS) == 0, self.logs()
        return self.containers[name].output

    def run(self, name, *command):
        """Run a command to its end, with the user, volumes and network of a service."""
        return subprocess.run(self._command(name, command), capture_output=True, text=True, timeout=100)

    def is_healthy(self, name):
        kind, *command = self.services[name]["healthcheck"]["test"]
        assert kind == "CMD"
        return self.run(name, *command).returncode == 0

    def stop(self, how=signal.SIGKILL):
        """Returns each service's exit status."""
        containers, self.containers = self.containers, {}
        return {name: container.stop(how) for name, container in reversed(containers.items())}

    def logs(self):
        return "\n".join(f"--- {name}\n{container.output}" for name, container in self.containers.items())

    def _dependencies(self, name):
        return self.services[name].get("depends_on", {})

    def _with_dependencies(self, names):
        return set(names).union(*(self._with_dependencies(self._dependencies(name)) for name in names))

    def _is_met(self, name, condition):
        status = self.containers[name].process.poll()
        if condition == "service_healthy":
            assert status is None, self.logs()
            return self.is_healthy(name)
        assert condition == "service_completed_successfully"
        assert not status, self.logs()
        return status == 0

    def _command(self, name, command):
        service = self.services[name]
        mounts = [(self._folder / "hosts", "/etc/hosts", "ro")]
        for volume, target, mode in mounts_of(service):
            if not self.volume(volume).exists():
                self._create_volume(self.volume(volume), self._image.path(target))
            mounts.append((self.volume(volume), target, mode))
        host = service.get("network_mode", name).removeprefix("service:")
        return self._network.prefix(host) + self._image.command(
            command,
            hostname=host,
            environment=service.get("environment", {}),
            mounts=mounts,
            tmpfs=service.get("tmpfs", ()),
            read_only=service.get("read_only", False),
        )

    @staticmethod
    def _create_volume(volume, mount_point):
        """As in Docker, it takes the owner and mode of its first mount point in the image."""
        model = mount_point.stat()
        volume.mkdir()
        volume.chmod(model.st_mode)
        os.chown(volume, model.st_uid, model.st_gid)

    def __enter__(self):
        self._network.__enter__()
        return self

    def __exit__(self, *_):
        try:
            self.stop()
        finally:
            self._network.__exit__()
