"""The precoder `mmse`, as a utility: its powers and dual powers are fixed from statistics."""

from collections.abc import Iterable, Mapping

import torch
from torch import Tensor

from torchstar.objectives.bound import Parameters
from torchstar.objectives.utility import System, Utility
from torchstar.precoders.budget import Budget, couplings, rate_of, sinr_of
from torchstar.sources.source import Source
from torchstar.tensors import power_of

_LEAST_SHARE = 1e-12  # of the budget; a logarithm must hold an unserved user too
_BALANCING_STEPS = 60
_BALANCED = 1e-4  # the greatest ratio of two users' SINRs, less 1


def user_terms(sinrs: Tensor, priority: Tensor, serves_all: bool) -> Tensor:
    """Terms [..., J] of `sinrs` [..., K], the least of whose means is the utility in bit/s/Hz.

    A user codes across draws, so under `max_min` each has its own mean.
    """
    if serves_all:
        return rate_of(sinrs / priority)
    return (priority * rate_of(sinrs)).sum(-1, keepdim=True)


def parameters_of(powers: Mapping[str, Tensor], source: Source) -> Parameters:
    """Of `powers` and `dual_powers` [K]. If they spend another budget, both scale to this one."""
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
    """(I + Σ ξ_i·(ĥ_i·ĥ_iᴴ + E_i))⁻¹·ĥ_k [S, M, K] at unit norm, by Woodbury's identity."""
    whitened = estimates = estimates.to(torch.complex128)
    duals = duals.double()
    if error is not None:
        blur = (duals[:, None, None] * error).sum(-3)
        blur = blur + torch.eye(len(blur), dtype=blur.dtype, device=blur.device)
        whitened = (estimates.mT.contiguous() @ torch.linalg.inv_ex(blur)[0].mT).mT
    gram = estimates.mH @ whitened
    # With more users than dimensions, noise lost in the rounding would leave it singular.
    ridge = 1 / duals + 1e-12 * gram.diagonal(dim1=-2, dim2=-1).real.detach()
    columns = whitened @ torch.linalg.inv_ex(gram + torch.diag_embed(ridge))[0]
    return columns * power_of(columns).sum(-2, keepdim=True).clamp_min(1e-300).rsqrt()


class Mmse(Utility):
    """Its parameters are logarithms: of the users' shares of the budget, and of ξ over P."""

    def __init__(self, users: int, serves_all: bool) -> None:
        super().__init__()
        self.serves_all = serves_all
        self.shares, self.duals = (
            torch.nn.Parameter(torch.zeros(users, device="cpu")) for _ in range(2)
        )

    def forward(self, channels: Tensor, system: System) -> Tensor:
        powers = powers_of({"shares": self.shares, "duals": self.duals}, system)
        beams = directions(system.estimate(channels), powers["dual_powers"], system.error)
        sinrs = system.sinrs(channels, beams * powers["powers"].sqrt())
        return user_terms(sinrs, system.priority, self.serves_all)

    def overall(self, means: Tensor) -> Tensor:
        return means.amin(-1)


def balanced(pieces: Iterable[tuple[Tensor, Tensor]], powers: Tensor, budget: Budget) -> Tensor:
    """The powers [K] that equalise the users' mean rates, from channels and beams [S, M, K].

    An ascent leaves the rates about as far apart as its few draws err, which a minimum pays for.
    """
    pairs = (
        couplings(channels.to(beams.dtype), beams, budget, power_of(channels).double())
        for channels, beams in pieces
    )
    signal, harm = map(torch.cat, zip(*pairs, strict=True))
    priority, weight, dtype = budget.priority[0], budget.weight[0], powers.dtype
    powers = powers.double()
    for _ in range(_BALANCING_STEPS):
        sinrs = sinr_of(rate_of(powers * signal / (harm @ powers + 1) / priority).mean(0))
        if not sinrs.max() > sinrs.min() * (1 + _BALANCED) > 0:
            break
        powers = powers * sinrs.pow(-0.8)  # Undamped, two users who only interfere would swap.
        powers = powers * (budget.power[0] / (weight * powers).sum())
    return powers.to(dtype)
