"""What torchstar's own networks have in common. Each kind is a row of `parts.NETWORKS`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from torchstar.problem.options import Options
from torchstar.problem.problem import Problem
from torchstar.sources.source import Source

_OWN_RECORD = "_torchstar_about"  # A user's module may have an `about` of its own.


class Network(nn.Module, ABC):
    """A method with parameters. A user's own network needs only `forward`."""

    layers: nn.ModuleList
    width: int
    about: Mapping[str, Any]  # how it was trained, as its checkpoint records that
    gradient_norm: ClassVar[float] = 1.0  # to which training clips

    @classmethod
    @abstractmethod
    def untrained(cls, recipe: Any, source: Source) -> Self:
        """With the recipe's sizes, for that source."""

    @classmethod
    @abstractmethod
    def sized(cls, layers: int, width: int, weights: Mapping[str, Tensor]) -> Self:
        """With the shapes of a checkpoint's `weights`, which are then loaded into it."""

    @property
    def sizes(self) -> dict[str, int]:
        """Under their keys in a recipe."""
        return {"layers": len(self.layers), "width": self.width}

    @abstractmethod
    def unprojected(self, problem: Problem) -> Tensor:
        """Energy-splitting surfaces [B, 2, N]. A search on a discrete set starts from these."""

    def forward(self, problem: Problem) -> Tensor:
        """Feasible surfaces [B, 2, N]."""
        return problem.project(problem.feasible_set.at_usual_gain(self.unprojected(problem.served)))

    def require_fit(self, source: Source) -> None:
        """Refuse a source that it cannot design for."""

    def warn_of_novelty(self, source: Source, options: Options) -> None:
        """Warn of a problem that differs from those that it was trained on."""


def keep_record(network: object, about: Mapping[str, Any]) -> None:
    """Let any network, or an agent's method, remember how it was trained."""
    setattr(network, "about" if isinstance(network, Network) else _OWN_RECORD, about)


def record_of(network: object) -> Mapping[str, Any]:
    """How it was trained. It is empty for whatever `train` did not make."""
    return getattr(network, "about" if isinstance(network, Network) else _OWN_RECORD, {})
