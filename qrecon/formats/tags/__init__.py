"""Time taggers' files, as times in whole picoseconds.

`reader` tells a file's form. `binary` decodes the vendors' records, and `text` reads hex digits and tables.
`times` unwraps, scales and sorts what they give. `tagger` is tagger.toml, by which channels become detectors.
`sides` tells tags from keys and records.
"""

from qrecon.formats.tags.reader import RawFile, TagFile, read_raw, read_tags
from qrecon.formats.tags.tagger import FORMATS, Tagger, as_tagger, read_tagger
from qrecon.formats.tags.times import RawTags

__all__ = [
    "FORMATS",
    "RawFile",
    "RawTags",
    "TagFile",
    "Tagger",
    "as_tagger",
    "read_raw",
    "read_tagger",
    "read_tags",
]
