"""What a result or a file brings to its evaluation: the surface, and what was designed with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from torchstar.api.responses import response_for, with_group_size
from torchstar.errors import InputError, blaming, warn
from torchstar.io.atomic import PathLike
from torchstar.io.frequencies import band_of
from torchstar.io.given_surfaces import is_table, load_controls, load_surface
from torchstar.io.results import AXES, is_result, load_result, side_axis
from torchstar.objectives.mmse import POWERS
from torchstar.problem.case import Case
from torchstar.problem.checks import check_gains, warn_of_gain
from torchstar.problem.design import Design
from torchstar.problem.options import AUTO, Options, is_own, recorded_name
from torchstar.problem.parts import PROTOCOLS, UTILITIES
from torchstar.problem.solution import Solution
from torchstar.sources.arrays import numeric
from torchstar.sources.drops import RandomUsers
from torchstar.sources.source import Source, conform
from torchstar.surfaces.response import Blocks, Response, as_surface
from torchstar.tensors import CPU


@dataclass(frozen=True)
class Stored:
    coefficients: Tensor
    settings: Mapping[str, Any] = field(default_factory=dict)
    time_share: Tensor | None = None
    result: Solution | None = None
    own_power: bool = True  # whether a least power is scored at that power
    controls: Mapping[str, Tensor] | None = None  # of an own surface

    @classmethod
    def of(cls, given: Tensor | Solution | Module | Mapping[str, Tensor]) -> Self:
        if isinstance(given, Module | Mapping):
            named = dict(given.named_parameters()) if isinstance(given, Module) else given
            with blaming("coefficients"):
                controls = {k: torch.tensor(numeric(k, each)) for k, each in named.items()}
            return cls(torch.empty(0, device=CPU), controls=controls)
        if isinstance(given, Solution):
            settings = {**given.settings, AXES: given.surface_axes}
            return cls(given.coefficients, settings, given.time_share, given, True, given.controls)
        return cls(given)

    @classmethod
    def load(cls, path: PathLike, source: Source, given: Mapping[str, Any]) -> Self:
        """For an evaluation under the options `given`."""
        if given.get("surface_model") and is_table(path):
            raise InputError(f"{path}: it holds no controls; leave surface_model out, or give .mat")
        if given.get("surface_model") and not is_result(path):
            return cls(torch.empty(0, device=source.device), controls=load_controls(path))
        groups = given.get("group_size") not in (None, 1)
        coefficients, settings, share = load_surface(path, source, groups)
        result = (
            load_result(path) if "shapes" in settings or settings.get("instantaneous") else None
        )
        controls = result.controls if result else None
        return cls(coefficients.to(source.device), settings, share, result, controls=controls)


def _is_redrawn(settings: Mapping[str, Any]) -> bool:
    return settings.get("method") == "random"


def options_of(stored: Stored, source: Source, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options `given`, and for the rest those in a result's settings.

    A result names its own utility but never runs it: that is the trained one, or the caller's.
    """
    settings, trained = stored.settings, stored.result and stored.result.utility
    names = ("protocol", "utility", "precoder", "max_min")
    options = {name: settings[name] for name in names if settings.get(name)}
    if options.get("utility", "max_min") not in UTILITIES and "utility" not in given:
        if trained is None:
            raise InputError(
                f"utility: this result was designed for {options['utility']}, and opening a result "
                "runs no code; name it again as FILE.py:NAME, or give max_min or sum_rate"
            )
        options["utility"] = trained[0] if isinstance(trained, tuple) else trained
    if settings.get("target_rate") and not {"utility", "precoder"} & given.keys():
        options["objective"] = settings["objective"]  # Another would not give the target again.
    if _is_redrawn(settings):  # The new random surfaces must come from the same feasible set.
        names = ("phase_bits", "coupled", "group_size", "reciprocal")
        options |= {name: settings[name] for name in names if name in settings}
        if settings.get("surface_model") and "surface_model" not in given:
            raise InputError(
                f"surface_model: each draw needs a new {settings['surface_model']}, and opening a "
                "result runs no code; name it again as FILE.py:NAME"
            )
    table = stored.result and stored.result.states
    if table and (_is_redrawn(settings) or (table.band is not None and source.subcarriers > 1)):
        options["states"] = table
    made_on, here = settings.get("source"), source.origin
    # A precoder that nobody chose follows the source, which may have gained or lost its pilots.
    if is_own(given.get("utility")) or "precoder" in settings.get("automatic", ()):
        options["precoder"] = AUTO
    if is_own(given.get("utility")):
        options["max_min"] = AUTO
    files = isinstance(made_on, dict) and isinstance(here, dict)
    same_file = files and made_on.get("sha256") == here.get("sha256", 0)  # type: ignore[union-attr]
    # Surfaces for single snapshots belong to those, in any file.
    kept = same_file or settings.get("instantaneous")
    options["test_share"] = (settings.get("holdout") or 0) if kept else 0
    several = (source.snapshots or 0) > 1
    if settings.get("holdout") and several and not (files or kept or "holdout" in given):
        warn(
            "all snapshots are scored; if the surface was designed on these links, its rate is too "
            f"high on most of them, so give holdout={settings['holdout']:g}"
        )
    return options | dict(given)


