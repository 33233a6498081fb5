"""The options that several commands share, as groups that a command takes as one parameter."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from qrecon.cli.output import note, warn
from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.formats.keys import LoadedKey
    from qrecon.formats.records import RecordFile
    from qrecon.formats.tags import TagFile, Tagger
    from qrecon_common.config.settings import Config
    from qrecon_common.security.source import Source

NodeDir = Annotated[Path, typer.Argument(metavar="NODE_DIR", help="The node's folder, such as link/alice.")]
KeyId = Annotated[str, typer.Option("--id", metavar="ID", help="The key's name, the same on both sides.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]


def _option(panel: str, metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


_file = functools.partial(_option, "Key files")
_records = functools.partial(_option, "Detector records")
_code = functools.partial(_option, "Reconciliation")
_amplify = functools.partial(_option, "Privacy amplification")
AsRecords = Annotated[
    bool,
    typer.Option("--records", help="Detector records, not sifted keys.", rich_help_panel="Detector records"),
]
AsTags = Annotated[
    Path | None, _option("Time tags", "FILE", "Time tags, to be read and paired as this tagger.toml says.")
]
BobTags = Annotated[Path | None, _option("Time tags", "FILE", "The tagger.toml for Bob's file alone.")]
#: Keys and records share this option, so a command that takes both groups shows it once.
Values = Annotated[
    str | None,
    typer.Option(
        metavar="ROLE:VALUE=MEANING,...",
        help="The file's own spellings, such as basis:RL=1,bit:2=1.",
        show_default=False,
    ),
]
BobValues = Annotated[
    str | None,
    typer.Option(metavar="ROLE:VALUE=MEANING,...", help="For Bob's file alone.", show_default=False),
]
Loaded = TypeVar("Loaded", "LoadedKey", "RecordFile", "TagFile")


def _described(path: Path | str, loaded: Loaded) -> Loaded:
    note(f"Read {'standard input' if str(path) == '-' else path}: {loaded.description}")
    for warning in loaded.warnings:
        warn(warning)
    return loaded


def open_tags(path: Path, tagger: "Tagger") -> "TagFile":
    """Open a file of time tags, and say what was found."""
    from qrecon.formats.tags import read_tags

    return _described(path, read_tags(path, tagger))


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    format: Annotated[
        str | None, _file("FORM", "The form, if it is not detected: text, packed, hex, csv and more.")
    ] = None
    column: Annotated[str | None, _file("NAME|N", "The column of a table that holds the bits.")] = None
    bit_order: Annotated[str | None, _file("ORDER", "msb (the default) or lsb first in each byte.")] = None
    bits: Annotated[int | None, _file("N", "Take only the first N bits.")] = None
    values: Values = None

    def load(self, source: Path | str) -> "LoadedKey":
        from qrecon.formats.keys import read_key
        from qrecon.formats.tags.sides import expecting_no_tags

        with expecting_no_tags(source, form_stated=bool(self.format)):
            return read_key(
                source,
                format=self.format,
                column=self.column,
                bit_order=self.bit_order,
                bits=self.bits,
                values=self.values,
            )

    def read(self, source: Path | str) -> "LoadedKey":
        """Load a key, and say what was found."""
        return _described(source, self.load(source))


@dataclass(frozen=True, kw_only=True)
class BobFileOptions:
    bob_format: Annotated[str | None, _file("FORM", "For Bob's file alone.")] = None
    bob_column: Annotated[str | None, _file("NAME|N", "For Bob's file alone.")] = None
    bob_bit_order: Annotated[str | None, _file("ORDER", "For Bob's file alone.")] = None
    bob_values: BobValues = None

    def over(self, shared: FileOptions) -> FileOptions:
        # An empty --bob-values says that Alice's map does not apply to him.
        given = {
            name: value
            for name, value in asdict(self).items()
            if value or (value == "" and name == "bob_values")
        }
        return replace(shared, **{name.removeprefix("bob_"): value for name, value in given.items()})


@dataclass(frozen=True, kw_only=True)
class RecordOptions:
    source: Annotated[
        Path | None, _records("FILE", "The source.toml. Without one, nothing is called secret.")
    ] = None
    columns: Annotated[
        str | None, _records("ROLE=NAME,...", "Other names, such as bit=tx_state,basis=tx_basis.")
    ] = None
    values: Values = None

    def check_use(self, records: bool, files: FileOptions) -> None:
        if not records and (self.source or self.columns is not None):
            raise InputError(
                "--source and --columns describe detector records; add --records"
                + ", or --tags" * bool(self.source)
            )
        if records and (files.column or files.bit_order or files.bits):
            raise InputError("--column, --bit-order and --bits are for sifted keys; records take --columns")

    def tagger(self, tags: Path, records: bool, files: FileOptions, config: "Config") -> "Tagger":
        """The tagger of `--tags`, once the other options and the node's role are known to fit time tags."""
        from qrecon.formats.tags import read_tagger

        if records:
            raise InputError("--records and --tags name different kinds of file; give one of them")
        given = {**asdict(files), "columns": self.columns}
        if flags := [f"--{name.replace('_', '-')}" for name, value in given.items() if value is not None]:
            raise InputError(
                f"{flags[0]} is not for time tags; state their format and columns in {tags}, if they need it"
            )
        if (source := self.claimed(config)) and source.model.sends(config.role):
            raise InputError(
                f"under {source.protocol} Alice gives her records, with a row for each pulse; use --records "
                "here, and --tags at Bob's"
            )
        return read_tagger(tags)

    def claimed(self, config: "Config | None" = None) -> "Source | None":
        from qrecon.formats.records.sources import as_source

        return as_source(self.source) or (config.source if config else None)

    def load(self, path: Path, source: "Source | None", form: str | None = None) -> "RecordFile":
        from qrecon.formats.records import read_records
        from qrecon.formats.tags.sides import expecting_no_tags

        with expecting_no_tags(path, form_stated=bool(form)):
            return read_records(
                path,
                columns=self.columns,
                values=self.values,
                format=form,
                intensities=source.intensities if source else (),
            )

    def read(self, path: Path, source: "Source | None", form: str | None = None) -> "RecordFile":
        """Open a file of records, and say what was found."""
        return _described(path, self.load(path, source, form))


