"""The node's log: one line for each event, on standard error. Values are quoted, so none can forge a line."""

import json
import logging
from datetime import UTC, datetime

from qrecon_common.config.settings import LogConfig


class _Lines(logging.Formatter):
    def __init__(self, role: str, as_json: bool) -> None:
        super().__init__()
        self._role, self._as_json = role, as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event, fields = (
            record.levelname.lower(),
            record.getMessage(),
            dict(getattr(record, "fields", {})),
        )
        if record.exc_info:
            fields["traceback"] = self.formatException(record.exc_info)
        if self._as_json:
            return json.dumps({"time": moment, "level": level, "node": self._role, "event": event, **fields})
        pairs = (f"{name}={json.dumps(value)}" for name, value in fields.items())
        return " ".join([moment, f"{level:7}", self._role, json.dumps(event)[1:-1], *pairs])


def configure(role: str, config: LogConfig) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(role, config.format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("qrecon").setLevel(config.level.upper())