def _fits(shape: tuple[int, ...], axes: str, source: Source) -> bool:
    """Whether surfaces of this `shape` can be the source's, with these `axes` on each side."""
    lead, own = shape[: -len(axes) - 1], shape[-len(axes) - 1 :]
    sizes = dict(zip(f"W{axes}", own, strict=False))
    wanted = {"W": 2, "N": source.elements, "F": source.subcarriers}
    if len(own) <= len(axes) or any(wanted.get(k, size) != size for k, size in sizes.items()):
        return False
    leads = (), (1,), (source.snapshots,), source.batch_shape
    return sizes.get("F") != 1 and (source.random_users or lead in leads)


def _axes_of(stored: Stored, source: Source, options: Options) -> str:
    """Those of one surface's side: N, with F before it or L after it."""
    shape, elements = tuple(getattr(stored.coefficients, "shape", ())), source.elements
    if stored.settings.get(AXES) or stored.result:
        return (stored.settings.get(AXES) or "N").removeprefix("S")
    fitting = [axes for axes in ("N", "NL", "FN", "FNL") if _fits(shape, axes, source)]
    if options.group_size:
        fitting = [x for x in fitting if ("L" in x) == (options.group_size != 1)] or fitting
    if len(fitting) > 1 and fitting[0] != "N":
        raise InputError(
            f"coefficients: the shape {shape} fits the axes {' and '.join(fitting)}; give the "
            "result itself, or group_size, which is 1 for a diagonal surface on each subcarrier"
        )
    return fitting[0] if fitting else "NL" if shape[-3:-1] == (2, elements) else "N"


def _matrices(stored: Stored, source: Source, options: Options, axes: str) -> Tensor:
    """Θ [..., 2, F, N, L]."""
    with blaming("coefficients"):
        values = as_surface(source, stored.coefficients, stored.coefficients.shape[-1:])
    matrices = values.to(source.dtype.to_complex())
    matrices = matrices if "L" in axes else matrices.unsqueeze(-1)
    matrices = matrices if "F" in axes else matrices.unsqueeze(-3)
    *_, band, elements, group = matrices.shape
    if elements != source.elements or elements % group or band not in (1, source.subcarriers):
        raise InputError(
            f"coefficients: their axes {axes} are {tuple(values.shape[-len(axes) :])}; give N = "
            f"{source.elements}, an L that divides it, and any F = {source.subcarriers}"
        )
    if options.group_size not in (None, group):
        raise InputError(f"group_size: the surface has groups of {group}; leave group_size out")
    reflection = matrices.select(-4, 1).unflatten(-2, (-1, group))
    if options.reciprocal and not reflection.allclose(reflection.mT, atol=1e-4):
        raise InputError("reciprocal: the surface's reflection is not symmetric; leave it out")
    return matrices


def as_held(
    stored: Stored, source: Source, options: Options
) -> tuple[Stored, Options, Response | None]:
    """With its surfaces as the search holds them, and their response if that is not diagonal."""
    options = with_group_size(source, options)
    if options.surface_model is not None:
        model: Any = response_for(source, options, not _is_redrawn(stored.settings))
        if stored.controls is None and stored.result is None:
            with blaming("coefficients"):
                surfaces = model.taken(source, stored.coefficients)
        else:
            axes = stored.result.surface_axes if stored.result else None
            count = stored.result and stored.coefficients.shape[: side_axis(axes)].numel()
            surfaces = model.of_named(stored.controls or {}, count)
            pooled = stored.settings.get("instantaneous") or stored.settings.get("drops")
            surfaces = surfaces if pooled or source.batch_shape else surfaces.squeeze(0)
        return replace(stored, coefficients=surfaces), options, model
    if stored.controls is not None and stored.result is None:
        raise InputError("coefficients: these are controls by name; give their surface_model too")
    axes = _axes_of(stored, source, options)
    made_for, band = stored.settings.get("frequencies_ghz"), band_of(source)
    if made_for and len(made_for) == len(band) and not np.allclose(made_for, band):
        warn(
            f"the stored response is that at {made_for[0]:g} to {made_for[-1]:g} GHz, and the "
            "source has other frequencies; give surface_model to compute it for those"
        )
    if axes == "N" and options.diagonal and not stored.settings.get("surface_model"):
        return stored, options, None
    if axes == "N":
        stored = replace(stored, coefficients=conform(source, stored.coefficients))
    matrices = _matrices(stored, source, options, axes)
    stored = replace(stored, coefficients=Blocks.of_matrices(matrices))
    response = Blocks(matrices.shape[-1], matrices.shape[-3])
    return stored, replace(options, stored_response=True), response


