"""What `evaluate` and `solve` return. Shapes [...] are the statistics' batch shape."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchstar.optimizers.run import Status
from torchstar.precoders.budget import rate_of


@dataclass(frozen=True, kw_only=True, eq=False)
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
    """

    sinr: Tensor
    simulated_rate: Tensor | None = None
    simulated_rate_error: Tensor | None = None
    simulated_rate_p5: Tensor | None = None
    time_share: Tensor | None = None
    user_rates: Tensor | None = None
    user_rates_p5: Tensor | None = None
    power_shares: Tensor | None = None
    rate_scale: Tensor | None = None  # [...], the rate over log₂(1 + sinr); None stands for 1

    @property
    def rate(self) -> Tensor:
        """The objective's value [...]: log₂(1 + sinr), or the weighted sum rate."""
        return rate_of(self.sinr) * (1 if self.rate_scale is None else self.rate_scale)


@dataclass(frozen=True, kw_only=True, eq=False)
class Solution(Evaluation):
    """An optimised surface, with the run of the start that won.

    Attributes:
        coefficients: complex [..., 2, N], transmission first.
        iterations: [...].
        status: why the run stopped; a tuple of them for a batch.
        history: [..., iterations + 1], the SINR of the start and after each iteration. In a
            batch, a scenario that stopped early repeats its last value.
        history_evaluations, history_seconds: like `history`: the objective evaluations and the
            time that the whole call, with all its starts and scenarios, had spent by then.
        seconds: wall time of the optimisation, without simulation and certificate.
        sinr_upper_bound: [...], linear; None unless `certify` was set.
        precoders, powers, snapshot_rates: of an `instantaneous` design: [S, M, K] of unit norm,
            [S, K] in watts, and each user's rate [S, K]. `coefficients` is then [S, 2, N] and
            `time_share` [S], and the other rates are means over the S snapshots.
        settings: the source and the options, enough to repeat the run.
    """

    coefficients: Tensor
    iterations: Tensor
    status: Status | tuple[Status, ...]
    history: Tensor
    history_evaluations: Tensor
    history_seconds: Tensor
    seconds: float
    sinr_upper_bound: Tensor | None = None
    precoders: Tensor | None = None
    powers: Tensor | None = None
    snapshot_rates: Tensor | None = None
    settings: dict[str, Any]
