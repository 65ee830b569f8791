"""The settings of a training run. The defaults make the shipped model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import Field

from torchstar.errors import blaming
from torchstar.io.overrides import apply_overrides
from torchstar.io.text import read_text
from torchstar.learning.stream import Ranges
from torchstar.limits import MAX_SEED
from torchstar.scenario.section import Section
from torchstar.warmstart.checkpoint import MAX_LAYERS, MAX_WIDTH


class Recipe(Section):
    layers: int = Field(default=8, ge=1, le=MAX_LAYERS)
    width: int = Field(default=24, ge=1, le=MAX_WIDTH)
    steps: int = Field(default=24_000, ge=1)
    batch_size: int = Field(default=16, ge=1, le=65_536)  # for each process
    learning_rate: float = Field(default=3e-3, gt=0, le=1)
    seed: int = Field(default=0, ge=0, le=MAX_SEED)
    save_every: int = Field(default=200, ge=1)
    validate_every: int = Field(default=1000, ge=1)
    validation_batches: int = Field(default=24, ge=1, le=10_000)
    scenarios: Ranges = Ranges()


def load_recipe(path: Path | None, overrides: Mapping[str, Any]) -> Recipe:
    """A recipe file, or the default recipe, with `overrides` by dotted key."""
    with blaming(path or "recipe"):
        return Recipe.parse(apply_overrides({} if path is None else read_text(path), overrides))
