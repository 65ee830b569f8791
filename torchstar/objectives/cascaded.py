"""The double-scattering deterministic equivalent, for users who share one first hop.

With S_k = ρ_k·R_in^½·Φ·R̃_k·Φᴴ·R_in^½, R_BS's eigenvalues λ and x_k = (1 + κ_r)·ξ_k·e_k, the linear
max-min SINR δ solves

    Σ_λ λ/(ν·τ + ω·λ) = 1,    ω = Σ_k x_k/(1 + x_k),    ν = w + κ_t·r·Σ_k ξ_k·tr S_k
    e_k = tr S_k·(I/τ + Σ_i (1 + κ_r)·ξ_i·S_i/(1 + x_i))⁻¹
    ξ_k·e_k/(1 + κ_r·ξ_k·e_k) = a_k·δ,    Σ_k ξ_k = P

Here ξ are the dual uplink powers in watts, and r = tr(R_BS)/M.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.limits import MAX_CASCADED_ELEMENTS, require_memory
from torchstar.objectives.base import (
    NO_GAIN,
    AutogradObjective,
    Equivalent,
    ObjectiveFunction,
    log_score,
)
from torchstar.objectives.gaussian import solve_general
from torchstar.objectives.implicit import Equations, fixed_point
from torchstar.objectives.system import FixedPointInputs
from torchstar.precoders.scheme import Scheme
from torchstar.propagation.correlation import eigenpairs
from torchstar.propagation.gain import side_mask
from torchstar.sources.source import coherent_share
from torchstar.sources.statistics import Statistics, incident_eigenpairs
from torchstar.tensors import all_equal, holds_data, map_tensors, power_of, surely

# The rate at which the finite-size correction sets in: 2 bit/s/Hz, fitted to simulations.
_ONSET = 2 * math.log(2)


def _dominant_factor(values: Tensor, vectors: Tensor) -> Tensor:
    """F [..., N, r] such that F·Fᴴ has these eigenpairs, less those that are negligible."""
    keep = values > 1e-10 * values[..., -1:]
    rank = int(keep.sum(-1).max()) if holds_data(keep) else keep.shape[-1]
    return (vectors * torch.where(keep, values, 0).sqrt().unsqueeze(-2))[..., -rank:].contiguous()


@dataclass(frozen=True)
class _Factors:
    incident: Tensor  # of R_in, [..., N, r]
    users: Tensor  # of each R_k, [..., K, N, r']


def _strength(spread: Tensor) -> Tensor:
    return spread.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def _trace(left: Tensor, right: Tensor) -> Tensor:
    """Re tr(left_i·right_jᴴ), [..., I, J], for stacks [..., I, r, r] and [..., J, r, r]."""
    flat = [torch.view_as_real(side.resolve_conj()).flatten(-3) for side in (left, right)]
    return flat[0] @ flat[1].mT


def _equations(system: FixedPointInputs, spread: Tensor, load: Tensor) -> Equations:
    """The equations in z = (log ξ [K], log t, log x [W·K], log τ [W]), scaled so that Σξ = 1.

    `spread` is P·S_k, [..., K, r, r]. All users share one subsystem (W = 1), or each takes its SINR
    from its own (W = K). `load` [W, K] weighs each user's interference in each subsystem.
    """
    (systems, users), eigenvalues = load.shape, system.eigenvalues.unsqueeze(-2)
    strength = _strength(spread)
    eye = torch.eye(users, dtype=load.dtype, device=load.device)
    each = eye[:systems, :systems]
    reads = eye[:, :, None] * eye[:, None, :] if systems > 1 else eye[:, None, :]  # [K, W, K]
    identity = torch.eye(spread.shape[-1], dtype=spread.dtype, device=spread.device)

    def equations(z: Tensor) -> tuple[Tensor, Tensor]:
        log_xi, log_t, flat_x, log_tau = z.split([users, 1, systems * users, systems], -1)
        log_x, tau = flat_x.unflatten(-1, (systems, users)), log_tau.exp().unsqueeze(-1)
        log_u = (log_xi + system.receive.log1p()).unsqueeze(-2)
        served, kept = torch.sigmoid(log_x), torch.sigmoid(-log_x)
        leak = load * log_u.exp() * kept
        interference = (leak.to(spread.dtype) @ spread.flatten(-2)).unflatten(-1, identity.shape)
        resolvent = torch.linalg.inv_ex(interference + identity / tau.unsqueeze(-1))[0]
        e = _trace(resolvent, spread)
        spill = system.transmit * log_xi.exp() * strength
        noise = (system.weight[..., :systems] + spill.sum(-1, keepdim=True)).unsqueeze(-1) * tau
        inverse = (noise + (load * served).sum(-1, keepdim=True) * eigenvalues).reciprocal()
        terms = eigenvalues * inverse
        total = terms.sum(-1, keepdim=True)
        log_demand, demand_slope = system.demand(log_t)
        residual = torch.cat(
            [
                flat_x @ reads.flatten(1).mT - system.receive.log1p() - log_demand,
                log_xi.logsumexp(-1, keepdim=True),
                (log_x - log_u - e.log()).flatten(-2),
                total.log().squeeze(-1),
            ],
            -1,
        )
        with torch.no_grad():
            products = resolvent.unsqueeze(-3) @ spread.unsqueeze(-4)
            by_leak = _trace(products, products.mH) * leak.unsqueeze(-2) / e.unsqueeze(-1)
            by_tau = _trace(products, resolvent.unsqueeze(-3)).squeeze(-1) / (tau * e)
            by_noise = (terms * inverse).sum(-1, keepdim=True) / total
            by_omega = terms.square().sum(-1, keepdim=True) / total * load * served * kept
            x_by_x = (eye - by_leak * served.unsqueeze(-2)).unsqueeze(-2) * each[:, None, :, None]

            jacobian = z.new_zeros(*z.shape, z.shape[-1])
            xi, x, rest = slice(users), slice(users + 1, -systems), slice(-systems, None)
            jacobian[..., xi, users] = -demand_slope
            jacobian[..., xi, x] = reads.flatten(1)
            jacobian[..., users, xi] = log_xi.softmax(-1)
            jacobian[..., x, xi] = (by_leak - eye).flatten(-3, -2)
            jacobian[..., x, x] = x_by_x.flatten(-2).flatten(-3, -2)
            jacobian[..., x, rest] = -(by_tau.unsqueeze(-1) * each.unsqueeze(-2)).flatten(-3, -2)
            jacobian[..., rest, xi] = -by_noise * tau * spill.unsqueeze(-2)
            jacobian[..., rest, x] = -(by_omega.unsqueeze(-2) * each.unsqueeze(-1)).flatten(-2)
            jacobian[..., rest, rest] = -by_noise * noise * each
        return residual, jacobian

    return equations


@torch.no_grad()
def _gaussian_guess(system: FixedPointInputs, strength: Tensor, systems: int) -> Tensor:
    z = solve_general(system, strength.reciprocal())
    log_v, log_t = z[..., :-1], z[..., -1:]
    log_demand = system.demand(log_t)[0]
    log_x = (log_demand + system.receive.log1p()).tile(systems)
    return torch.cat(
        [log_v - strength.log(), log_t, log_x, (log_demand - log_v)[..., :systems]], -1
    )


@dataclass
class _CascadedObjective(AutogradObjective):
    factors: _Factors
    system: FixedPointInputs
    mask: Tensor  # complex [..., K, 2]
    coherent: Tensor | None  # m² [..., 1, 1, 1], or None without phase noise
    equal_weights: bool
    corrected: bool

    def __post_init__(self) -> None:
        self._last: dict[float, Tensor] = {}  # the previous fixed points, by own load
        users, (elements, rank) = self.mask.shape[-2], self.factors.incident.shape[-2:]
        systems = 1 if self.equal_weights and not self.corrected else users
        unknowns = (users + 1) * (systems + 1)
        self.entry_bytes = 64 * (users * (elements**2 + systems * rank**2) + unknowns**2)

    def _spread(self, surface: Tensor) -> Tensor:
        """S_k/ρ_k [..., K, r, r], in R_in's dominant eigenspace."""
        own, users = self.mask @ surface, self.factors.users
        incident = self.factors.incident.unsqueeze(-3)
        half = incident.mH @ (own.unsqueeze(-1) * users)
        spread = half @ half.mH
        if self.coherent is None:
            return spread
        energy = power_of(own) * power_of(users).sum(-1)
        scattered = incident.mH @ (energy.unsqueeze(-1) * incident)
        return self.coherent * spread + (1 - self.coherent) * scattered

    def _solved(self, spread: Tensor, own_load: float) -> Tensor:
        """δ [...] when each user's interference with itself has the weight `own_load`."""
        users = spread.shape[-3]
        eye = torch.eye(users, dtype=torch.float64, device=spread.device)
        load = (1 - (1 - own_load) * eye)[: 1 if self.equal_weights and own_load == 1 else users]
        guess = self._last.get(own_load)
        if guess is None or guess.shape[:-1] != spread.shape[:-3]:
            guess = _gaussian_guess(self.system, _strength(spread), len(load))
        z = fixed_point(_equations(self.system, spread, load), guess)
        self._last[own_load] = torch.where(z.isnan(), guess, z.detach())
        return self.system.sinr(z[..., users : users + 1])

    def equivalent(self, surface: Tensor) -> Tensor:
        """The predicted linear SINR [...] of `surface` [..., 2, N]."""
        spread = self._spread(surface).to(torch.complex128)
        no_signal = _strength(spread).amin(-1) <= NO_GAIN
        identity = torch.eye(spread.shape[-1], dtype=spread.dtype, device=spread.device)
        spread = torch.where(no_signal[..., None, None, None], identity, spread)
        spread = spread * self.system.snr[..., None, None]
        sinr = self._solved(spread, 1)
        if self.corrected:
            # In a finite system a user is not its own interferer. At high rates half the usual
            # load gives the mean rate; at low ones the usual load is closer.
            plain, halved = sinr.log1p(), self._solved(spread, 0.5).log1p()
            sinr = plain.lerp(halved, 1 - _ONSET / plain.clamp_min(_ONSET)).expm1()
        return torch.where(no_signal, 0, sinr)

    def score(self, surface: Tensor) -> Tensor:
        return log_score(self.equivalent(surface))

    def select(self, index: Tensor) -> "_CascadedObjective":
        batched = self.mask.dim() > 2
        return map_tensors(lambda values: values[index] if batched else values, self)


