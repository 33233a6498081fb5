"""The options of a simulated link that gives time tags, as a group for `with_groups`."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qrecon.cli.fibre_options import FibreOptions, flag_of, parse_numbers
from qrecon.cli.options import _option
from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.quantum.tags import TagLink

_PANEL = "Time tags"
_tags = functools.partial(_option, _PANEL)
_KINDS = {None: "pairs", "bbm92": "pairs", "decoy-bb84": "pulses"}
#: The options of `FibreOptions` that mean the same for time tags, and what stands in for some of the others.
_SAME = ("detector_efficiency", "splitter", "misalignment")
_TAKEN = {*map(flag_of, (*_SAME, "protocol", "receiver", "km", "loss_db_per_km", "pulse_rate"))}
_INSTEAD = {
    "--detections": "--seconds",
    "--pulses": "--seconds",
    "--dark-count-probability": "--dark-hz",
    "--pairs-per-pulse": "--pair-hz",
    "--drift": "--drift-ppm for the clock",
}
_DEFAULT_KM = 15


@dataclass(frozen=True, kw_only=True)
class TagLinkOptions:
    """None leaves a value to `TagLink`."""

    tags: Annotated[
        bool,
        typer.Option(
            "--tags",
            help="Simulate time tags: of entangled pairs over 15 km, unless --protocol or --km is given.",
            rich_help_panel=_PANEL,
        ),
    ] = False
    seconds: Annotated[float | None, _tags("S", "The recording's length; 3 by default.", "--seconds")] = None
    pair_hz: Annotated[float | None, _tags("HZ", "Pairs emitted a second; 5e5 by default.")] = None
    jitter_seconds: Annotated[float | None, _tags("S", "Each detector's, rms; 100e-12 by default.")] = None
    dead_seconds: Annotated[float | None, _tags("S", "Each detector's dead time; 25e-9 by default.")] = None
    dark_hz: Annotated[float | None, _tags("HZ", "Each detector's dark counts; 200 by default.")] = None
    window_seconds: Annotated[float | None, _tags("S", "The length of a round; 1e-9 by default.")] = None
    offset_seconds: Annotated[float | None, _tags("S", "Bob's clock less Alice's; 0.123 by default.")] = None
    drift_ppm: Annotated[float | None, _tags("PPM", "How much faster his runs; 40 by default.")] = None
    wander_ppm: Annotated[
        float | None, _tags("PPM", "The drift's random walk, rms in a second; 0.001 by default.")
    ] = None
    fades: Annotated[
        str | None, _tags("FROM,TO,...", "Bob's light fades by 60 dB between these times, in seconds.")
    ] = None
    fade_hz: Annotated[float | None, _tags("HZ", "It also fades at random, so often a second.")] = None
    fade_seconds: Annotated[float | None, _tags("S", "The length of a random fade; 1 by default.")] = None
    beacon_hz: Annotated[float | None, _tags("HZ", "A beacon flashes on the detectors at this rate.")] = None

    def link(self, fibre: FibreOptions, seed: int | None) -> "TagLink | None":
        """None without --tags."""
        own = {name: value for name, value in vars(self).items() if value is not None and name != "tags"}
        if not self.tags:
            if own:
                raise InputError(f"{flag_of(next(iter(own)))} is for time tags; add --tags")
            return None
        from qrecon.quantum import Fibre
        from qrecon.quantum.tags import TagLink

        self._check(fibre)
        if self.fades is not None:
            times = parse_numbers("--fades", self.fades, 0, 1e6)
            if len(times) % 2 or sorted(set(times)) != times:
                raise InputError("--fades takes each fade's start and end in rising order, such as 1,1.5,4,6")
            own["fades"] = tuple((at, end - at) for at, end in zip(times[::2], times[1::2], strict=True))
        length: dict[str, Any] = {"km": _DEFAULT_KM, **fibre._given("km", "loss_db_per_km")}
        shared = {**fibre._given(*_SAME), "pulse_hz": fibre.pulse_rate, "seed": seed}
        own |= {name: value for name, value in shared.items() if value is not None}
        return TagLink(kind=_KINDS[fibre.protocol], loss_db=Fibre(**length).loss_db, **own)

    def _check(self, fibre: FibreOptions) -> None:
        for flag in fibre.given:
            if flag not in _TAKEN:
                remedy = f"use {_INSTEAD[flag]}" if flag in _INSTEAD else "leave out one of the two"
                raise InputError(f"{flag} is not simulated with --tags; {remedy}")
        if fibre.protocol not in _KINDS:
            raise InputError(f"--tags simulates bbm92 or decoy-bb84, not {fibre.protocol}")
        if fibre.receiver not in (None, "passive"):
            raise InputError("--tags simulates passive receivers only; leave out --receiver")
        if fibre.protocol == "decoy-bb84" and self.pair_hz is not None:
            raise InputError("--pair-hz is for entangled pairs; under decoy-bb84 use --pulse-rate")
        if fibre.protocol == "decoy-bb84" and self.beacon_hz is not None:
            raise InputError("--beacon-hz is for entangled pairs; a transmitter's pulses are their own clock")
        if fibre.protocol != "decoy-bb84" and fibre.pulse_rate is not None:
            raise InputError("the source of pairs is continuous; use --pair-hz, or add --protocol decoy-bb84")
        if self.fade_seconds is not None and self.fade_hz is None:
            raise InputError("--fade-seconds is the length of random fades; add --fade-hz, or use --fades")


def describe(link: "TagLink") -> str:
    light = "entangled pairs" if link.kind == "pairs" else "decoy-state pulses"
    return (
        f"Simulated {link.seconds:g} s of {light} over {link.loss_db:g} dB. Bob's clock is off by "
        f"{link.offset_seconds:.9f} s, and drifts by {link.drift_ppm:g} ppm."
    )
