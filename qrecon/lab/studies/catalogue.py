"""The experiments by name, and how many keys each takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

from qrecon_common.base.errors import InputError

if TYPE_CHECKING:
    from qrecon.lab.studies.bench import Bench
    from qrecon.lab.studies.results import Result


@dataclass(frozen=True, kw_only=True)
class Experiment:
    name: str
    subject: str
    #: What the paper reports.
    claim: str
    #: The module of this package that has a function of the experiment's name.
    module: str
    #: Keys at each point, by default and with --full.
    frames: int
    full_frames: int

    def run(self, bench: "Bench") -> "Result":
        return getattr(import_module(f"{__package__}.{self.module}"), self.name.replace("-", "_"))(bench)


EXPERIMENTS = (
    Experiment(
        name="estimation",
        subject="Accuracy of three estimates of the error rate",
        claim="the multi-syndrome estimate is the most accurate",
        module="accuracy",
        frames=2000,
        full_frames=2000,
    ),
    Experiment(
        name="iterations",
        subject="Iterations against error rate, 1 and 5 matrices",
        claim="cut by 43-46% (MBP), 48-53% (MSBP), 38-40% (MLBP)",
        module="convergence",
        frames=100,
        full_frames=100,
    ),
    Experiment(
        name="matrices",
        subject="Iterations against the number of matrices",
        claim="iterations fall with the number of matrices",
        module="convergence",
        frames=100,
        full_frames=100,
    ),
    Experiment(
        name="waves",
        subject="Compact against separated waves",
        claim="separated waves are faster",
        module="convergence",
        frames=100,
        full_frames=100,
    ),
    Experiment(
        name="success",
        subject="Success at an error rate of 0.0275",
        claim="48.83% with one matrix, 96.33% with five",
        module="reliability",
        frames=200,
        full_frames=1000,
    ),
    Experiment(
        name="corrections",
        subject="Net corrected bits in each iteration",
        claim="MBP corrects more, earlier",
        module="reliability",
        frames=100,
        full_frames=100,
    ),
    Experiment(
        name="ber",
        subject="Bit error rate after 5 iterations",
        claim="at 0.0202, SBP 3.08e-3 and MSBP 4.5e-6",
        module="reliability",
        frames=200,
        full_frames=1000,
    ),
    Experiment(
        name="cycle",
        subject="An 8-bit example with a 4-cycle",
        claim="one matrix never converges, three do",
        module="four_cycle",
        frames=1,
        full_frames=1,
    ),
    Experiment(
        name="leakage",
        subject="Rank of the stack, and an eavesdropper",
        claim="any number of matrices leaks 2,000 bits",
        module="disclosure",
        frames=20,
        full_frames=100,
    ),
    Experiment(
        name="equal-leakage",
        subject="The paper's sets against others that leak as much",
        claim="no such experiment",
        module="disclosure",
        frames=20,
        full_frames=100,
    ),
)


def choose(names: Sequence[str]) -> list[Experiment]:
    """The named experiments, each once; all of them if none is named."""
    known = {experiment.name: experiment for experiment in EXPERIMENTS}
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"there is no experiment {unknown[0]!r}; choose from {', '.join(known)}")
    return [known[name] for name in dict.fromkeys(names or known)]
