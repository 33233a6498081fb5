"""The simulated quantum link's options, as groups for `with_groups`."""

import functools
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from qrecon.cli.options import _option
from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.quantum import Block, Fibre
    from qrecon_common.security.source import Source

_link = functools.partial(_option, "Quantum link")


@dataclass(frozen=True, kw_only=True)
class DeviceOptions:
    """What stays the same at any distance. None leaves a value to `Fibre` or `default_source`."""

    protocol: Annotated[str | None, _link("NAME", "decoy-bb84 (the default), bb84 or bbm92.")] = None
    decoys: Annotated[int | None, _link("N", "The number of decoy intensities: 1, or 2 by default.")] = None
    loss_db_per_km: Annotated[float | None, _link("DB", "The fibre's loss; 0.2 by default.")] = None
    detector_efficiency: Annotated[
        float | None, _link("SHARE", "With the receiver's own losses; 0.25 by default.")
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
        chosen = self._given("protocol", "decoys")
        if source_file is None:
            if self.decoys is not None and self.protocol not in (None, "decoy-bb84"):
                raise InputError(f"--decoys is for decoy-bb84, not {self.protocol}")
            fibre = Fibre(**physical)
            return fibre, default_source(fibre, **chosen)
        if chosen:
            raise InputError(f"{source_file} already names the protocol and its decoys; drop --{min(chosen)}")
        source = read_source(source_file)
        if source.dark_count_probability is not None:
            physical.setdefault("dark_count_probability", source.dark_count_probability)
        return Fibre(**physical), source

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
        str | None, _link("ATTACK", "Attack by intercept-resend (if none is named) or photon-splitting.")
    ] = None
    attacked_share: Annotated[
        float | None, _link("SHARE", "The share of pulses that she attacks; 1 by default.")
    ] = None

    @property
    def given(self) -> list[str]:
        """The flags of this group that were on the command line."""
        return [f"--{name.replace('_', '-')}" for name in self._given(*(each.name for each in fields(self)))]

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
        if self.pulses is None:
            pulses = pulses_for(fibre, source, 1e6 if self.detections is None else self.detections)
        elif self.pulses.is_integer():
            pulses = int(self.pulses)
        else:
            raise InputError(f"--pulses is a whole number, not {self.pulses:g}")
        return fibre, simulate_block(fibre, source, pulses=pulses, seed=seed, every_pulse=every_pulse)
