"""What `evaluate` and `solve` return. Shapes [...] are the statistics' batch shape."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchstar.optimizers.run import Status
from torchstar.precoders.maxmin import rate_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """How good a surface is. Rates are the worst user's, in bit/s/Hz.

    Attributes:
        sinr: [...], linear: the objective's δ = min_k γ_k/a_k.
        simulated_rate: [...], the mean over fresh draws; None without simulation.
        simulated_rate_error: [...], its standard error.
        simulated_rate_p5: [...], the rate that 95% of the draws reach.
        time_share: [...], under time switching the share of time that goes to transmission.
    """

    sinr: Tensor
    simulated_rate: Tensor | None = None
    simulated_rate_error: Tensor | None = None
    simulated_rate_p5: Tensor | None = None
    time_share: Tensor | None = None

    @property
    def rate(self) -> Tensor:
        """log₂(1 + sinr), [...]."""
        return rate_of(self.sinr)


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
    settings: dict[str, Any]
