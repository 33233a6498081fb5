"""The former place of qrecon.formats.keys. Messages of earlier releases name it, so it stays importable."""

from qrecon.formats.keys import BIT_ORDERS, FORMATS, LoadedKey, diagnose, read_key, write_key

__all__ = ["BIT_ORDERS", "FORMATS", "LoadedKey", "diagnose", "read_key", "write_key"]
