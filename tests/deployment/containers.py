"""Stand-ins for an image, a network and a container, made of Linux namespaces.

Every mount and address exists only in a namespace of this test, so the machine is left as it was.
"""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import psutil

from deployment import dockerfile

_TOOLS = ("unshare", "nsenter", "setpriv", "chroot", "mount", "ip", "useradd")
_BASE_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64")
_BASE_FILES = {
    "passwd": "root:x:0:0::/root:/bin/sh\n",
    "group": "root:x:0:\n",
    "login.defs": "",
    "hosts": "",
    "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
}


def why_unavailable():
    if sys.platform != "linux" or os.geteuid() != 0:
        return "running the services in namespaces needs root on Linux"
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        return f"this needs {', '.join(missing)}"
    probe = "mount -t proc proc /proc && ip link add hub type bridge && ip link add type veth"
    command = ["unshare", "--mount", "--net", "--uts", "--pid", "--fork", "sh", "-c", probe]
    if subprocess.run(command, capture_output=True).returncode:
        return "this machine does not allow namespaces, bridges or veth pairs"
    return None


class Image:
    """The Dockerfile's last stage, on this machine's /usr and interpreter in place of the base image."""

    def __init__(self, root, install):
        self.root, self.user, self.environment = root, "0:0", {"PATH": _BASE_PATH}
        # Each keeps its path, below new folders that anyone may enter, unlike root's home.
        self._borrowed = [*filter(os.path.exists, _SYSTEM), os.path.realpath(sys.base_prefix), str(install)]
        for folder in (*self._borrowed, "/etc", "/dev", "/proc", "/tmp"):
            self.path(folder).mkdir(parents=True, exist_ok=True)
        for name, text in _BASE_FILES.items():
            (root / "etc" / name).write_text(text)
        for folder in (root, *root.rglob("*")):
            folder.chmod(0o755 if folder.is_dir() else 0o644)
        for instruction, argument in dockerfile.read_stages()[-1]:
            self._apply(instruction, argument, install)

    def path(self, inside):
        return self.root / inside.lstrip("/")

    def _apply(self, instruction, argument, install):
        if instruction == "COPY" and argument.startswith("--from="):
            link = self.path(argument.split()[-1])
            link.parent.mkdir(parents=True, exist_ok=True)
            link.parent.chmod(0o755)
            link.symlink_to(install)
        elif instruction == "COPY":
            dockerfile.copy(argument, self.root)
        elif instruction == "ENV":
            pairs = argument.replace("$PATH", self.environment["PATH"]).split()
            self.environment.update(pair.split("=", 1) for pair in pairs)
        elif instruction == "RUN":
            subprocess.run(
                ["unshare", "--net", *self.command(["sh", "-c", argument])], check=True, umask=0o022
            )
        elif instruction == "USER":
            self.user = argument
        else:
            assert instruction in ("FROM", "CMD"), f"{instruction} is not imitated"

    def command(self, command, *, hostname="build", environment=(), mounts=(), tmpfs=(), read_only=False):
        """What runs `command` in a new container. `mounts` lists (source, target, "ro" or "rw")."""
        steps = [
            ["mount", "--bind", "-o", "ro" if read_only else "rw", self.root, self.root],
            *(["mount", "-t", "tmpfs", "tmpfs", self.path(target)] for target in tmpfs),
            ["mount", "-t", "proc", "proc", self.path("/proc")],
        ]
        for source, target, mode in (*((each, each, "ro") for each in (*self._borrowed, "/dev")), *mounts):
            steps.append(["mount", "--bind", "-o", f"{mode},X-mount.mkdir", source, self.path(target)])
        uid, gid = self.user.split(":")
        drop = ["--inh-caps=-all", "--bounding-set=-all", "--no-new-privs"] if read_only else []
        variables = [f"{name}={value}" for name, value in {**self.environment, **dict(environment)}.items()]
        steps.append(
            [
                *("exec", "chroot", self.root),
                *("setpriv", f"--reuid={uid}", f"--regid={gid}", "--clear-groups", "--pdeathsig=KILL", *drop),
                *("env", "-i", *variables, *command),
            ]
        )
        script = [
            "umask 022",
            f"echo {hostname} >/proc/sys/kernel/hostname",
            *(shlex.join(map(str, each)) for each in steps),
        ]
        namespaces = ("unshare", "--mount", "--uts", "--pid", "--kill-child")
        return ["setpriv", "--pdeathsig=KILL", *namespaces, "sh", "-ec", "\n".join(script)]


class Network:
    """A network namespace for each host, joined by a bridge that leads nowhere else."""

    def __init__(self, hosts):
        self.addresses = {host: f"192.0.2.{number}" for number, host in enumerate(hosts, 1)}
        self._holders = {}

    def __enter__(self):
        try:
            for name in ("bridge", "none", *self.addresses):
                # The namespace lasts until this shell's input closes.
                command = ["unshare", "--net", "sh", "-ec", "ip link set lo up; echo ready; read line"]
                self._holders[name] = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
                assert self._holders[name].stdout.readline() == b"ready\n"
            self._ip("bridge", "link add name hub up type bridge")
            for number, (host, address) in enumerate(self.addresses.items()):
                far_end = f"peer name eth0 netns {self._holders[host].pid}"
                self._ip("bridge", f"link add name port{number} up master hub type veth {far_end}")
                self._ip(host, f"address add {address}/24 dev eth0")
                self._ip(host, "link set eth0 up")
        except BaseException:
            self.__exit__()
            raise
        return self

    def prefix(self, host):
        return ["nsenter", f"--target={self._holders[host].pid}", "--net"]

    def _ip(self, host, command):
        subprocess.run([*self.prefix(host), "ip", *command.split()], check=True)

    def __exit__(self, *_):
        for holder in self._holders.values():
            holder.communicate()


class Container:
    def __init__(self, command, log):
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)

    @property
    def output(self):
        return self._log.read_text()

    def stop(self, how=signal.SIGKILL):
        """Signal the container's first process, and return its exit status."""
        if self.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                for each in psutil.Process(self.process.pid).children() or [self.process]:
                    each.send_signal(how)
        return self.process.wait(60)
