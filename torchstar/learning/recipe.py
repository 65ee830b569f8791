"""The settings of a training run. The defaults make the shipped models."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, create_model

from torchstar.errors import InputError, blaming, require_choice
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.atomic import code_file
from torchstar.io.overrides import apply_overrides, key_path
from torchstar.io.sources import ARRAY_KEYS, PRESETS
from torchstar.io.text import read_text, without_empties
from torchstar.learning.stream import Ranges
from torchstar.limits import MAX_SEED
from torchstar.networks.checkpoint import MAX_LAYERS, MAX_WIDTH
from torchstar.networks.pilot_network import MAX_PATTERNS
from torchstar.networks.site import UserRanges
from torchstar.problem import option_values
from torchstar.problem.option_table import Option, options_of_command
from torchstar.problem.options import Options, is_own
from torchstar.problem.parts import NETWORKS
from torchstar.scenario.schema import Scenario
from torchstar.scenario.section import Section, lowered
from torchstar.sources.source import Source


def _lowered_name(value: Any) -> Any:
    return value if isinstance(value, str) and ".py" in value else lowered(value)


Layers = Annotated[int, Field(ge=1, le=MAX_LAYERS)]
Width = Annotated[int, Field(ge=1, le=MAX_WIDTH)]
Steps = Annotated[int, Field(ge=1)]
Count = Annotated[int, Field(ge=1, le=65_536)]
Rate = Annotated[float, Field(gt=0, le=1)]
Name = Annotated[Any, BeforeValidator(_lowered_name)]

_OPTIONS = options_of_command("train")
_FILE_KEYS = {"site", "network"} | {k for k, each in _OPTIONS.items() if each.values.takes_objects}
_OBSERVES = {row.observes: name for name, row in NETWORKS.items() if row.observes}
# The keys of a source, which a recipe may change as `--set` does for `solve`.
_SOURCE_KEYS = {*Scenario.model_fields, *ARRAY_KEYS} - {"users"}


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


def _key_for(option: Option) -> tuple[Any, Any]:
    """Its type and its default. The type only reads text: `Options` checks the value."""
    values = option.values
    if isinstance(values, option_values.Name):
        return Name, option.default
    if values.flag_type in (int, float):
        return values.flag_type | None, option.default
    if values.flag_type is bool:
        return bool, option.default
    return Any, option.default


_OPTION_KEYS: dict[str, Any] = {name: _key_for(each) for name, each in _OPTIONS.items()}
_WithOptions: Any = create_model("_WithOptions", __base__=Schedule, **_OPTION_KEYS)


class SiteRecipe(_WithOptions):
    """For a network that serves one source. It also has the options that `train` takes as keys."""

    site: Any
    network: Any = None  # a user's own: a module, or FILE.py:NAME
    observes: Name = "statistics"  # which chooses among ours
    patterns: int | None = Field(default=None, ge=1, le=MAX_PATTERNS)  # under `observes: pilots`
    users: UserRanges = UserRanges()
    draws: Count = 4  # of each set of users
    layers: Layers = 3
    width: int = Field(default=96, ge=2, le=MAX_WIDTH)
    steps: Steps = 6000
    batch_size: Count = 48
    learning_rate: Rate = 2e-3
    validation_batches: Count = 3

    _changes: dict[str, Any] = {}  # to the site's own keys, as `load` takes them

    @property
    def changes(self) -> dict[str, Any]:
        return self._changes

    @property
    def kind(self) -> str:
        """Its network's row of `NETWORKS`."""
        return _OBSERVES[self.observes] if self.network is None else "own"

    def options(self) -> Options:
        return Options.among({name: value for name, value in self if value is not None})


