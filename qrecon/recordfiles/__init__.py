"""Detector records in the files and arrays that labs keep them in."""

from qrecon.recordfiles.reader import FORMATS, as_records, looks_like_records, read_records
from qrecon.recordfiles.record_file import RecordFile
from qrecon.recordfiles.writer import write_records

__all__ = ["FORMATS", "RecordFile", "as_records", "looks_like_records", "read_records", "write_records"]
