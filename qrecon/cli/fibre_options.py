"""The simulated quantum link's options, as groups for `with_groups`."""

import functools
import math
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from qrecon.cli.options import _option
from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.quantum import Block, Fibre
    from qrecon_common.security.source import Source

_link = functools.partial(_option, "Quantum link")


def parse_numbers(flag: str, text: str, least: float, most: float) -> list[float]:
    try:
        numbers = [float(each) for each in text.split(",")]
    except ValueError:
        numbers = [math.nan]
    if not all(least <= each <= most for each in numbers):
        raise InputError(
            f"{flag} takes numbers from {least:,.0f} to {most:,.0f} with commas between, not {text!r}"
        )
    return numbers


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@dataclass(frozen=True, kw_only=True)
class DeviceOptions:
    """What stays the same at any distance. None leaves a value to `Fibre` or `default_source`."""

    protocol: Annotated[str | None, _link("NAME", "decoy-bb84 (the default), bb84 or bbm92.")] = None
    decoys: Annotated[int | None, _link("N", "The number of decoy intensities: 1, or 2 by default.")] = None
    intensity_tolerance: Annotated[
        float | None, _link("SHARE", "How well each intensity is known; 0 by default.")
    ] = None
    receiver: Annotated[
        str | None, _link("KIND", "active (the default), or passive: a beam splitter and four detectors.")
    ] = None
    splitter: Annotated[
        float | None, _link("SHARE", "The key basis's share of the light; 0.5, or as `plan` chooses.")
    ] = None
    loss_db_per_km: Annotated[float | None, _link("DB", "The fibre's loss; 0.2 by default.")] = None
    detector_efficiency: Annotated[
        float | None, _link("SHARE", "With the receiver's own losses; 0.25 by default.")
    ] = None
    detector_efficiencies: Annotated[
        str | None, _link("A,B,C,D", "Or one each for bits 0 and 1 in basis 0, then in basis 1.")
    ] = None
    dark_count_probability: Annotated[
        float | None, _link("P", "For one detector in one round; 6e-7 by default.")
    ] = None
    misalignment: Annotated[float | None, _link("Q", "The optical error rate; 0.01 by default.")] = None
    pulse_rate: Annotated[float | None, _link("HZ", "Pulses a second; 1e8 by default.")] = None

    def link(self, source_file: Path | None = None) -> tuple["Fibre", "Source"]:
        """The fibre, and the source: the one in the file, or else the default."""
        from qrecon.quantum import Fibre, default_source
        from qrecon_common.security.source import read_source

        physical = self._given(*(each.name for each in fields(Fibre)))
        if (text := self.detector_efficiencies) is not None:
            if self.detector_efficiency is not None:
                raise InputError(
                    "--detector-efficiency and --detector-efficiencies both set the detectors; give one "
                    "of them"
                )
            physical["detector_efficiencies"] = tuple(parse_numbers("--detector-efficiencies", text, 0, 1))
        chosen, stated = (
            self._given("protocol", "decoys"),
            self._given("receiver", "splitter", "intensity_tolerance"),
        )
        if source_file is None:
            for name in self._given("decoys", "intensity_tolerance"):
                if self.protocol not in (None, "decoy-bb84"):
                    raise InputError(f"{flag_of(name)} is for decoy-bb84, not {self.protocol}")
            if self.splitter is not None and self.receiver != "passive":
                raise InputError("--splitter is for a passive receiver; add --receiver passive")
            fibre = Fibre(**physical)
            source = default_source(fibre, **chosen, **stated)
        elif chosen:
            raise InputError(f"{source_file} already names the protocol and its decoys; drop --{min(chosen)}")
        else:
            source = read_source(source_file)
            own = {
                name: getattr(source.model, name, None)
                for name in ("dark_count_probability", "key_basis_probability")
            }
            fibre = Fibre(**{name: value for name, value in own.items() if value is not None} | physical)
            if own["key_basis_probability"]:
                stated |= self._given("key_basis_probability")
            _check_true(source_file, source, fibre, stated)
        if source.model.passive and not source.prepared and "key_basis_probability" in physical:
            raise InputError(
                "under bbm92, passive receivers choose both sides' bases; set the splitter, not "
                "--key-basis-probability"
            )
        return fibre, source

    def _given(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}


