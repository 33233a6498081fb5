"""LabVIEW's .lvm: segments of rows, each under a header that ends in a line of channel names."""

import io

from qrecon.formats.tables.text import TextStream
from qrecon_common.base.errors import InputError


def lvm_to_csv(stream: TextStream) -> bytes:
    """The rows of all segments, without the comments, and without the X column if that is empty."""
    table, in_header = io.BytesIO(), True
    names: list[bytes] = []
    delimiter, first = b"\t", 0
    for line in (line for text in stream.whole_lines() for line in text.split(b"\n")):
        if line.startswith(b"X_Value"):
            delimiter, in_header = line[7:8] or b"\t", False
            channels = line.rstrip().removesuffix(delimiter + b"Comment").split(delimiter)
            if names and channels != names:
                raise InputError("its segments have different channels; save one segment")
            names = channels
        elif line.startswith((b"Channels", b"Notes", b"***Start_Special")):
            in_header = True
        elif line.startswith((b"***End_of_Header", b"***End_Special")):
            in_header = not names
        elif not in_header and line.strip(b" \t,"):
            cells = line.split(delimiter)[: len(names)]
            if not table.tell():
                first = int(not cells[0].strip())
                table.write(b",".join(name.replace(b",", b" ") for name in names[first:]) + b"\n")
            table.write((b",".join(cell.replace(b",", b".") for cell in cells[first:]) or b'""') + b"\n")
    if not table.tell():
        raise InputError("this LabVIEW file has no rows under a line that starts with X_Value")
    return table.getvalue()
