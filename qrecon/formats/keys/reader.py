"""Reading a key from a file of any format."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from qrecon.formats.keys.binary import read_packed, read_qcrypto, read_unpacked
from qrecon.formats.keys.columns import KeyColumn
from qrecon.formats.keys.detection import detect_format, marked_format, raw_type
from qrecon.formats.keys.formats import (
    BIT_ORDERS,
    FORMATS,
    ORDER_DESCRIPTIONS,
    ORDERED_FORMATS,
    RECORDS_MAGIC,
    Found,
    choose,
    keep_first,
    reorder,
)
from qrecon.formats.keys.text_layout import read_text
from qrecon.formats.tables.content import Content, name_of, naming, open_content
from qrecon.formats.tables.text import TextStream, is_text
from qrecon.formats.tables.values import Values, parse_values
from qrecon_common.base.bits import Key
from qrecon_common.base.errors import InputError


@dataclass(frozen=True, kw_only=True)
class LoadedKey:
    key: Key
    description: str
    """What was found, such as "4,096 bits: text with one bit per line"."""
    warnings: tuple[str, ...]
    """Sentences for the user that start with the file's name."""


def read_key(
    source: Path | str,
    *,
    format: str | None = None,
    column: str | int | None = None,
    bit_order: str | None = None,
    bits: int | None = None,
    values: Values = None,
) -> LoadedKey:
    """Read a file, or standard input if `source` is "-". Where it is ambiguous, InputError names the option.

    `column` is a name, or a number counted from 1. `bits` keeps only that many bits from the start.
    `values` maps a table's own spellings to bits, as in "bit:H=0,bit:V=1".
    """
    format = None if format is None else choose("--format", format, FORMATS)
    bit_order = None if bit_order is None else choose("--bit-order", bit_order, BIT_ORDERS)
    wanted = KeyColumn(
        column=None if column is None else str(column).strip(),
        values=parse_values(values, ["bit"]).get("bit", {}),
    )
    if bits is not None and bits < 1:
        raise InputError(f"--bits must be at least 1, not {bits}")
    name, warnings = name_of(source), list[str]()
    with naming(name):
        found = _unpack_and_read(Path(source), format, wanted, warnings)
        if found.headless and format is None and _is_one_past_round(found):
            warnings.append(
                f"its {found.key.length:,} bits are one more than a round number; if pandas wrote it, the "
                "first line is a header and not key, so delete that line or save with header=False"
            )
        if found.format == "packed" and format is bits is None and (extra := _words_past_round(found)):
            warnings.append(
                f"its {found.key.length:,} bits are {extra} more than a round number; if it starts with a "
                "counter or a time, that is not key, so remove it"
            )
        key, form = _apply_options(found, bit_order, bits, warnings)
    return LoadedKey(
        key=key,
        description=f"{key.length:,} bits: {form}",
        warnings=tuple(f"{name}: {warning}" for warning in warnings),
    )


def _is_one_past_round(found: Found) -> bool:
    """pandas heads a lone unnamed column with 0, and several with 0, 1 and so on."""
    rest = found.key.length - 1
    if rest < 100 or (found.format == "text" and found.key.packed[0] & 0x80):
        return False
    return rest % 500 == 0 or rest % 256 == 0


def _words_past_round(found: Found) -> int | None:
    """A header of one word that looks random shows only in the length."""
    for extra in (32, 64):
        rest = found.key.length - extra
        if rest >= 1024 and (rest % 10_000 == 0 or rest.bit_count() == 1):
            return extra
    return None


def _unpack_and_read(path: Path, format: str | None, wanted: KeyColumn, warnings: list[str]) -> Found:
    content = open_content(path)
    try:
        content = content.decompressed()
    except InputError as error:
        if format != "packed":
            raise
        warnings.append(f"it was read as it is because of --format, although {error}")
    suffix = Path(path.stem if content.compression else path).suffix.lower()
    found = _convert_and_read(content, format, wanted, suffix, warnings)
    return (
        replace(found, form=f"{found.form}, compressed with {content.compression}")
        if content.compression
        else found
    )


