"""The table of parts. Refusals, `--help` and the manual's table of combinations come from it.

Nothing here imports torch, so that `--help` is quick: a row names its code, which is imported on
first use.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from operator import attrgetter
from typing import Any

from torchstar.errors import InputError

Need = tuple[str, ...] | Callable[[Any], bool]
"""The values that a switch or a fact about the source must have, or a test of another part's row.

A row never lists other parts by name, so that a new part is taken or refused for what it can do.
"""


def imported(code: str) -> Any:
    """What `module:name` is in torchstar."""
    module, path = code.split(":")
    return attrgetter(path)(import_module(f"torchstar.{module}"))


@dataclass(frozen=True)
class Part:
    """One choice of a user's.

    Attributes:
        code: `module:name` of what makes the part.
        needs: what this part asks of other kinds. It works with any value of a kind not here.
        why: the reason for those needs, for the message that refuses the others.
    """

    summary: str
    code: str = ""
    needs: Mapping[str, Need] = field(default_factory=dict)
    why: str = ""

    def maker(self) -> Any:
        return imported(self.code)

    def make(self, *arguments: Any) -> Any:
        return self.maker()(*arguments)


@dataclass(frozen=True)
class ProtocolPart(Part):
    """`code` makes its feasible set, as `FeasibleSet.of` does: that of one slot, if it has several.

    Attributes:
        lossless: whether every element gives out all the energy that it receives.
        quantises: whether its set keeps to `phase_bits`, as every `Lossless` set does.
        couples: whether its set keeps to `coupled`.
        any_element: whether it allows all that an element can do, so that a table of states may
            take the place of its set.
        shared_split: whether all elements have one split of their energy.
        slotted: whether each side's users are served in a time slot of their own.
        interpolates: whether a smaller surface's design, enlarged, is a start for it.
        connects: whether its elements may be connected in groups.
        transmits: whether anything can pass through the surface.
    """

    lossless: bool = False
    quantises: bool = False
    couples: bool = False
    any_element: bool = False
    shared_split: bool = False
    slotted: bool = False
    interpolates: bool = False
    connects: bool = False
    transmits: bool = True


@dataclass(frozen=True)
class UtilityPart(Part):
    predicted: bool = False  # The deterministic equivalents were derived for it.


@dataclass(frozen=True)
class ObjectivePart(Part):
    cited: str = ""  # its name in a result's `algorithm`
    starts: int = 1
    tolerance: float = 1e-5  # at least; an optimiser may have a looser one
    drawn: bool = False  # It is biased on its own draws, so the result is scored on fresh ones.
    stochastic: bool = False  # Its draws are new at every step.
    autograd: bool = True  # Without it a solve runs in inference mode, which is faster.
    batched: bool = False  # A sweep solves its points together.
    bounded: bool = False  # The certificate gives an upper bound on it.


@dataclass(frozen=True)
class OptimizerPart(Part):
    iterations: int = 2000
    tolerance: float = 1e-8
    starts: int = 8  # at most, unless the user asks for more
    too_slow: bool = False  # Under a tight tolerance it is slow to finish, so it is stopped early.
    element_bytes: int = 1500  # its state, for each element and start
    tolerance_on_estimates: float | None = None  # if its own is too costly for each channel
    stochastic: bool = False  # It has a form for draws that are new at every step.
    angles_only: bool = False  # Its variables are the angles of single, ideal elements.


@dataclass(frozen=True)
class StartPart(Part):
    from_statistics: bool = True  # Starts that are made from a known channel compete with it.
    trained: bool = False  # It reads a checkpoint.


@dataclass(frozen=True)
class PrecoderPart(Part):
    """`code` makes the directions of its beams.

    Attributes:
        metric: the code of the `Metric` that scores a design under it.
        fixed_powers: whether its powers belong to the design, and are the same in every draw.
        full_rank: whether it exists only for channels that are linearly independent.
        interferes: whether it leaves interference at any power, which puts a ceiling on the rate.
        predicted: whether the deterministic equivalents were derived for it.
        combines: whether it serves users with several antennas.
    """

    metric: str = "objectives.rates:Rate"
    fixed_powers: bool = False
    full_rank: bool = False
    interferes: bool = False
    predicted: bool = False
    combines: bool = False


# A method that uses none of our optimisers and starts gets these, which go with every other option.
NO_OPTIMIZER = {"optimizer": "pgam", "start": "random", "starts": 1}


@dataclass(frozen=True)
class MethodPart(Part):
    """A way to choose a surface. Its `summary` is what a legend calls it.

    `code` is a function from a `Problem` to a `Design`. Without it, the method is the default one
    under its `options`.

    Attributes:
        kind: the group that tables and charts show it in.
        options: those of `solve` that it sets. The others stay as the user gives them.
        compared: whether `compare` runs it by default.
        direct_only: whether the users are served by their direct links alone.
        calls_optimizer: whether its `code` runs our optimisers, and so takes their options.
    """

    kind: str = "optimiser"
    options: Mapping[str, Any] = field(default_factory=dict)
    compared: bool = True
    direct_only: bool = False
    calls_optimizer: bool = False

    def __post_init__(self) -> None:
        if not self.uses_optimizer:
            object.__setattr__(self, "options", NO_OPTIMIZER | dict(self.options))

    @property
    def uses_optimizer(self) -> bool:
        return self.calls_optimizer or not self.code


@dataclass(frozen=True)
class NetworkPart(Part):
    """A kind of network. `code` is its class, and `needs` are those of its training.

    Attributes:
        format_version: of its checkpoints.
        observes: the value of a recipe's `observes` that chooses it.
        defaults: its own defaults for a recipe's keys.
        method: the row of `METHODS` that its checkpoint chooses; None for an optimiser's start.
    """

    format_version: str = "3"
    observes: str | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)
    method: str | None = None


PROTOCOLS = {
    "es": ProtocolPart(
        "energy splitting",
        "surfaces.feasible:energy_splitting",
        lossless=True,
        quantises=True,
        couples=True,
        any_element=True,
        interpolates=True,
        connects=True,
    ),
    "ms": ProtocolPart(
        "mode switching", "surfaces.modes:mode_switching", lossless=True, quantises=True
    ),
    "ts": ProtocolPart(
        "time switching",
        "surfaces.modes:one_slot",
        lossless=True,
        quantises=True,
        any_element=True,
        slotted=True,
        interpolates=True,
    ),
    "reflect": ProtocolPart(
        "an ordinary RIS, which only reflects",
        "surfaces.modes:reflecting",
        lossless=True,
        quantises=True,
        any_element=True,
        interpolates=True,
        connects=True,
        transmits=False,
    ),
    "conventional": ProtocolPart(
        "half transmits, half reflects", "surfaces.modes:two_halves", lossless=True, quantises=True
    ),
    "ms_rounded": ProtocolPart(
        "mode switching by rounding", "surfaces.modes:rounded_modes", lossless=True, quantises=True
    ),
    "uniform_split": ProtocolPart(
        "one split for all elements",
        "surfaces.uniform_split:UniformSplit.of",
        lossless=True,
        quantises=True,
        shared_split=True,
    ),
}
SOURCES = {
    "rayleigh": Part("Rayleigh fading without direct links"),
    "rician": Part("a line of sight or a direct link"),
    "links": Part("a link set"),
    "function": Part("a channel function"),
}
_EQUIVALENT: dict[str, Any] = {
    "needs": {
        "source": ("rayleigh",),
        "utility": lambda row: row.predicted,
        "precoder": lambda row: row.predicted,
        "amplifier": ("off",),
    },
    "why": "it was not derived for that",
}
OBJECTIVES = {
    "gaussian": ObjectivePart(
        "the paper's prediction",
        "objectives.gaussian:gaussian_objective",
        cited="the Gaussian deterministic equivalent",
        starts=5,
        tolerance=0,
        autograd=False,
        batched=True,
        bounded=True,
        **_EQUIVALENT,
    ),
    "cascaded": ObjectivePart(
        "a more accurate prediction",
        "objectives.cascaded:cascaded_objective",
        cited="the double-scattering deterministic equivalent",
        **_EQUIVALENT,
    ),
    "cascaded_corrected": ObjectivePart(
        "that, corrected for finite sizes",
        "objectives.cascaded:corrected_objective",
        cited="the double-scattering deterministic equivalent with a finite-size correction",
        **_EQUIVALENT,
    ),
    "sampled": ObjectivePart(
        "the mean rate of frozen draws",
        "objectives.frozen:sample_average",
        cited="the mean rate of frozen draws",
        drawn=True,
    ),
    "delivered": ObjectivePart(
        "the ergodic rate",
        needs={"optimizer": lambda row: row.stochastic},
        why="its draws change at every step",
        drawn=True,
        stochastic=True,
        autograd=False,
        starts=8,
        tolerance=0.015,
    ),
}
UTILITIES = {
    "max_min": UtilityPart("the worst user's rate", "precoders.maxmin:MaxMin", predicted=True),
    "sum_rate": UtilityPart("the sum of rates, weighted by priority", "precoders.sumrate:SumRate"),
}
PRECODERS = {
    "optimal": PrecoderPart(
        "the best linear one", "precoders.directions:Optimal.of", predicted=True, combines=True
    ),
    "rzf": PrecoderPart("regularised zero forcing", "precoders.directions:Fixed.rzf"),
    "zf": PrecoderPart(
        "zero forcing",
        "precoders.directions:Fixed.zf",
        needs={"users": ("up to the number of antennas",)},
        why="it needs a dimension for each",
        full_rank=True,
    ),
    "mrt": PrecoderPart("maximum ratio", "precoders.directions:Fixed.mrt", interferes=True),
    # Its design begins with the surface for the optimal precoder.
    "mmse": PrecoderPart(
        "MMSE, with powers fixed from statistics",
        "precoders.directions:Optimal.of",
        needs={"instantaneous": ("off",)},
        why="it has no statistics there",
        metric="objectives.mmse:Mmse",
        fixed_powers=True,
    ),
}
MAX_MIN = {
    "ergodic": Part("the worst user's mean rate"),
    "per_draw": Part("the mean of each draw's worst user, which is lower"),
}
OPTIMIZERS = {
    "pgam": OptimizerPart(
        "projected gradient ascent", "search.pgam:Pgam.of", too_slow=True, stochastic=True
    ),
    "lbfgs": OptimizerPart("L-BFGS", "search.lbfgs:Lbfgs.of"),
    "ga": OptimizerPart(
        "a genetic algorithm",
        "search.genetic:Genetic.of",
        needs={"amplifier": ("off",)},
        why="its genes are angles, and hold no gain",
        iterations=20_000,
        tolerance=1e-3,
        starts=1,
        element_bytes=15_000,
        tolerance_on_estimates=1e-2,
        angles_only=True,
    ),
    "pgam_paper": OptimizerPart(
        "the paper's listing of PGAM",
        "search.pgam:ListedPgam.of",
        iterations=200,
        tolerance=1e-5,
    ),
}
STARTS = {
    "network": StartPart("a trained network's surface", trained=True),
    "spectral": StartPart("the users' beams, superposed"),
    "random": StartPart("a random surface", from_statistics=False),
}
_DIAGONAL = {"surface_model": ("off",), "group_size": ("off",)}
NETWORKS = {
    "general": NetworkPart(
        "the network for all scenarios",
        "networks.network:WarmStartNetwork",
        needs={"site": ("none",)} | _DIAGONAL,
        why="it gives a diagonal surface, and learns on scenarios of its own",
        format_version="1",
    ),
    "site": NetworkPart(
        "a site's network",
        "networks.site_network:SiteNetwork",
        needs={"instantaneous": ("off",), "amplifier": ("off",)} | _DIAGONAL,
        why="it gives a passive, diagonal surface for the users' statistics",
        format_version="2",
        observes="statistics",
    ),
    "pilots": NetworkPart(
        "the network for a few pilots",
        "networks.pilot_network:PilotNetwork",
        needs={"pilot_dbm": ("on",), "instantaneous": ("on",)} | _DIAGONAL,
        why="it chooses a surface for each channel from that channel's pilots",
        observes="pilots",
        defaults={
            "instantaneous": True,
            "patterns": 4,
            "width": 128,
            "steps": 4500,
            "batch_size": 256,
            "learning_rate": 5e-3,
        },
        method="pilot_network",
    ),
    "own": NetworkPart("a network of the user's own"),
}
OWN_KIND = "own"
# The groups that tables, charts and `--help` show the methods in.
KINDS = {
    OWN_KIND: "Your methods",
    "optimiser": "Optimisers",
    "start": "Starts",
    "objective": "Objectives",
    "protocol": "Protocols",
    "baseline": "Baselines",
    "channel knowledge": "Channel knowledge",
}
_PGAM = {"optimizer": "pgam", "starts": 1, "may_switch": False}
_AT_SITE = {
    "objective": "delivered",
    "optimizer": "pgam",
    "start": "network",
    "network_kind": "site",
}
_BASELINE = {"max_iterations": 0}
METHODS = {
    "pgam": MethodPart("PGAM, random start", options=_PGAM | {"start": "random"}),
    "pgam_spectral": MethodPart(
        "PGAM, spectral start", kind="start", options=_PGAM | {"start": "spectral"}
    ),
    "pgam_network": MethodPart(
        "PGAM, network start", kind="start", options=_PGAM | {"start": "network"}
    ),
    "lbfgs": MethodPart("L-BFGS", options={"optimizer": "lbfgs", "starts": 1}),
    "ga": MethodPart("Genetic algorithm", options={"optimizer": "ga", "start": "random"}),
    "cascaded": MethodPart(
        "Cascaded equivalent",
        kind="objective",
        options={"objective": "cascaded", "optimizer": "lbfgs"},
    ),
    "cascaded_corrected": MethodPart(
        "Corrected equivalent",
        kind="objective",
        options={"objective": "cascaded_corrected", "optimizer": "lbfgs"},
    ),
    "sampled": MethodPart(
        "Sample average", kind="objective", options={"objective": "sampled", "optimizer": "lbfgs"}
    ),
    "delivered": MethodPart(
        "Ergodic rate", kind="objective", options={"objective": "delivered", "optimizer": "pgam"}
    ),
    "site_one_pass": MethodPart(
        "Site network", kind="start", options=_AT_SITE | {"max_iterations": 0}
    ),
    "site_ascent": MethodPart(
        "Site network, then ascent", kind="start", options=_AT_SITE | {"starts": 1}
    ),
    "ms": MethodPart("Mode switching", kind="protocol", options={"protocol": "ms"}),
    "ms_rounded": MethodPart("Rounded modes", kind="protocol", options={"protocol": "ms_rounded"}),
    "ts": MethodPart("Time switching", kind="protocol", options={"protocol": "ts"}),
    "conventional": MethodPart(
        "Conventional RIS", kind="protocol", options={"protocol": "conventional"}
    ),
    "reflect": MethodPart(
        "Reflecting RIS", kind="protocol", options={"protocol": "reflect"}, compared=False
    ),
    "uniform_split": MethodPart(
        "Uniform split", kind="baseline", options={"protocol": "uniform_split"}, compared=False
    ),
    "random": MethodPart(
        "Random surface", "methods.baselines:random_surface", kind="baseline", options=_BASELINE
    ),
    "no_surface": MethodPart(
        "No surface",
        "methods.baselines:no_surface",
        kind="baseline",
        options=_BASELINE
        | {"objective": "delivered", "protocol": "es"}
        | dict.fromkeys(("states", "surface_model", "group_size")),
        direct_only=True,
    ),
    "pilot_network": MethodPart(
        "Network, from a few pilots",
        "methods.pilot_network:one_pass",
        needs={"pilot_dbm": ("on",)},
        why="it chooses from pilots, which --set pilot_dbm=30 would give",
        kind="channel knowledge",
        options=_BASELINE
        | {
            "instantaneous": True,
            "objective": "sampled",
            "start": "network",
            "network_kind": "pilots",
        },
        compared=False,
    ),
    "icsi": MethodPart(
        "Instantaneous CSI, from pilots",
        needs={"amplifier": ("off",), "pilot_dbm": ("on",)},
        why="it needs pilots through a passive surface, as from --set pilot_dbm=23",
        kind="channel knowledge",
        options={"instantaneous": True, "objective": "sampled"},
    ),
    "es": MethodPart(
        "Energy splitting", kind="protocol", options={"protocol": "es"}, compared=False
    ),
    "instantaneous": MethodPart(
        "Instantaneous CSI",
        needs={"pilot_dbm": ("off",)},
        why="it knows each channel exactly",
        kind="channel knowledge",
        options={"instantaneous": True, "objective": "auto"},
        compared=False,
    ),
}
_ANY_RESPONSE: dict[str, Need] = {
    "objective": lambda row: row.drawn,
    "optimizer": lambda row: not row.angles_only,
    "phase_bits": ("none",),
    "coupled": ("off",),
    "states": ("off",),
    "amplifier": ("off",),
    "instantaneous with pilots": ("off",),
}
# Options that are on or off.
SWITCHES = {
    "surface_model": Part(
        "a surface of the user's",
        needs={
            "protocol": lambda row: row.connects and row.transmits,
            "group_size": ("off",),
            "reciprocal": ("off",),
            "start": ("random", "given"),
            **_ANY_RESPONSE,
        },
        why="the model says all that the surface can do, and that is for ideal elements",
    ),
    "group_size": Part(
        "connected elements",
        needs={"protocol": lambda row: row.connects, **_ANY_RESPONSE},
        why="that is for a diagonal surface",
    ),
    "stored response": Part(
        "a matrix, or an own surface's response, in evaluate",
        needs={"protocol": lambda row: not row.slotted, **_ANY_RESPONSE},
        why="that is for ideal, single elements",
    ),
    "phase_bits": Part(
        "phases on a grid",
        needs={"protocol": lambda row: row.quantises},
        why="its set does not round phases",
    ),
    "coupled": Part(
        "phases a quarter turn apart",
        needs={"protocol": lambda row: row.couples, "phase_bits": ("none", "2 or more")},
        why="that set is not built for it, or has nothing to couple: one phase, or only half turns",
    ),
    "states": Part(
        "a table of an element's states",
        needs={
            "protocol": lambda row: row.any_element,
            "phase_bits": ("none",),
            "coupled": ("off",),
            "certify": ("off",),
        },
        why="the table says all that an element can do, and that option is for ideal ones",
    ),
    "certify": Part(
        "an upper bound",
        needs={
            "source": ("rayleigh",),
            "objective": lambda row: row.bounded,
            "protocol": lambda row: not row.slotted,
        },
        why="the bound does not cover that",
    ),
    "checkpoint": Part(
        "a network's weights",
        needs={"start": lambda row: row.trained},
        why="only the network start reads one",
    ),
    "holdout": Part(
        "snapshots kept from the design",
        needs={"source": ("links",)},
        why="nothing is held out there",
    ),
    "instantaneous": Part(
        "a design for each snapshot",
        needs={"objective": lambda row: row.drawn},
        why="it designs for known channels, which need no prediction",
    ),
    "instantaneous with pilots": Part(
        "a design for each snapshot, from its pilots",
        needs={
            "protocol": lambda row: not row.slotted,
            "own utility": ("off",),
            "target_rate": ("off",),
        },
        why="icsi and the other methods on pilots would need the true channel for that",
    ),
    "drops": Part(
        "a number of drops",
        needs={"random users": ("on",)},
        why="no user's position is a region, no value a range, and no channel function takes drop",
    ),
    "random users": Part(
        "users placed anew in each drop",
        needs={"certify": ("off",)},
        why="the bound is for one scenario",
    ),
    "statistics file": Part(
        "correlation matrices",
        needs={"amplifier": ("off",)},
        why="it has only the product of the two links' gains, and an amplifier needs them apart",
    ),
    "amplifier": Part(
        "an active surface",
        needs={"precoder": lambda row: not row.fixed_powers, "protocol": lambda row: row.lossless},
        why="it amplifies lossless elements, and powers that are fixed cannot keep its budget",
    ),
    "pilot_dbm": Part(
        "channels known only from pilots",
        needs={"objective": lambda row: row.drawn, "amplifier": ("off",)},
        why="that does not model pilots",
    ),
    "several antennas": Part(
        "users with more than one antenna",
        needs={
            "amplifier": ("off",),
            "objective": lambda row: row.drawn,
            "precoder": lambda row: row.combines,
            "a recipe's users": ("off",),
        },
        why="that is built for users with one antenna",
    ),
    "own utility": Part(
        "a metric of the user's",
        needs={
            "protocol": lambda row: not row.slotted,
            "objective": lambda row: row.stochastic,
            "optimizer": lambda row: row.stochastic,
            "precoder": ("auto",),
            "max_min": ("auto",),
            "outage": ("off",),
        },
        why="it is maximised on fresh draws, and its beams and rates are its own",
    ),
    "constraints": Part(
        "an own utility's constraints",
        needs={"target_rate": ("off",)},
        why="write the target as one more constraint, and maximise minus the power",
    ),
    "training": Part(
        "a network learns to solve the problem",
        needs={"target_rate": ("off",)},
        why="its loss is the objective at the source's power",
    ),
    "environment": Part(
        "an agent learns on known channels",
        needs={"pilot_dbm": ("off",), "target_rate": ("off",)},
        why="it shows each channel exactly, and its reward is at the source's power",
    ),
    "a recipe's users": Part(
        "a site's users, whose number and sides vary",
        needs={
            "random users": ("off",),
            "instantaneous": ("off",),
            "protocol": lambda row: not (row.slotted or row.shared_split),
        },
        why="that needs the users of a scenario, which may have regions",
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
    "max_min": MAX_MIN,
}
_ROWS: dict[str, Mapping[str, Part]] = PARTS | {"method": METHODS, "network": NETWORKS}


def uses_optimizer(method: object) -> bool:
    """Whether a method runs our optimisers: the default one does, and a user's own does not."""
    row = METHODS.get(method) if isinstance(method, str) else None
    return method is None or (row is not None and row.uses_optimizer)


