"""Two network namespaces, joined only by a cable that this process runs: it delays and loses IP packets."""

import fcntl
import os
import random
import select
import shutil
import struct
import subprocess
import threading
import time
from collections import deque

HOSTS = ("192.0.2.1", "192.0.2.2")
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def why_unavailable():
    if os.geteuid() != 0:
        return "network namespaces need root"
    if not (shutil.which("ip") and os.path.exists("/dev/net/tun")):
        return "this needs iproute2 and /dev/net/tun"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "this machine does not allow network namespaces"
    return None


class Cable:
    def __init__(self, *, delay, loss):
        self.delay, self.loss = delay, loss
        self.partitioned = False
        #: The cable parts by itself once it has carried this many bytes.
        self.part_after = float("inf")
        self.carried = self.lost = 0
        self.names = [f"qrecon{os.getpid()}{side}" for side in "ab"]
        self._ends, self._running = [], True
        self._thread = threading.Thread(target=self._carry, daemon=True)

    def prefix(self, side):
        return ["ip", "netns", "exec", self.names[side]]

    def __enter__(self):
        try:
            for name, host in zip(self.names, HOSTS, strict=True):
                self._ends.append(os.open("/dev/net/tun", os.O_RDWR))
                fcntl.ioctl(
                    self._ends[-1], _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TUN_WITHOUT_HEADER)
                )
                for command in (
                    f"netns add {name}",
                    f"link set {name} netns {name}",
                    f"-n {name} address add {host}/24 dev {name}",
                    f"-n {name} link set {name} up",
                    f"-n {name} link set lo up",
                ):
                    subprocess.run(["ip", *command.split()], check=True)
        except BaseException:
            self.__exit__()
            raise
        self._thread.start()
        return self

    def _carry(self):
        chance, in_flight = random.Random(1), deque()
        while self._running:
            wait = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else 0.1
            for end in select.select(self._ends, [], [], wait)[0]:
                packet = os.read(end, 65536)
                if self.carried > self.part_after:
                    self.partitioned, self.part_after = True, float("inf")
                if self.partitioned or chance.random() < self.loss:
                    self.lost += 1
                else:
                    self.carried += len(packet)
                    in_flight.append(
                        (time.monotonic() + self.delay, self._ends[end == self._ends[0]], packet)
                    )
            while in_flight and in_flight[0][0] <= time.monotonic():
                os.write(*in_flight.popleft()[1:])

    def __exit__(self, *_):
        self._running = False
        if self._thread.is_alive():
            self._thread.join()
        for end in self._ends:
            os.close(end)
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)