@dataclass(frozen=True, kw_only=True)
class KeyOptions:
    qber_hint: Annotated[float | None, _code("Q", "The expected error rate, such as 0.02. Optional.")] = None
    profile: Annotated[
        str | None,
        _code("NAME", "auto, or from least leakage to most speed: lean, efficient, balanced, fast."),
    ] = None
    scheme: Annotated[str | None, _code("NAME", "nested (rate-adaptive, the default) or paper.")] = None
    matrices: Annotated[int | None, _code("U", "How many matrices --scheme paper uses; 3 by default.")] = None
    schedule: Annotated[
        str | None, _code("NAME", "flooding, shuffled or layered, for --scheme paper and --matrix-set.")
    ] = None
    matrix_set: Annotated[
        str | None,
        _code(
            "ID|FILE", "Your own matrices: an imported set's ID, or a file for demo, reconcile and distill."
        ),
    ] = None
    min_entropy: Annotated[
        float | None, _amplify("BITS", "Amplify, given this bound on the sifted key's smooth min-entropy.")
    ] = None
    model: Annotated[str | None, _amplify("NAME", "Amplify, with the bound from a model: bb84-finite.")] = (
        None
    )
    sample_bits: Annotated[
        int | None, _amplify("N", "The size of the model's parameter-estimation sample.")
    ] = None
    sample_qber: Annotated[float | None, _amplify("Q", "That sample's error rate.")] = None
    epsilon: Annotated[float | None, _amplify("E", "The secrecy parameter; 1e-10 by default.")] = None
    test_key: Annotated[
        bool,
        typer.Option(
            "--test-key",
            help="The bits are known or simulated: never refill the pool from them, or deliver them.",
            rich_help_panel="Privacy amplification",
        ),
    ] = False

    def for_client(self) -> dict[str, Any]:
        """The checked keyword arguments of Client.submit."""
        from qrecon_common.config.options import Options
        from qrecon_common.security.amplification import Amplification

        names = ("model", "sample_bits", "sample_qber", "epsilon")
        terms = {"min_entropy_bits": self.min_entropy, **{name: getattr(self, name) for name in names}}
        given: dict[str, Any] = {name: value for name, value in terms.items() if value is not None}
        arguments: dict[str, Any] = {each.name: getattr(self, each.name, None) for each in fields(Options)}
        del arguments["retry_of"], arguments["records"], arguments["source"], arguments["timing"]
        arguments["amplification"] = Amplification(**given) if given else None
        Options(**arguments)
        return arguments


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """Options for throwaway nodes, which a link made by `qrecon init` sets in its config instead."""

    leak_budget: Annotated[
        float, _code("SHARE", "The most syndrome bits that Alice discloses per key bit; 0.8 by default.")
    ] = 0.8
    qber_threshold: Annotated[float, _code("Q", "Abandon frames above this error rate; 0.11 by default.")] = (
        0.11
    )

    def settings(self) -> dict[str, dict[str, object]]:
        for flag, value, most in (
            ("--leak-budget", self.leak_budget, 1),
            ("--qber-threshold", self.qber_threshold, 0.5),
        ):
            if not 0 < value <= most:
                raise InputError(f"{flag} is a fraction above 0 and at most {most}, not {value:g}")
        return {"reconcile": {"leak_budget": self.leak_budget, "qber_threshold": self.qber_threshold}}


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as options, and hand the command the dataclass."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {
        each.name: each.annotation for each in parameters if is_dataclass(each.annotation)
    }
    spread = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters if each.name not in groups]
    for group in groups.values():
        shown = {each.name for each in spread}
        spread += [each for each in inspect.signature(group).parameters.values() if each.name not in shown]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        built = {
            name: group(**{each.name: values[each.name] for each in fields(group)})
            for name, group in groups.items()
        }
        command(**{each.name: values[each.name] for each in parameters if each.name not in groups}, **built)

    run.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in spread}
    return run
