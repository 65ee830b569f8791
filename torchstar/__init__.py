"""STAR-RIS design from large-scale statistics or channel snapshots.

The names in `__all__` are the public interface; every module below is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchstar.errors import ConvergenceWarning, InputError
from torchstar.version import __version__ as __version__

if TYPE_CHECKING:
    from torchstar.api.evaluate import evaluate
    from torchstar.api.modules import DeliveredRate, SampledObjective
    from torchstar.api.precoding import optimal_precoder
    from torchstar.api.solve import solve
    from torchstar.api.sources import draw, draw_channels, load
    from torchstar.io.results import load_result, save_result
    from torchstar.learning.environment import environment
    from torchstar.learning.train import train
    from torchstar.objectives.cascaded import CascadedEquivalent
    from torchstar.objectives.gaussian import DeterministicEquivalent
    from torchstar.objectives.utility import System, Utility
    from torchstar.precoders.scheme import Precoding
    from torchstar.problem.problem import Problem
    from torchstar.problem.solution import Evaluation, Solution
    from torchstar.search.run import Status
    from torchstar.sources.from_links import links_from_arrays
    from torchstar.sources.from_matrices import statistics_from_matrices
    from torchstar.sources.from_samples import statistics_from_samples
    from torchstar.sources.links import LinkSet
    from torchstar.sources.statistics import Statistics
    from torchstar.studies.compare import compare
    from torchstar.studies.plotting import plot
    from torchstar.studies.sweep import sweep

__all__ = [
    "CascadedEquivalent",
    "ConvergenceWarning",
    "DeliveredRate",
    "DeterministicEquivalent",
    "Evaluation",
    "InputError",
    "LinkSet",
    "Precoding",
    "Problem",
    "SampledObjective",
    "Solution",
    "Statistics",
    "Status",
    "System",
    "Utility",
    "compare",
    "draw",
    "draw_channels",
    "environment",
    "evaluate",
    "links_from_arrays",
    "load",
    "load_result",
    "optimal_precoder",
    "plot",
    "save_result",
    "solve",
    "statistics_from_matrices",
    "statistics_from_samples",
    "sweep",
    "train",
]

# Imported on first use, so that `torchstar --help` does not wait for torch.
_MODULES = {
    "api.sources": ("draw", "draw_channels", "load"),
    "api.solve": ("solve",),
    "learning.train": ("train",),
    "learning.environment": ("environment",),
    "api.evaluate": ("evaluate",),
    "problem.problem": ("Problem",),
    "sources.links": ("LinkSet",),
    "sources.from_matrices": ("statistics_from_matrices",),
    "sources.from_samples": ("statistics_from_samples",),
    "sources.from_links": ("links_from_arrays",),
    "sources.statistics": ("Statistics",),
    "io.results": ("load_result", "save_result"),
    "objectives.cascaded": ("CascadedEquivalent",),
    "objectives.gaussian": ("DeterministicEquivalent",),
    "objectives.utility": ("System", "Utility"),
    "search.run": ("Status",),
    "problem.solution": ("Evaluation", "Solution"),
    "precoders.scheme": ("Precoding",),
    "api.modules": ("DeliveredRate", "SampledObjective"),
    "api.precoding": ("optimal_precoder",),
    "studies.compare": ("compare",),
    "studies.plotting": ("plot",),
    "studies.sweep": ("sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"torchstar.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'torchstar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
