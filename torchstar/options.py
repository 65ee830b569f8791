"""The options of a solve: their names, their defaults and which of them go together."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torchstar.errors import InputError, require_choice, require_integer
from torchstar.limits import MAX_SAMPLES, MAX_SEED

PROTOCOLS = ("es", "ms", "ts", "conventional", "ms_rounded")
OBJECTIVES = ("gaussian", "cascaded", "cascaded_corrected", "sampled")
OPTIMIZERS = ("pgam", "lbfgs", "ga", "pgam_paper")
STARTS = ("network", "spectral", "random")

SIMULATION_SAMPLES = 1000
_SIMULATED_BY_DEFAULT = 1024  # elements, at most
_LIMITS = {"pgam": 2000, "lbfgs": 2000, "ga": 20_000, "pgam_paper": 200}
_TOLERANCES = {"pgam": 1e-8, "lbfgs": 1e-8, "ga": 1e-3, "pgam_paper": 1e-5}
_COSTLY_TOLERANCE = 1e-5
_COMPILED = ("gaussian", "lbfgs")


def default_samples(elements: int) -> int:
    """The draws that a command simulates unless it is told otherwise."""
    return SIMULATION_SAMPLES if elements <= _SIMULATED_BY_DEFAULT else 0


def scored_samples(samples: int, objective: str) -> int:
    """The sampled objective always gets fresh draws, since its frozen ones flatter a surface."""
    return samples or SIMULATION_SAMPLES * (objective == "sampled")


def require_samples(samples: int) -> None:
    require_integer("samples", samples, 0, MAX_SAMPLES)
    if samples == 1:
        raise InputError("samples: one draw has no standard error; give 0, or 2 or more")


@dataclass(frozen=True)
class Options:
    """Checked options, as `solve` documents them. None is replaced by its default."""

    protocol: str
    objective: str
    optimizer: str
    start: Any
    checkpoint: Any
    starts: Any
    max_iterations: Any
    tolerance: Any
    phase_bits: int | None
    coupled: bool
    certify: bool
    samples: int
    seed: int
    compiled: bool = False

    def __post_init__(self) -> None:
        require_choice("protocol", self.protocol, PROTOCOLS)
        require_choice("objective", self.objective, OBJECTIVES)
        require_choice("optimizer", self.optimizer, OPTIMIZERS)
        if not hasattr(self.start, "shape"):
            require_choice("start", self.start, STARTS)
        self._fill_defaults()
        require_integer("starts", self.starts, 1, 100_000)
        if not getattr(self.max_iterations, "shape", ()):
            require_integer("max_iterations", self.max_iterations, 0, 10**7)
            object.__setattr__(self, "max_iterations", int(self.max_iterations))
        if not (isinstance(self.tolerance, Real) and 0 <= float(self.tolerance) < math.inf):
            raise InputError(f"tolerance: got {self.tolerance!r}; give a number, 0 or more")
        if self.phase_bits is not None:
            require_integer("phase_bits", self.phase_bits, 1, 16)
        for name in ("coupled", "certify", "compiled"):
            if getattr(self, name) not in (False, True):
                raise InputError(f"{name}: got {getattr(self, name)!r}; give True or False")
        require_samples(self.samples)
        require_integer("seed", self.seed, 0, MAX_SEED)
        self._refuse_combinations()

    @property
    def start_only(self) -> bool:
        return isinstance(self.max_iterations, int) and self.max_iterations == 0

    @property
    def start_name(self) -> str:
        return self.start if isinstance(self.start, str) else "given"

    def _fill_defaults(self) -> None:
        costly = self.objective != "gaussian"
        defaults = {
            "starts": 1 if costly or self.optimizer == "ga" or self.start_only else 5,
            "max_iterations": _LIMITS[self.optimizer],
            "tolerance": max(_TOLERANCES[self.optimizer], _COSTLY_TOLERANCE * costly),
        }
        for name, default in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)

    def _refuse_combinations(self) -> None:
        if self.coupled and self.protocol != "es":
            raise InputError(
                f"coupled: under {self.protocol} an element uses one phase at a time, so there is "
                "nothing to couple; use protocol es"
            )
        if self.coupled and self.phase_bits == 1:
            raise InputError("coupled: a quarter turn needs phase_bits of 2 or more; raise it")
        if self.certify and self.objective != "gaussian":
            raise InputError("certify: the bound is on the gaussian objective; use that one")
        if self.certify and self.protocol == "ts":
            raise InputError("certify: the bound does not cover ts; use another protocol")
        plain = self.protocol == "es" and not self.coupled and self.phase_bits is None
        if self.compiled and not (plain and (self.objective, self.optimizer) == _COMPILED):
            raise InputError(
                "compiled: it covers optimizer lbfgs on the gaussian objective, under es with free "
                "phases; use those, or leave compiled out"
            )
        if self.checkpoint is not None and self.start_name != "network":
            raise InputError("checkpoint: only the network start reads one; use start network")

    def described(self) -> dict[str, Any]:
        """The options as JSON values."""
        checkpoint = None if self.checkpoint is None else os.fspath(self.checkpoint)
        values = {**vars(self), "start": self.start_name, "checkpoint": checkpoint}
        return {k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()}
