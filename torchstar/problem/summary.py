"""The fields of an `Evaluation`, from what each draw delivered. Each has a leading axis B."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torchstar.objectives.outcome import Outcome
from torchstar.precoders.sinr import sinr_of
from torchstar.problem.design import Design
from torchstar.problem.problem import Problem
from torchstar.sources.source import Source

Fields = dict[str, Any]


def standard_error(values: Tensor) -> Tensor:
    """Of the means [B, ...] of `values` [B, S, ...], without those that are no numbers."""
    defined = values.isfinite()
    values, count = values.where(defined, torch.nan), defined.sum(1)
    squares = (values - values.nanmean(1, keepdim=True)).square().nansum(1)
    return (squares / (count * (count - 1))).sqrt()


def _rates(problem: Problem, design: Design, outcome: Outcome, error: Tensor | None) -> Fields:
    rates, pilots = outcome.user_rates, problem.training.pilots
    assert rates is not None
    assert outcome.values is not None
    assert outcome.each_draw is not None
    assert outcome.power_shares is not None
    rate = outcome.values.mean(1)
    scale = problem.metric.scale.expand_as(rate)
    fields = {
        "sinr": sinr_of(rate / scale),
        "rate_scale": scale,
        "simulated_rate": rate,
        "simulated_rate_error": error,
        "simulated_rate_p5": outcome.each_draw.quantile(0.05, 1),
        "user_rates": rates.mean(1),
        "user_rates_p5": torch.stack([each.quantile(0.05, 1) for each in rates.unbind(-1)], -1),
        "power_shares": outcome.power_shares.mean(1),
        "snapshot_rates": rates,
        "draw_rates": outcome.values,
        **(design.parameters or {}),
    }
    if (threshold := problem.options.outage) is not None:
        fields["outage"] = outage = (rates < threshold).to(rates.dtype).mean(1)
        if error is not None:
            fields["outage_error"] = (outage * (1 - outage) / (rates.shape[1] - 1)).sqrt()
    if pilots is not None and pilots.coherence.isfinite().all():
        left = 1 - design.rounds * pilots.symbols / pilots.coherence
        fields["net_rate"] = left.clamp_min(0) * rate
    return fields


def _values(outcome: Outcome, error: Tensor | None, dtype: torch.dtype) -> Fields:
    assert outcome.values is not None
    assert outcome.undefined is not None
    values = outcome.values.to(dtype)
    defined = values.isfinite()
    # With most draws missing, the rest are no estimate of anything.
    enough = 2 * defined.sum(1) >= values.shape[1]
    return {
        "sinr": None,
        "value": values.where(defined, torch.nan).nanmean(1).where(enough, torch.nan),
        "value_error": error,
        "snapshot_values": values,
        "undefined_draws": outcome.undefined.maximum(~defined).sum(1),
        "terms": outcome.terms.nanmean(1).to(dtype),
        "terms_error": None if error is None else standard_error(outcome.terms).to(dtype),
    }


def _allowed_errors(drops: int, constraints: int) -> float:
    """By how many standard errors a constraint may be below 0. For one scenario that is 2.

    Among many drops some would miss that by chance, so all of them together get the chance of one
    such miss (Bonferroni's correction).
    """
    normal = NormalDist()
    return 2.0 if drops == 1 else -normal.inv_cdf(normal.cdf(-2) / (drops * constraints))


def constraint_fields(outcome: Outcome, drops: int, sampled: bool, dtype: torch.dtype) -> Fields:
    """For instances whose constraints are `sampled`, or else exact."""
    if outcome.constraints is None or outcome.rounding is None:
        return {}
    values, allowed, errors = outcome.constraints.nanmean(1), outcome.rounding[:, 0], None
    if sampled:
        errors = standard_error(outcome.constraints)
        allowed = allowed.fmax(_allowed_errors(drops, values.shape[-1]) * errors)
    met = values >= -allowed
    return {
        "constraint_values": values.to(dtype),
        "constraint_errors": None if errors is None else errors.to(dtype),
        "constraint_failures": (~met).long(),
        "infeasible": (~met).any(-1).long(),
    }


def _amplifier(source: Source, budget_use: Tensor) -> Fields:
    """The output is missing if an own utility has not shown its beams."""
    amplifier, means = source.amplifier, budget_use.nanmean(1)
    assert amplifier is not None
    output_db, noise_db = (10 * (means[:, :2] * amplifier.limit).log10()).unbind(-1)
    fields = {"gain_db": noise_db - 10 * math.log10(amplifier.noise * source.elements)}
    if not output_db.isnan().any():
        fields |= {"surface_power_dbm": output_db + 30, "binding_shares": means[:, 2:]}
    return {name: values.to(source.dtype) for name, values in fields.items()}


def has_error(outcome: Outcome) -> bool:
    """Whether it has enough draws for a standard error."""
    assert outcome.values is not None
    return outcome.values.shape[1] > 1 and int(outcome.values.isfinite().sum()) > 1


def summary(problem: Problem, design: Design, outcome: Outcome, with_error: bool) -> Fields:
    """All but the constraints."""
    source, values = problem.training, outcome.values
    assert values is not None
    error = standard_error(values).to(source.dtype) if with_error else None
    if outcome.user_rates is None:
        fields = _values(outcome, error, source.dtype)
    else:
        fields = _rates(problem, design, outcome, error)
    fields["time_share"] = outcome.time_share
    if source.pilots is not None:
        fields["pilots"] = (design.rounds * source.pilots.symbols).long().expand(len(values))
    if outcome.estimation is not None:
        missed, whole = outcome.estimation.sum(1).unbind(-2)
        fields["estimation_error_db"] = (10 * (missed / whole).log10()).where(whole > 0, 0)
    if outcome.budget_use is not None and design.surfaces.any():
        fields |= _amplifier(source, outcome.budget_use)
    return fields