@dataclass(frozen=True, kw_only=True)
class FibreOptions(DeviceOptions):
    """One block over one fibre."""

    km: Annotated[float | None, _link("KM", "The fibre's length.", "--km")] = None
    detections: Annotated[
        float | None, _link("N", "Send enough pulses for about this many; 1e6 by default.")
    ] = None
    pulses: Annotated[float | None, _link("N", "Or send exactly this many pulses.")] = None
    key_basis_probability: Annotated[
        float | None, _link("P", "How often each side chooses the key basis; 0.8 by default.")
    ] = None
    pairs_per_pulse: Annotated[float | None, _link("MEAN", "For bbm92; 0.02 by default.")] = None
    drift: Annotated[float | None, _link("Q", "The misalignment rises by this much and falls back.")] = None
    drift_period: Annotated[float | None, _link("SECONDS", "The period of --drift; 60 by default.")] = None
    eavesdropper: Annotated[
        str | None,
        _link(
            "ATTACK", "Attack by intercept-resend (if none is named), photon-splitting or bright-resending."
        ),
    ] = None
    attacked_share: Annotated[
        float | None, _link("SHARE", "The share of pulses that she attacks; 1 by default.")
    ] = None

    @property
    def given(self) -> list[str]:
        """The flags of this group that were on the command line."""
        return [flag_of(name) for name in self._given(*(each.name for each in fields(self)))]

    def simulate(
        self, *, source_file: Path | None = None, seed: int | None = None, every_pulse: bool = False
    ) -> tuple["Fibre", "Block"]:
        """Simulate a block, and return it with its fibre. Distil it with the block's own `source`."""
        from qrecon.quantum import pulses_for, simulate_block

        if self.pulses is not None and self.detections is not None:
            raise InputError("--pulses and --detections both set the block's length; give one of them")
        if self.attacked_share is not None and self.eavesdropper is None:
            raise InputError("--attacked-share needs an --eavesdropper")
        fibre, source = self.link(source_file)
        if (
            source_file
            and source.model.passive
            and source.pulses
            and self.pulses is None
            and self.detections is None
        ):
            pulses = source.pulses
        elif self.pulses is None:
            pulses = pulses_for(fibre, source, 1e6 if self.detections is None else self.detections)
        elif self.pulses.is_integer():
            pulses = int(self.pulses)
        else:
            raise InputError(f"--pulses is a whole number, not {self.pulses:g}")
        return fibre, simulate_block(fibre, source, pulses=pulses, seed=seed, every_pulse=every_pulse)


def _check_true(path: Path, source: "Source", fibre: "Fibre", flags: dict[str, Any]) -> None:
    """Refuse flags that would make the source in `path` false of the simulated link."""
    for name, value in flags.items():
        if (own := getattr(source.model, name, None)) not in (value, (value, value)):
            has = f"no {name}" if own is None else f"{name} = {own!r}"
            raise InputError(
                f"{flag_of(name)} {value} contradicts {path}, which has {has}; drop the flag, or change "
                f"the file"
            )
    if fibre.detector_mismatch > source.detector_mismatch:
        raise InputError(
            f"--detector-efficiencies contradicts {path}: they need a detector_mismatch of "
            f"{fibre.detector_mismatch:.9g} or more, and it has {source.detector_mismatch:g}"
        )
    if fibre.detector_mismatch and source.detectors_swapped:
        raise InputError(
            f"{path} has detectors_swapped, which is not simulated; drop --detector-efficiencies"
        )
    if source.model.passive and fibre.dark_count_probability > (limit := source.dark_count_probability or 0):
        raise InputError(f"--dark-count-probability contradicts {path}, which allows {limit:g} at most")
