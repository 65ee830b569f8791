"""What `evaluate` and `solve` return. Shapes [...] are the statistics' batch shape."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstar.precoders.sinr import rate_of
from torchstar.search.run import Status
from torchstar.surfaces.table import StateTable

_LISTED = 8  # numbers of a tensor that a summary shows


def _shown(values: Tensor | None, error: Tensor | None = None, unit: str = "") -> str | None:
    if values is None:
        return None
    if values.numel() > _LISTED:
        return f"{values.double().mean():.4g}{unit}, the mean of {list(values.shape)}"
    spread = f" ± {error:.2g}" if error is not None and not error.dim() else ""
    return ", ".join(f"{each:.4g}" for each in values.flatten().tolist()) + spread + unit


def amplifier_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What tables and figures say of an active surface, from one scenario's fields."""
    if result["gain_db"] is None:
        return []
    rows = [("mean gain", f"{result['gain_db']:.1f} dB")]
    if result["surface_power_dbm"] is not None:
        station, surface = result["binding_shares"]
        shares = f"the base station's in {station:.0%} of the draws, the surface's in {surface:.0%}"
        rows.append(("surface's mean output", f"{result['surface_power_dbm']:z.2f} dBm"))
        rows.append(("budget that binds", shares))
    return rows


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Evaluation:
    """How good a surface is. Rates are in bit/s/Hz, and the utility's unless a user's.

    Attributes:
        sinr: [...], linear: the objective's δ = min_k γ_k/a_k. Under `sum_rate` it is the SINR
            that gives `rate` if every user has it.
        simulated_rate: [...], the delivered rate: the mean over fresh draws, or None without any.
        simulated_rate_error: [...], its standard error.
        simulated_rate_p5: [...], the rate that 95% of the draws reach.
        time_share: [...], under time switching the share of time that goes to transmission.
        user_rates: [..., K], each user's mean rate: delivered if there was a simulation, and
            predicted if not.
        user_rates_p5, power_shares: [..., K], with simulation: the rate that each user reaches in
            95% of the draws, and its mean share of the budget.
        snapshot_rates: [..., S, K], each user's rate in each draw, a mean over any subcarriers.
        draw_rates: [..., S], each draw's part in `simulated_rate`, which is their mean.
        outage, outage_error: [..., K], each user's share of those below the rate `outage`, and its
            standard error.
        net_rate: [...], what the pilots leave of the delivered rate in a coherence block.
        pilots: [...], the symbols of each coherence block that are spent on pilots.
        estimation_error_db: [..., K], with pilots: the error's mean power over the channel's.
        powers, dual_powers: [..., K] in watts, of the precoder `mmse`.
        precoders, powers: of an `instantaneous` design: [S, M, K] of unit norm and [S, K] in watts,
            with any subcarriers' axis after S. `coefficients` is then [S, 2, N] and `time_share`
            [S], and the rates are means over the S snapshots.
        owner: [A], if a user has several antennas: whose each is. `precoders` and `powers` then
            have a stream for each antenna, and 0 where none is sent.
        surface_power_dbm, gain_db: [...], of an active surface: its output, and its elements' gain
            |φ_t|² + |φ_r|². Both are means of linear values.
        binding_shares: [..., 2], the shares of the draws in which the beams take at least 99% of
            the base station's budget, and of what the active surface's budget leaves them.
        drop_rates, positions: of random users: each drop's `rate` [D], and its users' positions
            [D, K, 3] in metres. The drops then take the place of the draws: rates are means over
            them, errors and percentiles count them, and `snapshot_rates` is [D, K]. `coefficients`,
            `time_share` and `powers` have a row for each.
        value, value_error: [...], an own utility's value on fresh draws, and its standard error.
            It has no `sinr` and no rates: those are None.
        snapshot_values: [..., S], its value in each draw; with `overall`, to first order.
        undefined_draws: [...], how many draws gave NaN or infinity, and are not in `value`.
        terms, terms_error: [..., J], the means of its `forward`, and their standard errors.
        constraint_values, constraint_errors: [..., C], its constraints and their standard errors.
            Over snapshots or drops with a surface each, these are each constraint's least value.
        snapshot_constraints: [S, C], then the values in each snapshot or drop.
        constraint_failures, infeasible: [..., C] and [...], how many of those break each
            constraint, and how many break any. For a single surface they are 0 or 1.
    """

    sinr: Tensor | Any
    simulated_rate: Tensor | None = None
    simulated_rate_error: Tensor | None = None
    simulated_rate_p5: Tensor | None = None
    time_share: Tensor | None = None
    user_rates: Tensor | None = None
    user_rates_p5: Tensor | None = None
    power_shares: Tensor | None = None
    snapshot_rates: Tensor | None = None
    outage: Tensor | None = None
    outage_error: Tensor | None = None
    net_rate: Tensor | None = None
    pilots: Tensor | None = None
    estimation_error_db: Tensor | None = None
    powers: Tensor | None = None
    dual_powers: Tensor | None = None
    precoders: Tensor | None = None
    owner: Tensor | None = None
    surface_power_dbm: Tensor | None = None
    gain_db: Tensor | None = None
    binding_shares: Tensor | None = None
    drop_rates: Tensor | None = None
    positions: Tensor | None = None
    value: Tensor | None = None
    value_error: Tensor | None = None
    snapshot_values: Tensor | None = None
    undefined_draws: Tensor | None = None
    terms: Tensor | None = None
    terms_error: Tensor | None = None
    constraint_values: Tensor | None = None
    constraint_errors: Tensor | None = None
    snapshot_constraints: Tensor | None = None
    constraint_failures: Tensor | None = None
    infeasible: Tensor | None = None
    draw_rates: Tensor | None = None
    rate_scale: Tensor | None = None  # [...], the rate over log₂(1 + sinr); None stands for 1

    @property
    def rate(self) -> Tensor | Any:
        """The objective's value [...]: log₂(1 + sinr), or the weighted sum rate."""
        if self.sinr is None:
            return None
        return rate_of(self.sinr) * (1 if self.rate_scale is None else self.rate_scale)

    def _summary(self) -> dict[str, str | None]:
        delivered = self.simulated_rate
        predicted = self.sinr is not None and (
            delivered is None or not torch.allclose(self.rate, delivered, equal_nan=True)
        )
        state = "not all met" if self.infeasible is not None and self.infeasible.any() else "met"
        return {
            "value": _shown(self.value, self.value_error),
            "constraints": _shown(self.constraint_values, unit=f" ({state})"),
            "predicted rate": _shown(self.rate, unit=" bit/s/Hz") if predicted else None,
            "delivered rate": _shown(delivered, self.simulated_rate_error, " bit/s/Hz"),
            "net rate": _shown(self.net_rate, unit=" bit/s/Hz"),
            "user rates": _shown(self.user_rates),
            "time share": _shown(self.time_share),
            "mean gain": _shown(self.gain_db, unit=" dB"),
            "surface's output": _shown(self.surface_power_dbm, unit=" dBm"),
        }

    def __repr__(self) -> str:
        lines = (f"  {name}: {text}" for name, text in self._summary().items() if text)
        return "\n".join([type(self).__name__, *lines])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(Evaluation):
    """An optimised surface, with the run of the start that won.

    Attributes:
        coefficients: complex [..., 2, N], transmission first. A matrix is [..., 2, N, L], and a
            response that differs between subcarriers has the axis F before N.
        surface_axes: then those of one side, such as `SNL`; S counts the surfaces.
        surface_model, controls: of an own surface: its module, if there is one surface, and its
            controls by name, with the leading axes of `coefficients`. Files hold only the controls.
        state, states: with a table of states: each element's row [..., N], from 0, and the table,
            with its `coefficients` and `labels`. Under `ts` it is [..., 2, N], a row for each slot.
        iterations: [...].
        status: why the run stopped; a tuple of them for a batch.
        history: [..., iterations + 1], the SINR, or an own utility's value, of the start and after
            each iteration. In a batch, a scenario that stopped early repeats its last value.
        history_evaluations, history_seconds: like `history`: the objective evaluations and the
            time that the whole call, with all its starts and scenarios, had spent by then.
        seconds: wall time of the optimisation, without simulation and certificate.
        sinr_upper_bound: [...], linear; None unless `certify` was set.
        utility: the trained copy of an own utility; a tuple of them for a batch or for snapshots.
            Files do not hold it.
        parameters: that copy's parameters by name, with the leading axes of `coefficients`.
        power_dbm: [...], the least budget that gives `target_rate`; infinite if none does, and the
            rate is then the ceiling. For snapshots or drops it is the mean of the reachable ones'
            watts.
        power_dbm_error: [...], its standard error in dB, where draws or snapshots set it.
        snapshot_power_dbm, unreachable: [S], each snapshot's or drop's own; and how many have none.
        ceiling_cause: why a target is unreachable.
        algorithm: one sentence on what really ran. Results of release 0.3 and before have none.
        settings: the source and the options, enough to repeat the run.
    """

    coefficients: Tensor
    iterations: Tensor
    status: Status | tuple[Status, ...]
    history: Tensor
    history_evaluations: Tensor
    history_seconds: Tensor
    seconds: float
    surface_axes: str | None = None
    surface_model: Any = None
    controls: dict[str, Tensor] | None = None
    state: Tensor | None = None
    states: StateTable | None = None
    sinr_upper_bound: Tensor | None = None
    utility: Any = None
    parameters: dict[str, Tensor] | None = None
    power_dbm: Tensor | None = None
    power_dbm_error: Tensor | None = None
    snapshot_power_dbm: Tensor | None = None
    unreachable: Tensor | None = None
    ceiling_cause: str | None = None
    algorithm: str | None = None
    settings: dict[str, Any]

    def _summary(self) -> dict[str, str | None]:
        statuses = [self.status] if isinstance(self.status, str) else sorted(set(self.status))
        ended = f"{', '.join(statuses)} after {int(self.iterations.max())} iterations"
        return super()._summary() | {
            "least power": _shown(self.power_dbm, self.power_dbm_error, " dBm"),
            "coefficients": f"{list(self.coefficients.shape)} on {self.coefficients.device}",
            "status": f"{ended}, {self.seconds:.2g} s",
            "algorithm": self.algorithm,
        }
