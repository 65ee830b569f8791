"""The options of a solve, checked and with their defaults."""

import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

from torchstar.errors import InputError, require_choice, require_integer
from torchstar.limits import MAX_SAMPLES, MAX_SEED
from torchstar.solver.parts import OBJECTIVES, OPTIMIZERS, PARTS, require_compatible

if TYPE_CHECKING:
    from torch import Tensor

AUTO = "auto"
HOLDOUT = 0.25
SIMULATION_SAMPLES = 1000
_SWITCHES = ("coupled", "certify", "compiled", "instantaneous")
_SIMULATED_BY_DEFAULT = 1024  # elements, at most
_KNOWN_STARTS, _KNOWN_TOLERANCE = 3, 2e-4  # of a design for each snapshot
_LINK_STARTS = 32  # Traced channels have many local optima, and snapshots are cheap to draw.


def default_samples(elements: int) -> int:
    """The draws that a command simulates beside a prediction, unless it is told otherwise."""
    return SIMULATION_SAMPLES if elements <= _SIMULATED_BY_DEFAULT else 0


def default_objective(classic: bool, utility: str, precoder: str) -> str:
    """What `auto` means. `classic` says whether the source keeps to the paper's model's keys."""
    return "gaussian" if classic and (utility, precoder) == ("max_min", "optimal") else "delivered"


def require_samples(samples: int) -> None:
    require_integer("samples", samples, 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError("samples: one draw has no standard error; give 0, or 2 or more")


@dataclass(frozen=True, kw_only=True)
class Options:
    """As `solve` documents them. None leaves a value to the solver."""

    protocol: str = "es"
    objective: str = AUTO
    utility: str = "max_min"
    precoder: str = "optimal"
    optimizer: str = "pgam"
    start: "str | Tensor" = "network"
    checkpoint: str | os.PathLike[str] | None = None
    starts: int | None = None
    max_iterations: "int | Tensor | None" = None
    tolerance: float | None = None
    phase_bits: int | None = None
    coupled: bool = False
    certify: bool = False
    samples: int = 0
    seed: int = 0
    compiled: bool = False
    holdout: float | None = None
    instantaneous: bool = False

    def __post_init__(self) -> None:
        for kind, parts in PARTS.items():
            if not (kind == "start" and hasattr(self.start, "shape")):
                require_choice(kind, getattr(self, kind), [*parts, *[AUTO] * (kind == "objective")])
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
        switches |= {name: getattr(self, name) is not None for name in ("checkpoint", "holdout")}
        return {
            **{kind: name for kind in PARTS if (name := self._name(kind)) != AUTO},
            **{name: "on" if value else "off" for name, value in switches.items()},
            "phase_bits": {None: "none", 1: "1"}.get(self.phase_bits, "2 or more"),
        }

    def _name(self, kind: str) -> str:
        return self.start_name if kind == "start" else getattr(self, kind)

    def on(self, kind: str, classic: bool) -> "Options":
        """These options for a source of that `kind`, with the objective settled and checked."""
        options = self
        if self.objective == AUTO:
            require_compatible({"source": kind, **self.chosen()})
            default = default_objective(classic, self.utility, self.precoder)
            options = replace(self, objective="sampled" if self.instantaneous else default)
        require_compatible({"source": kind, **options.chosen()})
        raced = options.objective == "delivered" and not (self.instantaneous or self.start_only)
        if kind == "links" and raced and self.starts is None:
            return replace(options, starts=_LINK_STARTS)
        return options

    @property
    def scored_samples(self) -> int:
        """An objective on draws always gets fresh ones, since its own flatter a surface."""
        return self.samples or SIMULATION_SAMPLES * OBJECTIVES[self.objective].drawn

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

    def described(self) -> dict[str, Any]:
        """The options as JSON values, enough to repeat the run."""
        checkpoint = None if self.checkpoint is None else os.fspath(self.checkpoint)
        values = {**vars(self), "start": self.start_name, "checkpoint": checkpoint}
        values |= {"starts": self.start_count, "max_iterations": self.limit}
        # To repeat the run, leave these out: a number that is given is followed to the letter.
        automatic = [name for name in ("starts", "tolerance") if getattr(self, name) is None]
        values |= {"tolerance": self.least_gain, "automatic": automatic}
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
