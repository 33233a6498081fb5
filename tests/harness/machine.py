"""A machine whose date and uptime move only when told to."""

import os

from qrecon_common.engine.host import Host


class Machine:
    def __init__(self, *, names_its_boots=True):
        self.date, self.awake, self.asleep, self.boots = 1.8e9, 5000.0, 0.0, 1
        self._names_its_boots = names_its_boots

    @property
    def host(self):
        """For a process that starts now."""
        boot_id = f"boot {self.boots}" * self._names_its_boots
        return Host(lambda: self.date, lambda: self.awake, os.urandom, lambda: self.asleep, boot_id)

    def wait(self, seconds):
        self.date += seconds
        self.awake += seconds

    def sleep(self, seconds):
        self.date += seconds
        self.asleep += seconds

    def reboot(self, seconds_off):
        self.date += seconds_off
        self.awake, self.asleep, self.boots = 0.0, 0.0, self.boots + 1
