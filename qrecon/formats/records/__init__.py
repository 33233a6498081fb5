"""Detector records in the files and arrays that labs keep them in.

`reader` opens the .qrec form through `binary`, and every other form as a table from qrecon.formats.tables.
`columns` says which column has which role. `coding` turns each row into one byte, by `spelling` and
`intensity`, and `rounds` merges the rows that share an index. The result is a `RecordFile`, read in batches.
"""

from qrecon.formats.records.reader import FORMATS, as_records, looks_like_records, read_records
from qrecon.formats.records.record_file import RecordFile
from qrecon.formats.records.writer import write_records

__all__ = ["FORMATS", "RecordFile", "as_records", "looks_like_records", "read_records", "write_records"]
