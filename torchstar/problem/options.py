"""The options of a solve, checked and with their defaults."""

import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from torchstar.errors import InputError, require_choice, require_integer
from torchstar.limits import MAX_SAMPLES, MAX_SEED
from torchstar.problem.parts import (
    METHODS,
    NO_OPTIMIZER,
    OBJECTIVES,
    OPTIMIZERS,
    PARTS,
    PRECODERS,
    PROTOCOLS,
    STARTS,
    require_compatible,
)
from torchstar.user_code import name_of

if TYPE_CHECKING:
    from torch import Tensor

    from torchstar.objectives.utility import UtilityFunction

AUTO = "auto"
OWN_BEAMS = "own"  # what a result names as its precoder, if the user's method gave the beams
HOLDOUT = 0.25
SIMULATION_SAMPLES = 1000
DROPS = 100
_DROP_SAMPLES, _DROP_STARTS = 100, 2  # for each drop, whose own noise averages out
_SWITCHES = ("coupled", "certify", "compiled", "instantaneous")
_GIVEN = (
    "checkpoint",
    "holdout",
    "target_rate",
    "outage",
    "states",
    "drops",
)  # switches too: on if given
_MOST_BITS = 200  # bit/s/Hz; far more is no rate that float64 could show
_SIMULATED_BY_DEFAULT = 1024  # elements, at most
_KNOWN_STARTS, KNOWN_TOLERANCE = 3, 2e-4  # of a design for each snapshot
_LINK_STARTS = 32  # Ray-traced channels have many local optima, and snapshots are cheap to draw.
_MOST_ITERATIONS = 10**7
_GENERATIONS_ON_DRAWS = 100  # of the method `ga`, which would need hours of simulation to converge
_INTERNAL = (
    "may_switch",
    "network_kind",
    "from_pilots",
    "ideal_pilots",
    "test_share",
    "icsi_optimizer",
    "one_generator",
)


def default_samples(elements: int, random_users: bool = False) -> int:
    """The draws that a command simulates beside a prediction, unless it is told otherwise.

    For random users 0 leaves the number to `Options.on`.
    """
    return SIMULATION_SAMPLES if elements <= _SIMULATED_BY_DEFAULT and not random_users else 0


def default_objective(classic: bool, utility: str, precoder: str) -> str:
    """What `auto` means. `classic` says whether the source keeps to the paper's model's keys."""
    usual = utility == "max_min" and precoder in (AUTO, "optimal")
    return "gaussian" if classic and usual else "delivered"


def default_precoder(pilots: bool) -> str:
    """What `auto` means."""
    return "mmse" if pilots else "optimal"


def choices(kind: str) -> list[str]:
    """The names that an option of this kind takes."""
    return [*PARTS[kind], *[AUTO] * (kind in ("objective", "precoder", "max_min"))]


def is_own(value: object) -> bool:
    """Whether it is a user's code, or `FILE.py:NAME`, rather than the name of one of ours."""
    if isinstance(value, str):
        return re.fullmatch(r".+\.py:\w+", value, re.IGNORECASE) is not None
    return callable(value)


def recorded_name(value: object) -> str:
    """A utility or a method as text for the record. Nothing is ever run by it."""
    if isinstance(value, str):
        return value
    return f"own:{name_of(value)}"


