"""Working out from the head of a text file whether it is a table, hex or a sequence of bits."""

import re
from dataclasses import replace
from itertools import pairwise
from statistics import median_low

from qrecon.formats.keys.ambiguity import check_groups, check_label, check_one_key, check_rows, check_values
from qrecon.formats.keys.columns import KeyColumn
from qrecon.formats.keys.formats import Found
from qrecon.formats.keys.sequences import read_hex, read_runs, read_values
from qrecon.formats.tables.delimited import find_delimiter, split_cells, text_table
from qrecon.formats.tables.labels import NOT_A_BIT, TOKEN, bit_value, is_comment, is_label
from qrecon.formats.tables.text import TextStream
from qrecon_common.base.errors import InputError

# Fewer values on each line are more likely to be columns than a wrapped sequence.
_WRAPPED_VALUES = 16
_SAMPLE_LINES = 64
_RUN = re.compile(rb"[01]{2,}")
_HEX_LINE = re.compile(rb"(?:0[xX]|[0-9A-Fa-f\s,;:\[\]{}\"'-])*")
_DECIMAL_COMMA = re.compile(rb"[01],(0+)(?:[eE][+-]?0+)?")
_INLINE_LABEL = re.compile(rb"""[\s{"']*([A-Za-z][A-Za-z_ ]+)["' ]*[:=,;\t]""")


def read_text(stream: TextStream, format: str | None, wanted: KeyColumn, suffix: str) -> Found:
    """Read text of any layout. A `format` of text, lines or hex turns the checks for ambiguity off."""
    lines = [line for line in stream.head.split(b"\n") if TOKEN.search(line)]
    if not lines and stream.head_is_all:
        raise InputError("it holds no bits, only blank space")
    later = b" ".join(lines[len(lines) // 2 :])[-4096:]
    hexadecimal = format == "hex" or (format is None and _looks_like_hex(later))
    start = _skip_preamble(stream.head, hexadecimal)
    if _has_decimal_commas(stream.head, start, sure=format is not None or wanted.is_given):
        stream.use_decimal_commas()
    body = [line for line in stream.head[start:].split(b"\n") if TOKEN.search(line)]
    # The head's last line may be cut short. Rows that each hold a word all pass for labels.
    whole = slice(None if stream.head_is_all else -1)
    rows = (body[whole] or (lines[whole] if len(lines) > _SAMPLE_LINES or not body else []))[:_SAMPLE_LINES]
    delimiter = "\t" if format == "tsv" and b"\t" in stream.head else find_delimiter(rows)
    if wanted.is_given:
        return wanted.read(text_table(stream, wanted.request(), delimiter or ","))
    strict = format not in ("text", "lines", "hex")
    if strict:
        check_rows(stream, start, "hex" if hexadecimal else "text")
    if strict and delimiter and len(rows) > 1:
        wrapped = format is None and _is_wrapped(stream.head[:start], rows, delimiter, hexadecimal)
        if not wrapped:
            return wanted.read(text_table(stream, wanted.request(), delimiter))
    if not body:
        raise InputError(
            "this text is neither bits nor hex; decode base64 first, or see the choices of --format"
        )
    if hexadecimal:
        found = read_hex(stream, start, strict=strict)
    elif format is None and suffix == ".hex":
        raise InputError("it is named .hex but does not look like hex; give --format hex or --format text")
    else:
        found = _read_bits(stream, start, body, strict)
    if strict:
        check_label(stream.head, start, found.format)
        check_one_key(stream, start, found.format)
    notes = [found.form]
    if TOKEN.search(stream.head[:start]):
        line = stream.head.count(b"\n", 0, start) + 1
        notes.append(f"from line {line} after a label")
    if not stream.encoding.startswith("utf-8"):
        notes.append(f"in {stream.encoding[:6].upper()}")
    return replace(
        found, form=", ".join(notes), headless=found.headless and not TOKEN.search(stream.head[:start])
    )


def _has_decimal_commas(head: bytes, start: int, *, sure: bool) -> bool:
    """Whether the values are all like 1,000 or 0,0. The second may be two cells, so it is never `sure`."""
    words = head[start:].replace(b";", b" ").replace(b'"', b" ").split(None, 1024)[:-1]
    values = [match for word in words if (match := _DECIMAL_COMMA.fullmatch(word))]
    if len(values) < max(len(words), _WRAPPED_VALUES):
        return False
    return len(values[0][1]) > 1 or not (sure or b"," in head[:start])


def _looks_like_hex(sample: bytes) -> bool:
    characters = re.sub(rb"0x|[^0-9a-z.]", b"", sample.lower())
    letters = re.findall(rb"[a-f]", characters)
    strangers = re.findall(rb"[g-z.]", characters)
    varied = len(set(letters)) >= 3 and not characters.isalpha()
    return varied and len(letters) > 0.1 * len(characters) > len(strangers)


def _skip_preamble(head: bytes, hexadecimal: bool) -> int:
    """The offset that follows the blank lines, comments and labels at the top."""
    offset, labelled = 0, False
    for line, following in pairwise([*head.split(b"\n"), b""]):
        # In a CSV of one column, this is an empty row under a title or else a missing bit.
        if line == b'""' and not is_label(following):
            break
        if line.strip(b" \t,;\"'{") and not is_comment(line):
            if hexadecimal and _HEX_LINE.fullmatch(line):
                break
            inline = _INLINE_LABEL.match(line)
            named = inline and is_label(inline[1]) and not _HEX_LINE.fullmatch(inline[1])
            if inline and named and (not is_label(line) or line[inline.end() :].strip() in (b"[", b"{")):
                return offset + inline.end()
            # Under a label, a line such as "about 1" is more likely a damaged bit than another label.
            tokens = TOKEN.findall(line)
            if not is_label(line) or (labelled and len(tokens) <= 2 and bit_value(tokens[-1]) != NOT_A_BIT):
                break
            labelled = True
        offset += len(line) + 1
    return min(offset, len(head))


def _is_wrapped(preamble: bytes, rows: list[bytes], delimiter: str, hexadecimal: bool) -> bool:
    """Whether lines of several values are one sequence, broken for width, rather than a table."""
    if rows[0].lstrip().startswith((b"[", b"{")) or preamble.endswith((b"=", b":", b"{\n")):
        return True
    width = median_low(len(split_cells(row, delimiter)) for row in rows)
    header = preamble.rstrip().rpartition(b"\n")[2].lstrip(b"#% ")
    if len(split_cells(header, delimiter)) == width:
        return False
    tokens = TOKEN.findall(rows[0])
    if len(set(map(len, tokens))) == 1 and (hexadecimal or all(map(_RUN.fullmatch, tokens))):
        return width >= 8 or (delimiter == " " and len(tokens[0]) * (4 if hexadecimal else 1) <= 64)
    return width >= _WRAPPED_VALUES and 2 * sum(bit_value(each) != NOT_A_BIT for each in tokens) > width


def _read_bits(stream: TextStream, start: int, body: list[bytes], strict: bool) -> Found:
    tokens = TOKEN.findall(stream.head, start)[:1024]
    runs = [token for token in tokens if _RUN.match(token)]
    if not runs or (strict and 2 * sum(map(len, runs)) < sum(map(len, tokens))):
        if strict:
            check_values(stream.head[start:])
        one_per_line = len(body) > 1 and median_low(len(TOKEN.findall(row)) for row in body[:1024]) == 1
        return read_values(stream, start, one_per_line=one_per_line, strict=strict)
    found = read_runs(stream, start, strict=strict)
    if strict:
        check_groups(tokens)
    return found