def _dotted(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return {key: value}
    return {k: v for name in value for k, v in _dotted(f"{key}.{name}", value[name]).items()}


def _is_of_a_user(key: str) -> bool:
    """Whether it is as `users.0.count`, a key of the source, and not one of the recipe's ranges."""
    path = key_path(key)
    return len(path) > 1 and path[0] == "users" and (path[1] == "*" or path[1].isdecimal())


def _site_recipe(data: dict[str, Any], of_users: Mapping[str, Any]) -> SiteRecipe:
    changes: dict[str, Any] = {}
    source_keys = _SOURCE_KEYS
    if is_own(data.get("site")):  # A channel function names its keys itself.
        source_keys = _keys(data) - (SiteRecipe.model_fields.keys() - {"users"})
    for key in [key for key in data if lowered(key) in source_keys]:
        changes |= _dotted(key, data.pop(key))
    recipe = SiteRecipe.parse(data)
    require_choice("observes", recipe.observes, _OBSERVES)
    given = recipe.model_fields_set
    if recipe.network is not None:
        if not is_own(recipe.network):
            raise InputError(f"network: got {recipe.network!r}; give a module, or FILE.py:NAME")
        for name in sorted(given & {"layers", "width", "observes"}):
            raise InputError(f"{name}: it is for torchstar's own networks; leave it out")
    if "patterns" in given and recipe.kind != "pilots":
        raise InputError("patterns: they belong to observes: pilots; set that, or leave them out")
    defaults = {k: v for k, v in NETWORKS[recipe.kind].defaults.items() if k not in given}
    recipe = SiteRecipe.model_construct(given, **dict(recipe) | defaults)
    recipe._changes = changes | dict(of_users)
    recipe.options()  # A bad one is refused before Lightning is imported.
    return recipe


def _beside(folder: Path, data: dict[str, Any]) -> dict[str, Any]:
    """With the files that it names taken from the recipe's own `folder`, if they are there."""

    def located(key: Any, value: Any) -> Any:
        named = lowered(key) in _FILE_KEYS and isinstance(value, str)
        if not named or value in PRESETS or not (folder / (code_file(value) or value)).exists():
            return value
        return str(folder / value)

    return {key: located(key, value) for key, value in data.items()}


def _keys(data: Any) -> set[Any]:
    return set(map(lowered, data)) if isinstance(data, dict) else set()


def recipe_file(source: Any) -> Path | None:
    """The file, if `source` is a recipe, and not something that `solve` takes."""
    if source is None or isinstance(source, Source) or is_own(source):
        return None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source: got {type(source).__name__}; give a recipe, or a source")
    path = Path(source)
    if (str(source) in PRESETS and not path.is_file()) or path.suffix.lower() in ARRAY_SUFFIXES:
        return None
    if code_file(str(source)):  # The command gives FILE.py:NAME as a path.
        return None
    with blaming(path):
        keys = _keys(read_text(path))
    return path if "site" in keys or not keys & {"surface", "base_station"} else None


def load_recipe(source: Any, overrides: Mapping[str, Any]) -> Recipe | SiteRecipe:
    """A recipe file, or the default recipe for a source or for none, with `overrides` by key."""
    path, site = recipe_file(source), {"site": source}
    if isinstance(source, os.PathLike):
        site = {"site": os.fspath(source)}
    with blaming(path or "recipe"):
        given = read_text(path) if path else {} if source is None else site
        if not path and source is not None and ["site"] in map(key_path, overrides):
            raise InputError("site: the source is the site already; leave one of them out")
        of_users = {key: value for key, value in overrides.items() if _is_of_a_user(key)}
        others = {key: value for key, value in overrides.items() if key not in of_users}
        data, empties = without_empties(apply_overrides(given, others))
        recipe: Recipe | SiteRecipe
        if of_users or _keys(data) & {"site", "users", "network"}:
            recipe = _site_recipe(_beside(path.parent, data) if path else data, of_users)
        else:
            recipe = Recipe.parse(data)
    if path and not given:
        warnings.warn(f"{path}: it holds no keys, so the default recipe is used", stacklevel=2)
    for key in empties:
        warnings.warn(f"{path}: {key} is empty, so its defaults are used", stacklevel=2)
    return recipe
