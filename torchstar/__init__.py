"""Max-min SINR design of STAR-RIS from large-scale statistics.

The names in `__all__` are the public interface; every module below is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchstar.errors import ConvergenceWarning, InputError
from torchstar.version import __version__ as __version__

if TYPE_CHECKING:
    from torchstar.api import evaluate, load, solve
    from torchstar.channels.measured import statistics_from_matrices, statistics_from_samples
    from torchstar.channels.statistics import Statistics
    from torchstar.io.results import load_result, save_result
    from torchstar.objectives.cascaded import CascadedEquivalent
    from torchstar.objectives.gaussian import DeterministicEquivalent
    from torchstar.objectives.sampled import SampledObjective
    from torchstar.optimizers.run import Status
    from torchstar.optimizers.solution import Evaluation, Solution
    from torchstar.precoders.maxmin import Precoding, optimal_precoder

__all__ = [
    "CascadedEquivalent",
    "ConvergenceWarning",
    "DeterministicEquivalent",
    "Evaluation",
    "InputError",
    "Precoding",
    "SampledObjective",
    "Solution",
    "Statistics",
    "Status",
    "evaluate",
    "load",
    "load_result",
    "optimal_precoder",
    "save_result",
    "solve",
    "statistics_from_matrices",
    "statistics_from_samples",
]

# Imported on first use, so that `torchstar --help` does not wait for torch.
_MODULES = {
    "api": ("evaluate", "load", "solve"),
    "io.results": ("load_result", "save_result"),
    "channels.measured": ("statistics_from_matrices", "statistics_from_samples"),
    "precoders.maxmin": ("Precoding", "optimal_precoder"),
    "channels.statistics": ("Statistics",),
    "objectives.cascaded": ("CascadedEquivalent",),
    "objectives.gaussian": ("DeterministicEquivalent",),
    "objectives.sampled": ("SampledObjective",),
    "optimizers.run": ("Status",),
    "optimizers.solution": ("Evaluation", "Solution"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"torchstar.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'torchstar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
