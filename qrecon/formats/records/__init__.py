"""Detector records in the files and arrays that labs keep them in."""

from qrecon.formats.records.reader import FORMATS, as_records, looks_like_records, read_records
from qrecon.formats.records.record_file import RecordFile
from qrecon.formats.records.writer import write_records

__all__ = ["FORMATS", "RecordFile", "as_records", "looks_like_records", "read_records", "write_records"]
