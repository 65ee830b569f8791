"""`evaluate`: the scorer alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from torchstar.api.entrance import case_of
from torchstar.api.keywords import with_keywords
from torchstar.api.outputs import require_plottable, save_plot
from torchstar.api.sources import SourceLike, prepared
from torchstar.api.stored import Stored, as_held, design_of, options_of, paired
from torchstar.io.atomic import PathLike, require_inputs_kept
from torchstar.io.overrides import key_path
from torchstar.problem import checks
from torchstar.problem.design import Design
from torchstar.problem.option_table import options_of_command
from torchstar.problem.options import Options
from torchstar.problem.scorer import score
from torchstar.problem.solution import Evaluation, Solution
from torchstar.progress import Callback, Monitor
from torchstar.sources.source import Source


@with_keywords(options_of_command("evaluate"))
def evaluate(
    source: SourceLike,
    coefficients: Tensor | Solution | Module | Mapping[str, Tensor],
    *,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    plot: PathLike | None = None,
    callback: Callback | None = None,
    **keywords: Any,
) -> Evaluation:
    """The objective's value, and with `samples` the delivered rate, of a surface [..., 2, N].

    The keywords are those of `solve`. Among protocols only `ts` scores differently. A link set is
    scored on all its snapshots, or with `holdout` on the same last ones as in `solve`.

    A matrix [2, N, N], or [2, N, L] for groups, is scored as it is. With `surface_model`, give its
    real controls [P], those by name, or a result that has them. A module, such as a result's
    `surface_model`, is scored at its own controls.

    Surfaces [S, 2, N] for a link set of S snapshots are paired with them, as under `instantaneous`.
    Random users take one surface for all `drops`, or surfaces [D, 2, N] for the drops of `seed`.

    A `Solution` in place of the surface brings all that was designed with it: its least power, its
    share of time, `mmse`'s powers and a utility's parameters. Under `instantaneous` it brings its
    beams, unless you give `precoder`. Its own protocol, utility, precoder and, on the same link
    file, holdout then stand for keywords that you leave out, as does the objective of a least
    power. `power_dbm` among the `overrides` replaces its least power.
    """
    given = {name: value for name, value in keywords.items() if value is not None}
    if isinstance(coefficients, Module):
        given.setdefault("surface_model", coefficients)
    require_inputs_kept([plot], [source, *given.values()])
    with prepared(source, device, overrides) as loaded:
        stored = Stored.of(coefficients)
        stored = replace(stored, own_power=["power_dbm"] not in map(key_path, overrides or ()))
        if isinstance(stored.coefficients, Tensor) and (device or stored.result):
            stored = replace(stored, coefficients=stored.coefficients.to(loaded.device))
        return evaluated(loaded, stored, given, plot, callback)[2]


@torch.no_grad()
def evaluated(
    source: Source,
    stored: Stored,
    given: Mapping[str, Any],
    plot: PathLike | None,
    callback: Callback | None,
) -> tuple[Options, Design, Evaluation]:
    """`evaluate` under the options `given`, with the options and the design that it scored."""
    require_plottable(source, plot)
    chosen = options_of(stored, source, given)
    stored, options, response = as_held(stored, source, Options(**chosen))
    case = case_of(source, paired(stored, source, options), Monitor(callback), response)
    design = design_of(stored, case, chosen, keep_beams="precoder" not in given)
    checks.check_rank(case.problem)
    if design.redrawn:
        checks.check_amplifier(case.problem)
    checks.warn_of_fitting(case, design)
    design, result = score(case, design)
    checks.warn_of_result(case, design, result)
    if plot is not None:
        save_plot(case, design, result, plot, source)
    return case.problem.options, design, result
