"""The table of parts. Refusals, `--help` and the manual's table of combinations come from it.

Nothing here imports torch, so that `--help` is quick: a row names its code, which is imported on
first use.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from torchstar.errors import InputError


@dataclass(frozen=True)
class Part:
    """One choice of a user's.

    Attributes:
        code: `module:name` of what makes the part.
        needs: the parts of other kinds that this one works with; any, for a kind that is not here.
        why: the reason for those needs, for the message that refuses the others.
    """

    summary: str
    code: str = ""
    needs: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    why: str = ""

    def make(self, *arguments: Any, **keywords: Any) -> Any:
        module, path = self.code.split(":")
        maker = import_module(f"torchstar.{module}")
        for name in path.split("."):
            maker = getattr(maker, name)
        return maker(*arguments, **keywords)


@dataclass(frozen=True)
class Objective(Part):
    costly: bool = True  # It gets one start and a looser tolerance, and sweeps do not batch it.
    frozen: bool = False  # It flatters its own surface, so it is reported on fresh draws.


@dataclass(frozen=True)
class Optimizer(Part):
    iterations: int = 2000
    tolerance: float = 1e-8
    starts: int = 5
    element_bytes: int = 1500  # its state, for each element and start


PROTOCOLS = {
    "es": Part("energy splitting", "protocols.feasible:energy_splitting"),
    "ms": Part("mode switching", "protocols.feasible:mode_switching"),
    "ts": Part("time switching", "protocols.feasible:one_slot"),
    "conventional": Part("half transmits, half reflects", "protocols.feasible:two_halves"),
    "ms_rounded": Part("mode switching by rounding", "protocols.feasible:rounded_modes"),
}
OBJECTIVES = {
    "gaussian": Objective(
        "the paper's prediction", "objectives.gaussian:gaussian_landscape", costly=False
    ),
    "cascaded": Objective("a truer prediction", "objectives.cascaded:cascaded_landscape"),
    "cascaded_corrected": Objective(
        "that, corrected for finite sizes", "objectives.cascaded:corrected_landscape"
    ),
    "sampled": Objective(
        "the mean rate of frozen draws", "objectives.sampled:sampled_landscape", frozen=True
    ),
}
OPTIMIZERS = {
    "pgam": Optimizer("projected gradient ascent", "optimizers.pgam:Pgam.of"),
    "lbfgs": Optimizer("L-BFGS", "optimizers.lbfgs:Lbfgs.of"),
    "ga": Optimizer(
        "a genetic algorithm", "optimizers.genetic:Genetic.of",
        iterations=20_000, tolerance=1e-3, starts=1, element_bytes=15_000,
    ),
    "pgam_paper": Optimizer(
        "the paper's listing", "optimizers.pgam:ListedPgam.of", iterations=200, tolerance=1e-5
    ),
}  # fmt: skip
STARTS = {
    "network": Part("a trained network's surface"),
    "spectral": Part("the users' beams, superposed"),
    "random": Part("a random surface"),
}
# Options that are on or off.
SWITCHES = {
    "coupled": Part(
        "phases a quarter turn apart",
        needs={"protocol": ("es",), "phase_bits": ("none", "2 or more")},
        why="with one phase at a time, or only half turns, there is nothing to couple",
    ),
    "certify": Part(
        "an upper bound",
        needs={"objective": ("gaussian",), "protocol": ("es", "ms", "conventional", "ms_rounded")},
        why="the bound does not cover that",
    ),
    "compiled": Part(
        "machine code",
        needs={
            "objective": ("gaussian",),
            "optimizer": ("lbfgs",),
            "protocol": ("es",),
            "coupled": ("off",),
            "phase_bits": ("none",),
        },
        why="the kernels do not cover that",
    ),
    "checkpoint": Part(
        "a network's weights", needs={"start": ("network",)}, why="only the network start reads one"
    ),
}
PARTS: dict[str, Mapping[str, Part]] = {
    "protocol": PROTOCOLS,
    "objective": OBJECTIVES,
    "optimizer": OPTIMIZERS,
    "start": STARTS,
}


def _either(names: tuple[str, ...] | list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def require_compatible(chosen: Mapping[str, str]) -> None:
    """Refuse parts that do not go together. `chosen` has a name by kind, and `on` for a switch."""
    for kind, name in chosen.items():
        switch = kind in SWITCHES and name == "on"
        part = SWITCHES[kind] if switch else PARTS.get(kind, {}).get(name)
        for other, allowed in part.needs.items() if part else ():
            if part and chosen.get(other, allowed[0]) not in allowed:
                raise InputError(
                    f"{kind}: it does not work with {other} {chosen[other]} ({part.why}); "
                    f"use {other} {_either(allowed)}"
                )


def described(kind: str) -> str:
    """The parts of one kind, for `--help`."""
    return "; ".join(f"{name}: {part.summary}" for name, part in PARTS[kind].items()) + "."
