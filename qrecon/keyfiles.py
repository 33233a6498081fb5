"""Released error messages tell users to call `qrecon.keyfiles.read_key`, so that name stays."""

from qrecon.formats.keys import read_key

__all__ = ["read_key"]
