"""Sifted keys in the files that labs keep them in."""

from qrecon.formats.keys.diagnosis import diagnose
from qrecon.formats.keys.formats import BIT_ORDERS, FORMATS
from qrecon.formats.keys.reader import LoadedKey, read_key
from qrecon.formats.keys.writer import write_key

__all__ = ["BIT_ORDERS", "FORMATS", "LoadedKey", "diagnose", "read_key", "write_key"]
