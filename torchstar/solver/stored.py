"""What a result brings to its evaluation besides the surface."""

import warnings
from collections.abc import Mapping
from typing import Any

from torchstar.errors import InputError
from torchstar.optimizers.solution import Solution
from torchstar.solver.fixed_powers import POWERS
from torchstar.solver.options import AUTO, Options, is_own
from torchstar.solver.parts import UTILITIES
from torchstar.solver.simulation import Design
from torchstar.sources.source import Source


def options_of(
    settings: Mapping[str, Any], source: Source, given: Mapping[str, Any], trained: Any = None
) -> dict[str, Any]:
    """The options `given`, and for the rest those in a result's `settings`.

    A result names its own utility but never runs it: that is the `trained` one, or the caller's.
    """
    options = {k: settings[k] for k in ("protocol", "utility", "precoder") if settings.get(k)}
    if options.get("utility", "max_min") not in UTILITIES and "utility" not in given:
        if trained is None:
            raise InputError(
                f"utility: this result was designed for {options['utility']}, and opening a result "
                "runs no code; name it again as FILE.py:NAME, or give max_min or sum_rate"
            )
        options["utility"] = trained[0] if isinstance(trained, tuple) else trained
    if settings.get("target_rate") and not {"utility", "precoder"} & given.keys():
        options["objective"] = settings["objective"]  # Another would not give the target again.
    made_on, here = settings.get("source"), source.origin
    # A precoder that nobody chose follows the source, which may have gained or lost its pilots.
    if is_own(given.get("utility")) or "precoder" in settings.get("automatic", ()):
        options["precoder"] = AUTO
    files = isinstance(made_on, dict) and isinstance(here, dict)
    if files and made_on.get("sha256") == here.get("sha256", 0):  # type: ignore[union-attr]
        options["holdout"] = settings.get("holdout")
    elif settings.get("holdout") and source.snapshots and not files and "holdout" not in given:
        warnings.warn(
            "all snapshots are scored; if the surface was designed on these links, that flatters "
            f"it, so give holdout={settings['holdout']:g}",
            stacklevel=3,
        )
    return options | dict(given)


def _another_utility(given: Any, recorded: str) -> bool:
    """Whether it surely is. A name in a file may be an instance's, so it proves nothing."""
    named = not isinstance(given, str) and recorded.startswith("own:")
    return named and recorded != Options(utility=given).utility_name


def design_of(result: Solution | Any, options: Mapping[str, Any] | None = None) -> Design:
    """The choices in a result that still hold under `options`; by default all of them."""
    settings, options = result.settings, options or {}
    if options and settings.get("instantaneous"):
        raise InputError("coefficients: it holds a surface for each snapshot; give one surface")
    watts = None
    if result.power_dbm is not None:
        reached = result.power_dbm.isfinite()
        watts = 10 ** (result.power_dbm / 10 - 3) if reached.any() else None
        if options and not reached.all():
            message = "where target_rate was unreachable, the score is at the source's own power"
            warnings.warn(message, stacklevel=3)
    if is_own(options.get("utility")):
        other = _another_utility(options["utility"], str(settings.get("utility")))
        return Design(result.coefficients, {} if other else result.parameters or {}, power=watts)
    same = all(
        options.get(k, AUTO) in (settings.get(k), AUTO) for k in ("protocol", "utility", "precoder")
    )
    if not same:
        return Design(result.coefficients, power=watts)
    powers = {} if result.dual_powers is None else {k: getattr(result, k) for k in POWERS}
    return Design(result.coefficients, powers, result.time_share, watts)