def _factors(statistics: Statistics, corrected: bool) -> _Factors:
    if statistics.elements > MAX_CASCADED_ELEMENTS:
        raise InputError(
            f"objective: cascaded handles at most {MAX_CASCADED_ELEMENTS:,} elements and this "
            f"surface has {statistics.elements:,}; use objective delivered or gaussian"
        )
    scenarios, fix = statistics.batch_shape.numel(), "use fewer users or scenarios"
    what = "objective: cascaded"
    require_memory(
        80 * scenarios * (statistics.users + 1) * statistics.elements**2,
        what,
        fix,
        statistics.device,
    )
    dense = statistics.correlation.dense()
    pairs = incident_eigenpairs(statistics, dense.incident), eigenpairs(dense.users)
    factors = _Factors(*(_dominant_factor(*pair).to(dense.users.dtype) for pair in pairs))
    require_memory(
        scenarios * _objective(statistics, factors, corrected).entry_bytes,
        what,
        fix,
        statistics.device,
    )
    return factors


def _objective(statistics: Statistics, factors: _Factors, corrected: bool) -> _CascadedObjective:
    noiseless = surely(statistics.phase_concentration.isinf())
    return _CascadedObjective(
        factors,
        FixedPointInputs.of(statistics),
        side_mask(statistics.side).to(factors.users.dtype),
        None if noiseless else coherent_share(statistics)[..., None, None, None],
        all_equal(statistics.weight),
        corrected,
    )