def _convert_and_read(
    content: Content, format: str | None, wanted: KeyColumn, suffix: str, warnings: list[str]
) -> Found:
    container = content.container()
    if not container or (container == "JSON" and format):
        return _read(content, format, wanted, suffix, warnings)
    if format in ("packed", "unpacked"):
        warnings.append(f"it looks like a {container} file, but was read as bytes because of --format")
        return _read(content, format, wanted, suffix, warnings)
    try:
        plain = content.converted(wanted.request().names)
        if marked_format(plain.head()) == "npz":
            return wanted.read(plain.table(wanted.request()))
    except InputError:
        # What starts like JSON may be a lone key in braces: in hex, too long to parse, or not quite JSON.
        if container == "JSON" and not wanted.is_given:
            with suppress(InputError):
                return read_text(TextStream(content.open), None, wanted, suffix)
        raise
    found = _read(plain, format, wanted, "", warnings)
    # The user never saw the text that a sheet was converted to, so the description leaves it out.
    form = found.form.replace("comma-separated ", "").replace("text with one bit per line", "one column")
    return replace(found, form=f"{form}, from the {container} file")


def _read(content: Content, format: str | None, wanted: KeyColumn, suffix: str, warnings: list[str]) -> Found:
    head, size = content.head(), content.size()
    if not head:
        raise InputError("it is empty")
    if head.startswith(RECORDS_MAGIC):
        raise InputError(
            "it holds detector records in the .qrec form, not a sifted key; "
            "use `qrecon distill`, or `qrecon submit --records`"
        )
    if format == "packed" and len(head) >= 32 and (other := "text" if is_text(head) else marked_format(head)):
        warnings.append(f"it looks like {other}, but was read as packed bytes because of --format")
    code = raw_type(head, size)
    if code and format in ("packed", "unpacked"):
        warnings.append("it looks like a raw array with several bytes for each bit; leave out --format")
    kind = format or ("unpacked" if code else detect_format(head, size, suffix))
    if kind in ("npy", "npz"):
        return wanted.read(content.table(wanted.request(), kind))
    if kind not in ("packed", "unpacked", "qcrypto"):
        return read_text(TextStream(content.open), format, wanted, suffix)
    if wanted.values:
        raise InputError("--values is for tables and arrays, and this file is plain binary; leave it out")
    if wanted.column is not None:
        warnings.append("--column has no effect, because this file has no columns")
    with content.open() as file:
        if kind == "unpacked":
            return read_unpacked(file, code if code and not format else "u1")
        return read_packed(file) if kind == "packed" else read_qcrypto(file)


def _apply_options(
    found: Found, bit_order: str | None, bits: int | None, warnings: list[str]
) -> tuple[Key, str]:
    key, form = found.key, found.form
    if not key.length:
        raise InputError("it holds no bits")
    if found.format in ORDERED_FORMATS:
        if key.length % 8 and (bits is None or bit_order not in (None, "msb")):
            raise InputError(
                "the number of hex digits is odd, so a leading zero may have been dropped; restore it, "
                f"or give --bits {key.length} if the digits are complete and most significant first"
            )
        reorder(key.packed, bit_order or "msb")
        form += f", {ORDER_DESCRIPTIONS[bit_order or 'msb']}"
        form += "" if bit_order else " (assumed; see --bit-order)"
    elif bit_order not in (None, "msb"):
        warnings.append("--bit-order has no effect, because this file gives its bits in order")
    if bits is None or bits == key.length:
        return key, form
    if bits > key.length:
        raise InputError(f"--bits asks for {bits:,} bits, but read as {found.form} it holds {key.length:,}")
    dropped = key.length - bits
    if dropped >= 64 or found.format not in ORDERED_FORMATS:
        warnings.append(f"--bits leaves out the last {dropped:,} bits")
    elif int.from_bytes(key.packed[-9:].tobytes()) >> -key.length % 8 & (1 << dropped) - 1:
        warnings.append(f"the {dropped} bits past --bits are not zero padding; check --bits and --bit-order")
    return keep_first(key.packed, bits), f"{form}, the first of {key.length:,}"
