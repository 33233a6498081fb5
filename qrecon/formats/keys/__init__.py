"""Sifted keys in the files that labs keep them in.

`reader` opens a file and asks `detection` what it is. Packed and raw bytes go to `binary`. Text goes to
`text_layout`, which tells one sequence of bits (`sequences`, checked by `ambiguity`) from a table. Tables of
every form come from qrecon.formats.tables, and `columns` picks the key out of them. `writer` writes keys, and
`diagnosis` says why two keys do not line up.
"""

from qrecon.formats.keys.diagnosis import diagnose
from qrecon.formats.keys.formats import BIT_ORDERS, FORMATS
from qrecon.formats.keys.reader import LoadedKey, read_key
from qrecon.formats.keys.writer import write_key

__all__ = ["BIT_ORDERS", "FORMATS", "LoadedKey", "diagnose", "read_key", "write_key"]
