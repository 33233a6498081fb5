"""A TCP proxy on loopback, in front of Alice, that delays, cuts or stalls the peer link."""

import queue
import socket
import threading
import time
from contextlib import suppress

from qrecon_common.transport.address import split_address


class Proxy:
    """Make it before the pair starts. `delay` is in seconds, each way."""

    def __init__(self, pair, delay=0.0):
        self.delay = delay
        #: "cut" or "stall" each connection once it has carried this many more bytes from Alice.
        self.fault, self.after_bytes = None, 0
        self.faults = 0
        self._target = split_address(listen := pair.alice.config.peer.listen)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = {self._listener}
        pair.bob.edit_config(
            f'address = "{listen}"', f'address = "127.0.0.1:{self._listener.getsockname()[1]}"'
        )
        _spawn(self._accept)

    def _accept(self):
        with suppress(OSError):
            while True:
                bob, _ = self._listener.accept()
                try:
                    alice = socket.create_connection(self._target)
                except OSError:
                    bob.close()
                    continue
                self._sockets |= {alice, bob}
                for source, sink in ((alice, bob), (bob, alice)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    line = queue.SimpleQueue()
                    _spawn(self._read, source, line, source is alice)
                    _spawn(self._write, source, sink, line)

    def _read(self, source, line, from_alice):
        carried = 0
        with suppress(OSError):
            while data := source.recv(1 << 16):
                carried = carried + len(data) if self.fault else 0
                if from_alice and self.fault and carried > self.after_bytes:
                    self.faults += 1
                    line.put((0, data[: len(data) // 2] or data))
                    if self.fault == "stall":
                        return
                    break
                line.put((time.monotonic() + self.delay, data))
        line.put((0, b""))

    def _write(self, source, sink, line):
        with suppress(OSError):
            for due, data in iter(line.get, (0, b"")):
                if (wait := due - time.monotonic()) > 0:
                    time.sleep(wait)
                sink.sendall(data)
        self._close(source, sink)

    def _close(self, *sockets):
        for each in sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
            self._sockets.discard(each)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._close(*self._sockets.copy())


def _spawn(target, *arguments):
    threading.Thread(target=target, args=arguments, daemon=True).start()
