"""The table of parts. Refusals, `--help` and the manual's table of combinations come from it.

Nothing here imports torch, so that `--help` is quick: a row names its code, which is imported on
first use.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from operator import attrgetter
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

    def maker(self) -> Any:
        module, path = self.code.split(":")
        return attrgetter(path)(import_module(f"torchstar.{module}"))

    def make(self, *arguments: Any) -> Any:
        return self.maker()(*arguments)


@dataclass(frozen=True)
class Objective(Part):
    starts: int = 1
    tolerance: float = 1e-5  # at least; an optimiser may have a looser one
    drawn: bool = False  # It flatters a surface on its own draws, so it is reported on fresh ones.
    stochastic: bool = False  # Its draws are new at every step.


@dataclass(frozen=True)
class Optimizer(Part):
    iterations: int = 2000
    tolerance: float = 1e-8
    starts: int = 8  # at most, unless the user asks for more
    crawls: bool = False  # Under a tight tolerance it needs a referee to say when to stop.
    element_bytes: int = 1500  # its state, for each element and start


PROTOCOLS = {
    "es": Part("energy splitting", "protocols.feasible:energy_splitting"),
    "ms": Part("mode switching", "protocols.modes:mode_switching"),
    "ts": Part("time switching", "protocols.modes:one_slot"),
    "conventional": Part("half transmits, half reflects", "protocols.modes:two_halves"),
    "ms_rounded": Part("mode switching by rounding", "protocols.modes:rounded_modes"),
}
SOURCES = {
    "rayleigh": Part("Rayleigh fading without direct links"),
    "rician": Part("a line of sight or a direct link"),
    "links": Part("a link set"),
}
_EQUIVALENT: dict[str, Any] = {
    "needs": {"source": ("rayleigh",), "utility": ("max_min",), "precoder": ("optimal",)},
    "why": "it was not derived for that",
}
OBJECTIVES = {
    "gaussian": Objective(
        "the paper's prediction",
        "objectives.gaussian:gaussian_landscape",
        starts=5,
        tolerance=0,
        **_EQUIVALENT,
    ),
    "cascaded": Objective(
        "a truer prediction", "objectives.cascaded:cascaded_landscape", **_EQUIVALENT
    ),
    "cascaded_corrected": Objective(
        "that, corrected for finite sizes", "objectives.cascaded:corrected_landscape", **_EQUIVALENT
    ),
    "sampled": Objective(
        "the mean rate of frozen draws", "objectives.sampled:sampled_landscape", drawn=True
    ),
    "delivered": Objective(
        "the mean rate of ever fresh draws",
        "objectives.delivered:Delivered.of",
        needs={"optimizer": ("pgam",)},
        why="its draws change at every step",
        drawn=True,
        stochastic=True,
        starts=8,
        tolerance=0.015,
    ),
}
UTILITIES = {
    "max_min": Part("the worst user's rate", "precoders.maxmin:MaxMin"),
    "sum_rate": Part("the sum of rates, weighted by priority", "precoders.sumrate:SumRate"),
}
PRECODERS = {
    "optimal": Part("the best linear one", "precoders.directions:Optimal.of"),
    "rzf": Part("regularised zero forcing", "precoders.directions:Fixed.rzf"),
    "zf": Part(
        "zero forcing",
        "precoders.directions:Fixed.zf",
        needs={"users": ("up to the number of antennas",)},
        why="it needs a dimension for each",
    ),
    "mrt": Part("maximum ratio", "precoders.directions:Fixed.mrt"),
    # It is a utility with parameters, `objectives/mmse.py`, so only solve and evaluate have it.
    "mmse": Part(
        "MMSE, with powers fixed from statistics",
        needs={"instantaneous": ("off",)},
        why="it has no statistics there",
    ),
}
OPTIMIZERS = {
    "pgam": Optimizer("projected gradient ascent", "optimizers.pgam:Pgam.of", crawls=True),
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
    "states": Part(
        "a table of an element's states",
        needs={
            "protocol": ("es", "ts"),
            "phase_bits": ("none",),
            "coupled": ("off",),
            "certify": ("off",),
            "compiled": ("off",),
        },
        why="the table says all that an element can do, and that option is for ideal ones",
    ),
    "certify": Part(
        "an upper bound",
        needs={
            "source": ("rayleigh",),
            "objective": ("gaussian",),
            "protocol": ("es", "ms", "conventional", "ms_rounded"),
        },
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
    "holdout": Part(
        "snapshots kept from the design",
        needs={"source": ("links",), "instantaneous": ("off",)},
        why="nothing is held out there",
    ),
    "instantaneous": Part(
        "a design for each snapshot",
        needs={"objective": ("delivered", "sampled")},
        why="it designs for known channels, which need no prediction",
    ),
    "pilot_dbm": Part(
        "channels known only from pilots",
        needs={"objective": ("delivered", "sampled"), "instantaneous": ("off",)},
        why="that does not model pilots",
    ),
    "own utility": Part(
        "a metric of the user's",
        needs={
            "protocol": ("es", "ms", "conventional", "ms_rounded"),
            "objective": ("delivered",),
            "optimizer": ("pgam",),
            "precoder": ("auto",),
            "target_rate": ("off",),
            "outage": ("off",),
        },
        why="it is climbed on fresh draws, and its beams and rates are its own",
    ),
    "target_rate": Part(
        "the least power for a rate",
        needs={"certify": ("off",)},
        why="the bound is for a given power",
    ),
}
PARTS: dict[str, Mapping[str, Part]] = {
    "protocol": PROTOCOLS,
    "objective": OBJECTIVES,
    "optimizer": OPTIMIZERS,
    "start": STARTS,
    "utility": UTILITIES,
    "precoder": PRECODERS,
}


def _either(names: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def load_name(antennas: int, users: int) -> str:
    """What the rows call so many users."""
    return (
        "up to the number of antennas"
        if users <= antennas
        else f"({users}) beyond the antennas ({antennas})"
    )


def _conflict(part: Part, chosen: Mapping[str, str]) -> str | None:
    """The first kind whose choice `part` does not work with."""
    return next(
        (k for k, names in part.needs.items() if chosen.get(k, names[0]) not in names), None
    )


def _spoken(kind: str, names: Sequence[str]) -> str:
    if kind == "source":
        return _either([SOURCES[name].summary for name in names])
    return f"{kind} {_either(names)}"


def require_compatible(chosen: Mapping[str, str]) -> None:
    """Refuse parts that do not go together. `chosen` has a name by kind, and `on` for a switch."""
    # Switches come first: they are the narrower wish, so theirs is the more useful refusal.
    for kind, name in sorted(chosen.items(), key=lambda item: item[0] not in SWITCHES):
        rows = PARTS.get(kind, {"on": SWITCHES[kind]} if kind in SWITCHES else {})
        if name not in rows or (other := _conflict(rows[name], chosen)) is None:
            continue
        rivals = [each for each, row in rows.items() if _conflict(row, chosen) is None]
        instead = _spoken(kind, rivals) if rivals else f"leave {kind} out"
        needed = _spoken(other, rows[name].needs[other])
        raise InputError(
            f"{kind}: {'it' if kind in SWITCHES else name} does not work with "
            f"{_spoken(other, [chosen[other]])} ({rows[name].why}); "
            + (f"use {instead}, or else {needed}" if rivals else f"use {needed}, or {instead}")
        )


def described(kind: str) -> str:
    """The parts of one kind, for `--help`."""
    return "; ".join(f"{name}: {part.summary}" for name, part in PARTS[kind].items()) + "."


def combinations() -> str:
    """The manual's table of what each part needs, in Markdown."""
    named = {
        f"{kind} `{name}`": part for kind, rows in PARTS.items() for name, part in rows.items()
    }
    named |= {f"`{name}`": part for name, part in SWITCHES.items()}
    rows = (
        f"| {name} | {'; '.join(_spoken(kind, names) for kind, names in part.needs.items())} |"
        for name, part in named.items()
        if part.needs
    )
    return "\n".join(["| part | needs |", "|---|---|", *rows])
