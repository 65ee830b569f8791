"""The options of a solve, checked and with their defaults."""

import math
import os
import re
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from torchstar.errors import InputError, require_choice, require_integer
from torchstar.limits import MAX_SAMPLES, MAX_SEED
from torchstar.objectives.bound import name_of
from torchstar.solver.parts import OBJECTIVES, OPTIMIZERS, PARTS, require_compatible

if TYPE_CHECKING:
    from torch import Tensor

    from torchstar.objectives.utility import Metric

AUTO = "auto"
HOLDOUT = 0.25
SIMULATION_SAMPLES = 1000
_SWITCHES = ("coupled", "certify", "compiled", "instantaneous")
_GIVEN = ("checkpoint", "holdout", "target_rate", "outage", "states")  # switches too: on if given
_MOST_BITS = 200  # bit/s/Hz; far more is no rate that float64 could show
_SIMULATED_BY_DEFAULT = 1024  # elements, at most
_KNOWN_STARTS, _KNOWN_TOLERANCE = 3, 2e-4  # of a design for each snapshot
_LINK_STARTS = 32  # Traced channels have many local optima, and snapshots are cheap to draw.


def default_samples(elements: int) -> int:
    """The draws that a command simulates beside a prediction, unless it is told otherwise."""
    return SIMULATION_SAMPLES if elements <= _SIMULATED_BY_DEFAULT else 0


def default_objective(classic: bool, utility: str, precoder: str) -> str:
    """What `auto` means. `classic` says whether the source keeps to the paper's model's keys."""
    usual = utility == "max_min" and precoder in (AUTO, "optimal")
    return "gaussian" if classic and usual else "delivered"


def default_precoder(pilots: bool) -> str:
    """What `auto` means."""
    return "mmse" if pilots else "optimal"


def is_own(utility: object) -> bool:
    """Whether it is a user's code, or `FILE.py:NAME`, rather than the name of one of ours."""
    if isinstance(utility, str):
        return re.fullmatch(r".+\.py:\w+", utility, re.IGNORECASE) is not None
    return callable(utility)


