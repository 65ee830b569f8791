"""The result of random users, from that of each drop. Errors and percentiles count drops."""

from typing import Any

import torch
from torch import Tensor

from torchstar.precoders.sinr import rate_of, sinr_of

_OF_EACH_DROP = ("time_share", "powers", "dual_powers")  # They belong to a drop's design.
_ERRORS = {
    "simulated_rate": "simulated_rate_error",
    "value": "value_error",
    "outage": "outage_error",
    "terms": "terms_error",
}
_DECIBELS = {"estimation_error_db", "surface_power_dbm", "gain_db"}
_PERCENTILES = {"simulated_rate": "simulated_rate_p5", "user_rates": "user_rates_p5"}
# The drops take the place of the draws.
_SNAPSHOTS = {
    "snapshot_rates": "user_rates",
    "snapshot_values": "value",
    "draw_rates": "simulated_rate",
}


def without_draws(fields: dict[str, Any]) -> dict[str, Any]:
    """One drop's fields, with no memory for each of its draws."""
    return fields | {new: fields[old] for new, old in _SNAPSHOTS.items() if new in fields}


def worst_constraints(each: dict[str, Any]) -> dict[str, Any]:
    """The constraints' fields of B channels or drops, from those [B, ...] of each.

    A mean would hide the instances that break a constraint, so each value is the least of all.
    """
    values, errors = each["constraint_values"], each["constraint_errors"]
    worst = values.nan_to_num(-torch.inf).argmin(0, keepdim=True)
    return {
        "constraint_values": values.gather(0, worst)[0],
        "constraint_errors": None if errors is None else errors.gather(0, worst)[0],
        "constraint_failures": each["constraint_failures"].sum(0),
        "infeasible": each["infeasible"].sum(),
        "snapshot_constraints": values,
    }


def over_drops(each: dict[str, Tensor | None]) -> dict[str, Any]:
    """From the fields [D, ...] of an `Evaluation`. A field without a rule here is their mean."""
    given = {name: values for name, values in each.items() if values is not None}
    fields: dict[str, Any] = dict.fromkeys(each)
    for name, values in given.items():
        if name in (*_OF_EACH_DROP, *_SNAPSHOTS):
            fields[name] = values
        else:
            fields[name] = values.mean(0) if values.is_floating_point() else values.amax(0)
    for name, error in _ERRORS.items():
        if name in given:
            count = len(given[name])
            fields[error] = given[name].std(0) / count**0.5 if count > 1 else None
    for name, percentile in _PERCENTILES.items():
        if percentile in given:
            fields[percentile] = given[name].quantile(0.05, 0)
    if "sinr" in given:
        bits = rate_of(given["sinr"])
        fields["sinr"] = sinr_of(bits.mean())
        fields["drop_rates"] = bits * given.get("rate_scale", torch.ones_like(bits))
    for name in given.keys() & _DECIBELS:
        fields[name] = 10 * (10 ** (given[name] / 10)).mean(0).log10()
    if "undefined_draws" in given:
        fields["undefined_draws"] = given["undefined_draws"].sum()
    return fields | (worst_constraints(each) if "infeasible" in given else {})
