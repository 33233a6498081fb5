"""Sifted keys in the files that labs keep them in."""

from qrecon.keyfiles.diagnosis import diagnose
from qrecon.keyfiles.formats import BIT_ORDERS, FORMATS
from qrecon.keyfiles.reader import LoadedKey, read_key
from qrecon.keyfiles.writer import write_key

__all__ = ["BIT_ORDERS", "FORMATS", "LoadedKey", "diagnose", "read_key", "write_key"]