def require_samples(samples: int) -> None:
    require_integer("samples", samples, 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError("samples: one draw has no standard error; give 0, or 2 or more")


@dataclass(frozen=True, kw_only=True)
class Options:
    """As `solve` documents them. None leaves a value to the solver."""

    protocol: str = "es"
    objective: str = AUTO
    utility: "str | Metric" = "max_min"
    precoder: str = AUTO
    optimizer: str = "pgam"
    start: "str | Tensor" = "network"
    checkpoint: str | os.PathLike[str] | None = None
    starts: int | None = None
    max_iterations: "int | Tensor | None" = None
    tolerance: float | None = None
    phase_bits: int | None = None
    states: Any = None  # A problem's options have it as a `StateTable`.
    coupled: bool = False
    certify: bool = False
    samples: int = 0
    seed: int = 0
    compiled: bool = False
    holdout: float | None = None
    instantaneous: bool = False
    target_rate: float | None = None
    outage: float | None = None
    automatic_precoder: bool = False  # whether `precoder` was left as `auto`

    def __post_init__(self) -> None:
        if isinstance(self.utility, str) and ".py" in self.utility and not self.own:
            raise InputError(f"utility: got {self.utility!r}; give your own as FILE.py:NAME")
        apart = {"start": hasattr(self.start, "shape"), "utility": self.own}
        for kind, parts in PARTS.items():
            if not apart.get(kind):
                automatic = [AUTO] * (kind in ("objective", "precoder"))
                require_choice(kind, getattr(self, kind), [*parts, *automatic])
        for name in ("target_rate", "outage"):
            rate = 1.0 if getattr(self, name) is None else getattr(self, name)
            if isinstance(rate, bool) or not (
                isinstance(rate, Real) and 0 < float(rate) <= _MOST_BITS
            ):
                raise InputError(f"{name}: got {rate!r}; give bit/s/Hz above 0, up to {_MOST_BITS}")
        for name, low, high in (("starts", 1, 100_000), ("phase_bits", 1, 16)):
            if getattr(self, name) is not None:
                require_integer(name, getattr(self, name), low, high)
        if self.max_iterations is not None and not getattr(self.max_iterations, "shape", ()):
            require_integer("max_iterations", self.max_iterations, 0, 10**7)
            object.__setattr__(self, "max_iterations", int(self.max_iterations))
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
        require_compatible(self.chosen())

    def chosen(self) -> dict[str, str]:
        """The options as the table of parts names them."""
        switches = {name: getattr(self, name) for name in _SWITCHES}
        switches |= {name: getattr(self, name) is not None for name in _GIVEN}
        switches["own utility"] = self.own
        names = {kind: getattr(self, kind) for kind in PARTS}
        names |= {"start": self.start_name, "utility": AUTO if self.own else self.utility}
        return {
            **{kind: name for kind, name in names.items() if name != AUTO},
            **{name: "on" if value else "off" for name, value in switches.items()},
            "phase_bits": {None: "none", 1: "1"}.get(self.phase_bits, "2 or more"),
        }

    def on(self, kind: str, classic: bool, pilots: bool = False) -> "Options":
        """These options for a source of that `kind`, with every `auto` settled and all checked."""
        given = {"source": kind, "pilot_dbm": "on" if pilots else "off"}
        require_compatible(given | self.chosen())
        objective, precoder = self.objective, self.precoder
        if objective == AUTO:
            objective = default_objective(classic, self.utility_name, precoder)
            objective = "sampled" if self.instantaneous and not self.own else objective
        if precoder == AUTO and not self.own:
            precoder = default_precoder(pilots)
        options = replace(
            self, objective=objective, precoder=precoder, automatic_precoder=self.precoder == AUTO
        )
        require_compatible(given | options.chosen())
        raced = options.objective == "delivered" and not (self.instantaneous or self.start_only)
        if kind == "links" and raced and self.starts is None:
            return replace(options, starts=_LINK_STARTS)
        return options

    @property
    def own(self) -> bool:
        return is_own(self.utility)

    @property
    def utility_name(self) -> str:
        """Text for the record. Nothing is ever run by it."""
        if isinstance(self.utility, str):
            return self.utility
        return f"own:{name_of(self.utility)}"

    @property
    def states_name(self) -> str | None:
        """The table's file, for the record. A result stores the table itself."""
        if isinstance(self.states, str | os.PathLike):
            return os.fspath(self.states)
        return None if self.states is None else getattr(self.states, "name", None) or "given"

    @property
    def scored_samples(self) -> int:
        """An objective on draws always gets fresh ones, since its own flatter a surface."""
        needed = OBJECTIVES[self.objective].drawn or self.outage is not None
        return self.samples or SIMULATION_SAMPLES * needed

    @property
    def start_only(self) -> bool:
        return isinstance(self.max_iterations, int) and self.max_iterations == 0

    @property
    def start_name(self) -> str:
        return self.start if isinstance(self.start, str) else "given"

    @property
    def start_count(self) -> int:
        if self.starts or self.start_only:
            return self.starts or 1
        wanted = _KNOWN_STARTS if self.instantaneous else OBJECTIVES[self.objective].starts
        return min(wanted, OPTIMIZERS[self.optimizer].starts)

    @property
    def limit(self) -> "int | Tensor":
        given = self.max_iterations
        return OPTIMIZERS[self.optimizer].iterations if given is None else given

    @property
    def least_gain(self) -> float:
        if self.tolerance is not None:
            return self.tolerance
        floor = _KNOWN_TOLERANCE if self.instantaneous else OBJECTIVES[self.objective].tolerance
        return max(OPTIMIZERS[self.optimizer].tolerance, floor)

    @property
    def refereed(self) -> bool:
        """Whether runs may end before a tolerance that is tight, and not the user's."""
        tight = self.tolerance is None and not OBJECTIVES[self.objective].tolerance
        return tight and OPTIMIZERS[self.optimizer].crawls

    def described(self) -> dict[str, Any]:
        """The options as JSON values, enough to repeat the run."""
        checkpoint = None if self.checkpoint is None else os.fspath(self.checkpoint)
        values = {**vars(self), "start": self.start_name, "checkpoint": checkpoint}
        values |= {"utility": self.utility_name, "states": self.states_name}
        values |= {"starts": self.start_count, "max_iterations": self.limit}
        # To repeat the run, leave these out: a number that is given is followed to the letter.
        automatic = [name for name in ("starts", "tolerance") if getattr(self, name) is None]
        values |= {"tolerance": self.least_gain, "automatic": automatic}
        values["automatic"] += ["precoder"] * values.pop("automatic_precoder")
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