def cascaded_objective(statistics: Statistics, scheme: Scheme, seed: int) -> ObjectiveFunction:
    return _objective(statistics, _factors(statistics, False), False)


def corrected_objective(statistics: Statistics, scheme: Scheme, seed: int) -> ObjectiveFunction:
    return _objective(statistics, _factors(statistics, True), True)


class CascadedEquivalent(Equivalent):
    """The large-system max-min SINR of the cascaded channel, for up to 1,024 elements.

    It predicts the simulated rate far better than `DeterministicEquivalent` does when few
    directions scatter at the surface, at O(KN³) an evaluation. Differentiable like that module.

    Args:
        corrected: apply the finite-size correction of docs/2-reference/model.md. It lessens the
            underestimate where few directions serve many users, at up to K times the cost.
    """

    def __init__(self, statistics: Statistics, *, corrected: bool = False) -> None:
        super().__init__(statistics)
        self.corrected = corrected
        self._factors = _factors(self.statistics, corrected)

    def _value(self, coefficients: Tensor) -> Tensor:
        return _objective(self.statistics, self._factors, self.corrected).equivalent(coefficients)

    def _convert(self, convert: Callable[[Tensor], Tensor]) -> None:
        super()._convert(convert)
        self._factors = map_tensors(convert, self._factors)