def require_samples(samples: int) -> None:
    require_integer("samples", samples, 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError("samples: one draw has no standard error; give 0, or 2 or more")


def ports_text(ports: object) -> str:
    """`FRONT[,BACK]`, from that text, or from one or two numbers or names."""
    listed = ports.tolist() if hasattr(ports, "tolist") else ports
    parts = listed if isinstance(listed, list | tuple) else str(listed).split(",")
    names = [str(each).strip() for each in parts]
    if len(names) not in (1, 2) or not all(names) or any("," in name for name in names):
        raise InputError(f"ports: got {ports!r}; give FRONT or FRONT,BACK, by number or name")
    return ",".join(names)


@dataclass(frozen=True, kw_only=True)
class Options:
    """As `solve` documents them. None leaves a value to the solver."""

    method: str | Callable[..., Any] | None = None
    protocol: str = "es"
    objective: str = AUTO
    utility: "str | UtilityFunction" = "max_min"
    precoder: str = AUTO
    max_min: str = AUTO
    optimizer: str = "pgam"
    start: "str | Tensor | Callable[..., Any]" = "network"
    checkpoint: str | os.PathLike[str] | None = None
    starts: int | None = None
    max_iterations: "int | Tensor | None" = None
    tolerance: float | None = None
    phase_bits: int | None = None
    states: Any = None  # A problem's options have it as a `StateTable`.
    ports: Any = None  # of the table's files; once checked, the text FRONT[,BACK]
    coupled: bool = False
    certify: bool = False
    samples: int = 0
    seed: int = 0
    compiled: bool = False
    holdout: float | None = None
    instantaneous: bool = False
    target_rate: float | None = None
    outage: float | None = None
    drops: int | None = None  # A problem's options have it exactly if its users are random.
    # The rest are set by a method's row, by `on` or by `compare`.
    automatic_precoder: bool = False  # whether `precoder` was left as `auto`
    may_switch: bool = True  # whether PGAM may leave part of the work to L-BFGS
    network_kind: str | None = None  # the row of the network that the method needs
    from_pilots: bool = False  # whether each snapshot's surface is chosen from its pilots
    ideal_pilots: bool = False  # whether pilots are free of the hardware's distortion
    test_share: float | None = None  # of a link set's snapshots, which are held out
    icsi_optimizer: str = "lbfgs"
    one_generator: bool = False  # whether known channels are drawn as release 0.4 drew them

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """From a function's `arguments`, of which the others are no options."""
        names = {each.name for each in fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names})

    def __post_init__(self) -> None:
        for name in ("utility", "method", "start"):
            if isinstance(text := getattr(self, name), str) and ".py" in text and not is_own(text):
                raise InputError(f"{name}: got {text!r}; give your own as FILE.py:NAME")
        if self.method is not None and not is_own(self.method):
            require_choice("method", self.method, METHODS)
        apart = {"start": hasattr(self.start, "shape") or is_own(self.start), "utility": self.own}
        for kind in PARTS:
            if not apart.get(kind):
                require_choice(kind, getattr(self, kind), choices(kind))
        for name in ("target_rate", "outage"):
            rate = 1.0 if getattr(self, name) is None else getattr(self, name)
            number = isinstance(rate, Real) and not isinstance(rate, bool) and math.isfinite(rate)
            if self.own and name == "target_rate":
                if not number:
                    raise InputError(f"{name}: got {rate!r}; give a number, in the utility's unit")
            elif not (number and 0 < float(rate) <= _MOST_BITS):
                raise InputError(f"{name}: got {rate!r}; give bit/s/Hz above 0, up to {_MOST_BITS}")
        for name, low, high in (
            ("starts", 1, 100_000),
            ("phase_bits", 1, 16),
            ("drops", 1, MAX_SAMPLES),
        ):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), low, high)
        if self.max_iterations is not None and not getattr(self.max_iterations, "shape", ()):
            require_integer("max_iterations", self.max_iterations, 0, _MOST_ITERATIONS)
            object.__setattr__(self, "max_iterations", int(self.max_iterations))
        if self.ports is not None:
            object.__setattr__(self, "ports", ports_text(self.ports))
        tolerance = 0.0 if self.tolerance is None else self.tolerance
        if not (isinstance(tolerance, Real) and 0 <= float(tolerance) < math.inf):
            raise InputError(f"tolerance: got {self.tolerance!r}; give a number, 0 or more")
        for name in _SWITCHES:
            if getattr(self, name) not in (False, True):
                raise InputError(f"{name}: got {getattr(self, name)!r}; give True or False")
        share = 0.0 if self.holdout is None else self.holdout
        if not (isinstance(share, Real) and 0 <= float(share) < 1):
            raise InputError(f"holdout: got {self.holdout!r}; give a share from 0 to below 1")
        require_samples(self.samples)
        require_integer("seed", self.seed, 0, MAX_SEED)

    def chosen(self) -> dict[str, str]:
        """The options as the table of parts names them."""
        switches = {name: getattr(self, name) for name in _SWITCHES}
        switches |= {name: getattr(self, name) is not None for name in _GIVEN}
        switches["own utility"] = self.own
        switches["checkpoint"] &= not (is_own(self.method) or is_own(self.start))
        names = {kind: getattr(self, kind) for kind in PARTS}
        names |= {"start": self.start_name, "utility": AUTO if self.own else self.utility}
        names["method"] = self.method if isinstance(self.method, str) else AUTO
        return {
            **{kind: name for kind, name in names.items() if name != AUTO},
            **{name: "on" if value else "off" for name, value in switches.items()},
            "phase_bits": {None: "none", 1: "1"}.get(self.phase_bits, "2 or more"),
        }

    def under_method(self) -> "Options":
        """With the options that the method sets."""
        if self.method is None:
            return self
        if not isinstance(self.method, str) or is_own(self.method):
            limit = _MOST_ITERATIONS if self.max_iterations is None else self.max_iterations
            return replace(self, **NO_OPTIMIZER, max_iterations=limit)  # type: ignore[arg-type]
        options = replace(self, **METHODS[self.method].options)
        if self.method in ("icsi", "pilot_network") and self.fixed_powers:
            # Powers that are fixed from statistics would waste what it has paid to know.
            options = replace(options, precoder=AUTO)
        return replace(options, optimizer=self.icsi_optimizer) if self.method == "icsi" else options

    def _objective(self, classic: bool) -> str:
        objective = self.objective
        if objective == AUTO:
            objective = default_objective(classic, self.utility_name, self.precoder)
            objective = "sampled" if self.instantaneous and not self.own else objective
        # A method that is named for its optimiser takes frozen draws if it cannot take fresh ones.
        frozen = self.method in ("lbfgs", "ga") and not self.own
        return "sampled" if frozen and OBJECTIVES[objective].stochastic else objective

    def _for_drops(self, pilots: bool) -> "Options":
        if self.instantaneous:  # Every draw is a drop.
            count = self.drops or self.scored_samples
            return replace(self, drops=count, samples=max(2, count))
        # The least of several means is too low on few draws, and more drops do not mend that.
        several = pilots or self.fixed_powers or self.slotted
        biased = self.own or (several and self.utility == "max_min")
        samples = self.samples or (SIMULATION_SAMPLES if biased else _DROP_SAMPLES)
        return replace(self, drops=self.drops or DROPS, samples=samples)

    def on(
        self,
        kind: str,
        classic: bool,
        pilots: bool = False,
        random: bool = False,
        active: bool = False,
    ) -> "Options":
        """These options for a source of that `kind`, with every `auto` settled and all checked."""
        options = self.under_method()
        from_pilots = options.instantaneous and pilots
        free = options.optimizer == "pgam" and options.may_switch and not self.own
        if free and (
            from_pilots or self.method == "instantaneous" or (active and options.instantaneous)
        ):
            # On known channels L-BFGS ends where PGAM does, and sooner; with amplifiers, higher.
            objective = AUTO if options.objective == "delivered" else options.objective
            options = replace(options, optimizer="lbfgs", objective=objective)
        given = {"source": kind, "pilot_dbm": "on" if pilots else "off"}
        given["instantaneous with pilots"] = "on" if from_pilots else "off"
        given["amplifier"] = "on" if active else "off"
        given["random users"] = "on" if random else "off"
        # Snapshots are held out unless the user asks for a design for every known channel.
        every_snapshot = self.instantaneous and not pilots
        if self.holdout is not None:
            require_compatible({"holdout": "on", "source": kind})
        objective, precoder, max_min = options._objective(classic), options.precoder, self.max_min
        # A method on pilots sets other options, so its own refusal must come before theirs.
        chosen = {"instantaneous with pilots": ""} | options.chosen() | given | {"holdout": "off"}
        # First without the objective, which the user may not have chosen.
        require_compatible({k: v for k, v in chosen.items() if k != "objective" or v == objective})
        if not self.own:
            if precoder == AUTO:
                precoder = default_precoder(pilots and not options.instantaneous)
            if max_min == AUTO:
                max_min = "per_draw" if options.instantaneous and not pilots else "ergodic"
        shares = self.holdout, self.test_share, 0.0 if every_snapshot else HOLDOUT
        options = replace(
            options,
            objective=objective,
            precoder=precoder,
            max_min=max_min,
            automatic_precoder=self.precoder == AUTO,
            from_pilots=from_pilots,
            test_share=next(each for each in shares if each is not None),
        )
        require_compatible(options.chosen() | given | {"holdout": "off"})
        if random:
            options = options._for_drops(pilots)
        if self.method == "ga" and OBJECTIVES[objective].drawn and self.max_iterations is None:
            return replace(options, max_iterations=_GENERATIONS_ON_DRAWS)
        searches = not (options.instantaneous or options.start_only)
        if (
            kind == "links"
            and OBJECTIVES[objective].stochastic
            and searches
            and options.starts is None
        ):
            return replace(options, starts=_LINK_STARTS)
        return options

    def part(self, first: int, count: int, total: int) -> "Options":
        """For `count` of the `total` instances, which may each have their own start and limit."""
        changes: dict[str, Any] = {}
        start: Any = self.start
        limit = self.max_iterations
        if getattr(start, "ndim", 0) == 3 and len(start) == total:
            changes["start"] = start[first : first + count]
        elif getattr(start, "ndim", 0) > 2 and len(start) > 1:
            raise InputError(f"start: got {len(start)} surfaces; give one, or {total}")
        if getattr(limit, "ndim", 0) == 1 and len(limit) == total:  # type: ignore[arg-type]
            changes["max_iterations"] = limit[first if count == 1 else slice(first, first + count)]  # type: ignore[index]
        return replace(self, **changes) if changes else self

    @property
    def instances(self) -> str:
        """What a message calls them."""
        return "drops" if self.drops else "snapshots" if self.instantaneous else "scenarios"

    @property
    def per_drop(self) -> bool:
        """Whether each drop of random users gets a surface from its statistics."""
        return self.drops is not None and not self.instantaneous

    @property
    def pooled(self) -> bool:
        """Whether the result is one mean over all instances."""
        return self.instantaneous or self.drops is not None

    @property
    def own(self) -> bool:
        return is_own(self.utility)

    @property
    def slotted(self) -> bool:
        return PROTOCOLS[self.protocol].slotted

    @property
    def fixed_powers(self) -> bool:
        return self.precoder != AUTO and PRECODERS[self.precoder].fixed_powers

    @property
    def direct_only(self) -> bool:
        row = METHODS.get(self.method) if isinstance(self.method, str) else None
        return row is not None and row.direct_only

    @property
    def start_from_statistics(self) -> bool:
        return self.start_name in STARTS and STARTS[self.start_name].from_statistics

    @property
    def utility_name(self) -> str:
        return recorded_name(self.utility)

    @property
    def states_name(self) -> str | None:
        """The table's file, for the record. A result stores the table itself."""
        if isinstance(self.states, str | os.PathLike):
            return os.fspath(self.states)
        return None if self.states is None else getattr(self.states, "name", None) or "given"

    @property
    def scored_samples(self) -> int:
        """An objective on draws is scored on fresh ones, since it is biased on its own."""
        needed = OBJECTIVES[self.objective].drawn or self.outage is not None
        return self.samples or SIMULATION_SAMPLES * needed

    @property
    def start_only(self) -> bool:
        return isinstance(self.max_iterations, int) and self.max_iterations == 0

    @property
    def start_name(self) -> str:
        return self.start if isinstance(self.start, str) and not is_own(self.start) else "given"

    @property
    def start_count(self) -> int:
        if self.starts or self.start_only or self.from_pilots:
            return self.starts or 1
        wanted = _KNOWN_STARTS if self.instantaneous else OBJECTIVES[self.objective].starts
        if self.per_drop and OBJECTIVES[self.objective].stochastic:
            wanted = min(wanted, _DROP_STARTS)
        return min(wanted, OPTIMIZERS[self.optimizer].starts)

    @property
    def limit(self) -> "int | Tensor":
        given = self.max_iterations
        return OPTIMIZERS[self.optimizer].iterations if given is None else given

    @property
    def least_gain(self) -> float:
        if self.tolerance is not None:
            return self.tolerance
        floor = KNOWN_TOLERANCE if self.instantaneous else OBJECTIVES[self.objective].tolerance
        return max(OPTIMIZERS[self.optimizer].tolerance, floor)

    @property
    def stops_early(self) -> bool:
        """Whether runs may end before a tolerance that is tight, and not the user's."""
        tight = self.tolerance is None and not OBJECTIVES[self.objective].tolerance
        return tight and OPTIMIZERS[self.optimizer].too_slow

    def described(self) -> dict[str, Any]:
        """The options as JSON values, enough to repeat the run."""
        checkpoint = None if self.checkpoint is None else os.fspath(self.checkpoint)
        values = {name: value for name, value in vars(self).items() if name not in _INTERNAL}
        start = recorded_name(self.start) if is_own(self.start) else self.start_name
        values |= {"start": start, "checkpoint": checkpoint}
        values["method"] = None if self.method is None else recorded_name(self.method)
        values |= {"utility": self.utility_name, "states": self.states_name}
        values |= {"starts": self.start_count, "max_iterations": self.limit}
        # To repeat the run, leave these out: a number that is given is followed to the letter.
        automatic = [name for name in ("starts", "tolerance") if getattr(self, name) is None]
        values |= {"tolerance": self.least_gain, "automatic": automatic}
        values["automatic"] += ["precoder"] * values.pop("automatic_precoder")
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
