"""The precoder `mmse` as a utility, whose powers and dual powers are fixed from statistics.

For estimates ĥ_k with error covariances E_k and dual powers ξ in watts, the beams are

    f_k ∝ (I + Σ_i ξ_i·(ĥ_i·ĥ_iᴴ + E_i))⁻¹·ĥ_k
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchstar.objectives.batched_utility import Parameters
from torchstar.objectives.utility import System, Utility
from torchstar.precoders.sinr import couplings, rate_of
from torchstar.sources.source import Source
from torchstar.tensors import power_of

_LEAST_SHARE = 1e-12  # of the budget; it keeps an unserved user's logarithm finite
_LONGEST = 2.0  # the longest Newton step on the powers, in nepers
_INEXACT_STEPS = 4  # Newton steps, which balance the users' rates to a few percent
_TINY = 1e-100


def user_terms(sinrs: Tensor, priority: Tensor, serves_all: bool) -> Tensor:
    """Terms [..., J] in bit/s/Hz of linear `sinrs` [..., K]. The least of their means is the
    utility.

    A user codes across draws, so under `max_min` each user has its own mean.
    """
    if serves_all:
        return rate_of(sinrs / priority)
    return (priority * rate_of(sinrs)).sum(-1, keepdim=True)


def parameters_of(powers: Mapping[str, Tensor], source: Source) -> Parameters:
    """`Mmse`'s parameters for `powers` and `dual_powers` [K], scaled to the source's budget."""
    spent = source.weight * powers["powers"].to(source.weight)
    total = spent.sum().clamp_min(torch.finfo(spent.dtype).tiny)
    shares = {"shares": spent, "duals": powers["dual_powers"].to(spent)}
    return {name: (each / total).clamp_min(_LEAST_SHARE).log() for name, each in shares.items()}


def powers_of(parameters: Mapping[str, Tensor], source: Source | System) -> Parameters:
    """`powers` and `dual_powers` [K], in watts."""
    return {
        "powers": source.power * parameters["shares"].softmax(-1) / source.weight,
        "dual_powers": source.power * parameters["duals"].exp(),
    }


def directions(estimates: Tensor, duals: Tensor, error: Tensor | None) -> Tensor:
    """The beams f_k [S, M, K] of unit norm, by Woodbury's identity."""
    whitened = estimates = estimates.to(torch.complex128)
    duals = duals.double()
    if error is not None:
        covariance = (duals[:, None, None] * error).sum(-3)
        covariance = covariance + torch.eye(
            len(covariance), dtype=covariance.dtype, device=covariance.device
        )
        whitened = (estimates.mT.contiguous() @ torch.linalg.inv_ex(covariance)[0].mT).mT
    gram = estimates.mH @ whitened
    # With more users than dimensions, noise lost in the rounding would leave it singular.
    ridge = 1 / duals + 1e-12 * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    columns = whitened @ torch.linalg.inv_ex(gram + torch.diag_embed(ridge))[0]
    return columns * power_of(columns).sum(-2, keepdim=True).clamp_min(1e-300).rsqrt()


def balanced(
    signal: Tensor, interference: Tensor, system: Source | System, steps: int = _INEXACT_STEPS
) -> tuple[Tensor, Tensor]:
    """The powers [K] that equalise the users' mean rates, and the SINRs [S, K] that they give.

    `signal` [S, K] and `interference` [S, K, K] are the `couplings` of beams of unit norm. Only the
    last of the Newton `steps` is differentiated, which is the implicit function theorem.
    """
    signal, cost = signal / system.priority + _TINY, (system.weight / system.power).double()
    eye = torch.eye(len(cost), dtype=cost.dtype, device=cost.device)

    def spending(logs: Tensor) -> Tensor:
        return (logs + cost.log()).softmax(-1) / cost

    def stepped(powers: Tensor, signal: Tensor, interference: Tensor) -> Tensor:
        disturbance = interference @ powers + 1
        sinrs = powers * signal / disturbance
        rates = sinrs.log1p().mean(0)
        with torch.no_grad():
            slopes = sinrs / (1 + sinrs) / (-(-rates).expm1() * len(sinrs))
            crossed = ((slopes / disturbance).unsqueeze(-1) * interference).sum(0) * powers
            # The Jacobian of the log SINRs in the log powers, less their common level.
            jacobian = eye * slopes.sum(0) - crossed
            jacobian = jacobian - jacobian.mean(0) + cost * powers
        levels = rates + (-(-rates).expm1()).log()
        move = torch.linalg.solve_ex(jacobian, levels.mean() - levels)[0].nan_to_num(0, 0, 0)
        return spending(powers.log() + move / (move.detach().abs().amax() / _LONGEST).clamp_min(1))

    powers = spending(-signal.detach().mean(0).log())
    for _ in range(steps - 1):
        powers = stepped(powers, signal.detach(), interference.detach())
    powers = stepped(powers, signal, interference)
    return powers, powers * signal * system.priority / (interference @ powers + 1)


class Mmse(Utility):
    """Its parameters are the logarithms of the users' shares of the budget, and of ξ/P.

    Under `max_min` the powers are computed to balance the current draws. If gradient steps trained
    them, they would lag behind the surface, which would then favour one user after another.
    """

    def __init__(self, users: int, serves_all: bool) -> None:
        super().__init__()
        self.serves_all = serves_all
        self.shares, self.duals = (
            torch.nn.Parameter(torch.zeros(users, device="cpu")) for _ in range(2)
        )

    def forward(self, channels: Tensor, system: System) -> Tensor:
        powers = powers_of({"shares": self.shares, "duals": self.duals}, system)
        beams = directions(system.estimate(channels), powers["dual_powers"], system.error)
        if self.serves_all:
            params, exact = system._params, channels.to(beams.dtype)
            received = couplings(exact, beams, params, power_of(exact) if params.distorts else None)
            sinrs = balanced(*received, system)[1]
        else:
            sinrs = system.sinrs(channels, beams * powers["powers"].sqrt())
        return user_terms(sinrs, system.priority, self.serves_all).mean(-1)