def _with_its_drops(stored: Stored, source: Source, options: Options) -> Options:
    count, seed = len(stored.coefficients), stored.settings.get("seed", options.seed)
    if not source.random_users:
        raise InputError(
            "coefficients: each belongs to one drop of random users, and this source has none; "
            "give that scenario, or one surface [2, N]"
        )
    if options.drops not in (None, count):
        raise InputError(f"drops: there are surfaces for {count} drops; leave drops out")
    if options.seed not in (0, seed):
        raise InputError(f"seed: the surfaces belong to the drops of seed {seed}; use it")
    made_for = None if stored.result is None else stored.result.positions
    if made_for is not None and isinstance(source, RandomUsers):
        here = source.positions(count, seed)
        if not (made_for.shape == here.shape and here.allclose(made_for.to(here), atol=1e-3)):
            warn("the surfaces were designed for users at other positions than these drops have")
    return replace(options, drops=count, seed=seed)


def _check_function(made_on: Any, source: Source) -> None:
    """For surfaces that belong to single channels or drops, of which a function makes its own."""
    before, now = (each if isinstance(each, dict) else {} for each in (made_on, source.origin))
    if before and ("function" in before) != (source.kind == "function"):
        made = f"the function {before['function']}" if "function" in before else "no function"
        raise InputError(
            f"coefficients: each belongs to one channel or drop, made by {made}, and this source "
            "has others; give the source that they were designed for, or one surface [2, N]"
        )
    if "function" in before and now and any(before[k] != now[k] for k in ("sha256", "keys")):
        warn(
            f"the surfaces were designed on {before['function']} with other code or keys, so its "
            "channels may not be these"
        )


def paired(stored: Stored, source: Source, options: Options) -> Options:
    """Under `instantaneous`, if there is a surface for each channel: with those very channels."""
    settings, shape = stored.settings, tuple(getattr(stored.coefficients, "shape", ()))
    if len(shape) == 3:
        _check_function(settings.get("source"), source)
    if len(shape) == 3 and (source.random_users or settings.get("drops")):
        options = _with_its_drops(stored, source, options)
    if not settings.get("instantaneous"):
        each = len(shape) == 3 and source.snapshots is not None
        return replace(options, instantaneous=each)
    count, origin = shape[0] if len(shape) == 3 else 1, settings.get("source")
    if isinstance(origin, dict) and ("scenario" in origin) and source.snapshots is not None:
        raise InputError(
            "coefficients: each belongs to one draw of a scenario, and these links are other "
            "channels; give that scenario, or design on the links"
        )
    if source.pilots is not None and (stored.result is None or stored.result.pilots is None):
        raise InputError("pilot_dbm: this result was designed on known channels; leave it out")
    if source.snapshots is None and options.seed not in (0, settings["seed"]):
        raise InputError(
            f"seed: the surfaces belong to the draws of seed {settings['seed']}; use it"
        )
    samples = settings["samples"] if source.snapshots else count
    options = replace(options, one_generator="draws" not in settings)
    return replace(options, instantaneous=True, samples=samples, seed=settings["seed"])


def _surfaces(case: Case, coefficients: Tensor) -> Tensor:
    """[B, ·, ·], as the search holds them."""
    surfaces, options = coefficients, case.problem.options
    surfaces = (conform(case.test, surfaces) if options.diagonal else surfaces).detach()
    if options.instantaneous and surfaces.shape[:-2].numel() != case.count:
        raise InputError(
            f"coefficients: got {surfaces.shape[:-2].numel()} surfaces for {case.count} snapshots; "
            "give one surface [2, N], or one for each"
        )
    batch = (case.count,) if options.per_drop else case.test.batch_shape
    if not options.instantaneous and surfaces.shape[:-2] not in ((), batch):
        raise InputError("coefficients: give one surface, or one for each scenario")
    matrices = case.problem.response.matrices(surfaces)
    if matrices.select(-4, 0).any() and not PROTOCOLS[options.protocol].transmits:
        raise InputError(
            f"protocol: under {options.protocol} nothing passes through, and this surface "
            "transmits; set its transmission to 0, or use protocol es"
        )
    if options.diagonal:
        check_gains(case.problem, surfaces)
    else:
        warn_of_gain(case.problem, matrices)
    return surfaces.expand(case.count, -1, -1)


