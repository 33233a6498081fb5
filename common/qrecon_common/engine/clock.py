"""The clock by which keys expire. Setting the machine's date does not move it.

It starts at the date, and then follows the machine's uptime. The store and the key store each have one, and
keep its last reading beside the stamps that it gave, so it runs on across a restart of the node. Only the
date can tell how long a machine was switched off, and the date may be wrong. So that time is not counted:
it is kept as a gap, and `perhaps_before` says what would be old if the date were right.
"""

import json

from qrecon_common.engine.host import Host
from qrecon_common.store.database import Database

#: The date has jumped if it moves this far against the uptime. NTP's corrections are far smaller.
_JUMP_SECONDS = 30
#: How often the clock is saved while keys wait. After a power cut, at most this much uptime goes uncounted.
_SAVE_SECONDS = 60
#: The status warns of a jump of the date for a day, and lists the latest four.
_WARN_SECONDS, _WARNED_JUMPS = 86_400, 4
#: Beyond this many gaps, the two oldest are merged, so that the saved clock stays small.
_MOST_GAPS = 32


class Clock:
    def __init__(self, database: Database, host: Host, latest_stamp: str) -> None:
        """Resume the clock saved in `database`.

        A file from a release without this clock has none. `latest_stamp` is then the SQL query for the
        newest time in the file, from which the clock starts.
        """
        self.database, self.host = database, host
        #: The latest jumps of the date: the reading at each, and the seconds that it jumped ahead.
        self._jumps: list[tuple[float, float]] = []
        #: For each gap, the reading before it, and how far the date was then ahead of the reading.
        self._gaps: list[tuple[float, float]] = []
        self._saved_at: float | None = None
        date, uptime = host.time(), self._uptime()
        if saved := database.recall("clock"):
            reading, lead, uptime_then, boot_id, self._gaps = json.loads(saved)
            passed = uptime - uptime_then
            if not boot_id or boot_id != host.boot_id or passed < 0:
                self._gaps.append((reading, lead))
                # Whether or not the machine has rebooted, the uptime shows that this much has passed. The
                # date limits it in case the folder has moved to a machine that has been up for longer.
                passed = max(min(passed if passed >= 0 else uptime, date - lead - reading), 0)
                lead = max(lead, date - reading - passed)
            reading += passed
        elif stamp := database.value(latest_stamp):
            reading = min(stamp, date)
            self._gaps.append((reading, 0))
            lead = date - reading
        else:
            reading, lead = date, 0
        if len(self._gaps) > _MOST_GAPS:
            self._gaps[:2] = [(self._gaps[1][0], min(self._gaps[0][1], self._gaps[1][1]))]
        #: The reading at an uptime of zero, and the "lead": the date minus the reading, when last compared.
        self._origin, self._lead = reading - uptime, lead

    def read(self) -> float:
        """The present reading, in seconds. Any jump of the date since the last reading is noted."""
        now = self._origin + self._uptime()
        lead = self.host.time() - now
        if abs(lead - self._lead) > _JUMP_SECONDS:
            self._jumps = [*self._jumps, (now, lead - self._lead)][-_WARNED_JUMPS:]
            self._saved_at = None
        self._lead = lead
        return now

    def stamp(self) -> float:
        """A reading to store. The clock is saved with it, in the database's open transaction."""
        now = self._saved_at = self.read()
        saved = now, self._lead, now - self._origin, self.host.boot_id, self._gaps
        self.database.remember("clock", json.dumps(saved))
        return now

    @property
    def save_due(self) -> bool:
        now = self.read()
        return self._saved_at is None or now > self._saved_at + _SAVE_SECONDS

    def perhaps_before(self, seconds: float) -> float:
        """Stamps up to this one are `seconds` old, if each gap lasted as long as the date says."""
        oldest = self.read() - seconds
        return max([oldest, *(min(reading, oldest + self._lead - lead) for reading, lead in self._gaps)])

    def warning(self) -> str:
        now = self.read()
        jumps = [
            f"{_spoken(abs(seconds))} {'ahead' if seconds > 0 else 'back'}"
            for at, seconds in self._jumps
            if now < at + _WARN_SECONDS
        ]
        if not jumps:
            return ""
        return (
            f"this machine's clock jumped {', then '.join(jumps)}; check its date and its time service. "
            "No key expired by it, but the ledger's times and the checks of certificates follow that clock"
        )

    def _uptime(self) -> float:
        return self.host.monotonic() + self.host.slept()


def _spoken(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} seconds"