def _either(names: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def load_name(antennas: int, users: int) -> str:
    """What the rows call so many users."""
    return (
        "up to the number of antennas"
        if users <= antennas
        else f"({users}) beyond the antennas ({antennas})"
    )


def _needed(part: Part) -> dict[str, Sequence[str]]:
    """The names that `part` works with, for each kind that it asks something of."""
    return {
        kind: [name for name, row in PARTS[kind].items() if need(row)] if callable(need) else need
        for kind, need in part.needs.items()
    }


def _conflict(part: Part, chosen: Mapping[str, str]) -> str | None:
    """The first kind whose choice `part` does not work with."""
    needs = _needed(part).items()
    return next(
        (kind for kind, names in needs if kind in chosen and chosen[kind] not in names), None
    )


def _spoken(kind: str, names: Sequence[str]) -> str:
    if kind == "source":
        return _either([SOURCES[name].summary for name in names])
    return f"{kind} {_either(names)}"


def require_compatible(chosen: Mapping[str, str]) -> None:
    """Refuse parts that do not go together. `chosen` has a name by kind, and `on` for a switch."""
    # Switches come first: they are the narrower wish, so theirs is the more useful refusal.
    for kind, name in sorted(chosen.items(), key=lambda item: item[0] not in SWITCHES):
        on = kind in SWITCHES and name not in ("off", "none", "")
        rows = {name: SWITCHES[kind]} if on else _ROWS.get(kind, {})
        if name not in rows or (other := _conflict(rows[name], chosen)) is None:
            continue
        alternatives = [each for each, row in rows.items() if _conflict(row, chosen) is None]
        if kind == "method":  # Most are no substitute for it.
            alternatives = [
                each for each in alternatives if METHODS[each].kind == METHODS[name].kind
            ]
        instead = _spoken(kind, alternatives) if alternatives else f"leave {kind} out"
        needed = _spoken(other, _needed(rows[name])[other])
        raise InputError(
            f"{kind}: {'it' if kind in SWITCHES else name} does not work with "
            f"{_spoken(other, [chosen[other]])} ({rows[name].why}); "
            + (
                f"use {instead}, or else {needed}"
                if alternatives
                else f"use {needed}, or {instead}"
            )
        )


def described(kind: str) -> str:
    """The parts of one kind, for `--help`."""
    return "; ".join(f"{name}: {part.summary}" for name, part in PARTS[kind].items()) + "."


def methods_by_kind(*left_out: str) -> list[tuple[str, str]]:
    """The methods' names in their groups, for `--help`."""
    groups = {
        words: [name for name, row in METHODS.items() if row.kind == kind and name not in left_out]
        for kind, words in KINDS.items()
    }
    return [(words, ", ".join(names)) for words, names in groups.items() if names]


def combinations() -> str:
    """The manual's table of what each part needs, in Markdown."""
    named = {
        f"{kind} `{name}`": part for kind, rows in _ROWS.items() for name, part in rows.items()
    }
    named |= {f"`{name}`": part for name, part in SWITCHES.items()}
    lines = ["| part | needs |", "|---|---|"]
    for name, part in named.items():
        needs = _needed(part).items()
        # A need that every part meets is left out.
        if some := [_spoken(k, names) for k, names in needs if names != list(PARTS.get(k, ()))]:
            lines.append(f"| {name} | {'; '.join(some)} |")
    return "\n".join(lines)