def _power(stored: Stored) -> Tensor | None:
    """A least power [B] in watts; infinite where the target was unreachable."""
    result = stored.result
    if result is None or result.power_dbm is None or not stored.own_power:
        return None
    levels = result.power_dbm if result.snapshot_power_dbm is None else result.snapshot_power_dbm
    if not levels.isfinite().all():
        warn("where target_rate was unreachable, the score is at the source's own power")
    return 10 ** (levels.view(-1) / 10 - 3) if levels.isfinite().any() else None


def _beams(case: Case, result: Solution) -> Tensor:
    """As a `Design` holds them, so that they follow the budget."""
    source = case.test
    assert result.precoders is not None
    assert result.powers is not None
    shape = (case.count, source.subcarriers, source.antennas, source.columns)
    if result.precoders.numel() != torch.Size(shape).numel():
        raise InputError(
            f"precoders: the result has them for other sizes than {shape}; use the source that it "
            "was designed for, or give a precoder to compute them anew"
        )
    powers = result.powers.to(source.power).view(*shape[:2], 1, -1)
    spent = powers * source.weight
    sides = [(spent * (source.side == side)).sum(-1, keepdim=True) for side in (0, 1)]
    spent = torch.maximum(*sides) if result.time_share is not None else sides[0] + sides[1]
    budget = spent.new_tensor(result.settings.get("budget_watts", 0))
    if result.snapshot_power_dbm is not None:
        budget = 10 ** (result.snapshot_power_dbm.to(spent).view(-1, 1, 1, 1) / 10 - 3)
    # Only a method's own beams may leave part of the budget unused.
    budget = budget.nan_to_num(0, 0).maximum(spent).clamp_min(torch.finfo(spent.dtype).tiny)
    return (
        result.precoders.to(source.device, source.dtype.to_complex()).view(shape)
        * (powers / budget).sqrt()
    )


def _time_share(case: Case, share: Tensor | None) -> Tensor | None:
    if share is None or not case.problem.options.slotted:
        return None
    if share.numel() not in (1, case.count) or not ((share >= 0) & (share <= 1)).all():
        raise InputError("time_share: give a share from 0 to 1, for each surface")
    return share.to(case.test.power).view(-1).expand(case.count)


def _another_utility(given: Any, recorded: str) -> bool:
    """Whether it surely is. A name in a file may be an instance's, so it proves nothing."""
    named = not isinstance(given, str) and recorded.startswith("own:")
    return named and recorded != recorded_name(given)


def design_of(stored: Stored, case: Case, options: Mapping[str, Any], keep_beams: bool) -> Design:
    """The stored choices that still hold under the `options` from `options_of`."""
    result, settings, source = stored.result, stored.settings, case.test
    surfaces, power = _surfaces(case, stored.coefficients), _power(stored)
    names = [name for name in ("protocol", "utility", "precoder") if name in settings]
    same = all(options.get(name, AUTO) in (settings[name], AUTO) for name in names)
    parameters: Mapping[str, Tensor] = {}
    choices: dict[str, Any] = {}
    if result is not None and case.problem.options.own:
        if not _another_utility(options["utility"], str(settings.get("utility"))):
            parameters = result.parameters or {}
    elif result is not None and same:
        if result.dual_powers is not None:
            parameters = {name: getattr(result, name) for name in POWERS}
        if result.precoders is not None and keep_beams:
            choices["beams"] = _beams(case, result)
    if result is not None and case.problem.options.from_pilots and source.pilots and result.pilots:
        # Stored beams needed every round of pilots. A new precoder adds its own to the patterns.
        rounds = round(float(result.pilots / source.pilots.symbols))
        choices["patterns"] = rounds if "beams" in choices else settings.get("patterns", rounds)
    if result is not None and stored.coefficients.ndim == 2:
        parameters = {k: v.expand(case.count, *v.shape) for k, v in parameters.items()}
    parameters = {name: each.to(source.device) for name, each in parameters.items()}
    return Design.given(
        surfaces,
        # Without any, an own utility is scored as it is, and a precoder's powers are fitted.
        parameters=parameters if parameters or case.problem.options.own else None,
        time_share=_time_share(case, stored.time_share if same else None),
        power=None if power is None else power.to(source.device).expand(case.count),
        redrawn=_is_redrawn(settings) and not case.problem.options.instantaneous,
        **choices,
    )
