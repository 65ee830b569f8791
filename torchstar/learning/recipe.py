"""The settings of a training run. The defaults make the shipped models."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from torchstar.errors import blaming, require_choice
from torchstar.io.overrides import apply_overrides
from torchstar.io.sources import PRESETS
from torchstar.io.text import read_text, without_empties
from torchstar.learning.stream import Ranges
from torchstar.limits import MAX_SEED
from torchstar.networks.checkpoint import MAX_LAYERS, MAX_WIDTH
from torchstar.networks.site import UserRanges
from torchstar.problem.parts import PARTS
from torchstar.scenario.section import Section, lowered

Layers = Annotated[int, Field(ge=1, le=MAX_LAYERS)]
Width = Annotated[int, Field(ge=1, le=MAX_WIDTH)]
Steps = Annotated[int, Field(ge=1)]
Count = Annotated[int, Field(ge=1, le=65_536)]
Rate = Annotated[float, Field(gt=0, le=1)]


class Schedule(Section):
    """What every recipe has."""

    layers: Layers = 8
    width: Width = 24
    steps: Steps = 24_000
    batch_size: Count = 16  # for each process
    learning_rate: Rate = 3e-3
    seed: int = Field(default=0, ge=0, le=MAX_SEED)
    save_every: Steps = 200
    validate_every: Steps = 1000
    validation_batches: Count = 24


class Recipe(Schedule):
    """For the network that serves every scenario of the paper's model."""

    scenarios: Ranges = Ranges()


class SiteRecipe(Schedule):
    """For a network that serves one site."""

    site: str
    utility: Annotated[str, BeforeValidator(lowered)] = "max_min"
    precoder: Annotated[str, BeforeValidator(lowered)] = "optimal"
    users: UserRanges = UserRanges()
    draws: Count = 4  # of each set of users
    layers: Layers = 3
    width: int = Field(default=96, ge=2, le=MAX_WIDTH)
    steps: Steps = 6000
    batch_size: Count = 48
    learning_rate: Rate = 2e-3
    validation_batches: Count = 3


def load_recipe(path: Path | None, overrides: Mapping[str, Any]) -> Recipe | SiteRecipe:
    """A recipe file, or the default recipe, with `overrides` by dotted key."""
    with blaming(path or "recipe"):
        given = apply_overrides({} if path is None else read_text(path), overrides)
        data, empties = without_empties(given)
        keys = {str(key).strip().lower() for key in data} if isinstance(data, dict) else set()
        recipe = (SiteRecipe if keys & {"site", "users"} else Recipe).parse(data)
        for key in empties:
            warnings.warn(f"{path}: {key} is empty, so its defaults are used", stacklevel=2)
        if not isinstance(recipe, SiteRecipe):
            return recipe
        for kind in ("utility", "precoder"):
            require_choice(kind, getattr(recipe, kind), PARTS[kind])
        beside = path is not None and recipe.site not in PRESETS and path.parent / recipe.site
        return (
            recipe.model_copy(update={"site": str(beside)})
            if beside and beside.is_file()
            else recipe
        )
