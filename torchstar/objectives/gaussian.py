"""The Gaussian deterministic equivalent of the max-min SINR (the paper's Theorem 2).

With R_BS's eigenvalues λ, r = tr(R_BS)/M and u = (1 + κ_r)·v, the linear SINR δ solves

    m_k = Σ_λ λ / (λ·Σ_i u_i/(1 + u_i·m_k) + w_k + κ_t·r·Σ_i v_i)
    v_k·m_k / (1 + κ_r·v_k·m_k) = a_k·δ,    Σ_k v_k·loss_k = 1

A surface enters only through each user's `loss` 1/(P·ρ_k·g_k), where g_k = φᴴ·B_k·φ. The received
dual powers v_k depend on δ alone and increase with it. So the `level`, ln mean(v), ranks surfaces
as δ does, but does not saturate under distortion. With equal priorities and weights the level is
−ln η, where η = Σ_k loss_k.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchstar.objectives.base import NO_GAIN, NO_SIGNAL, UNKNOWN, Equivalent, ObjectiveFunction
from torchstar.objectives.implicit import Equations, fixed_point, solve_linear
from torchstar.objectives.system import FixedPointInputs, bordered
from torchstar.precoders.scheme import Scheme
from torchstar.propagation.gain import DenseGain, GainOperator
from torchstar.sources.statistics import Statistics, gain_operator
from torchstar.tensors import all_equal, map_tensors, own_precision


def _first(values: Tensor) -> Tensor:
    return values.narrow(-1, 0, 1)


def _parts(z: Tensor) -> tuple[Tensor, ...]:
    """log v [..., K] and log t [..., 1]."""
    return z.tensor_split([-1], -1)


def _equal_users(system: FixedPointInputs, eta: Tensor) -> Tensor:
    """x = (1+κ_r)·v·m [..., 1] for users of one priority and weight, from η [..., 1]."""
    users, eigenvalues = system.priority.shape[-1], system.eigenvalues
    noise = (_first(system.weight) * eta + users * system.transmit) / (1 + system.receive)

    def equations(log_x: Tensor) -> tuple[Tensor, Tensor]:
        leak = users * torch.sigmoid(-log_x)
        terms = eigenvalues / torch.addcmul(noise, eigenvalues, leak)
        total = terms.sum(-1, keepdim=True)
        slope = 1 - leak * torch.sigmoid(log_x) * terms.square().sum(-1, keepdim=True) / total
        return log_x - total.log(), slope.unsqueeze(-1)

    # Below full load, two plain iterations from above do the work of costlier Newton steps.
    with torch.no_grad():
        x = eigenvalues.sum(-1, keepdim=True) / noise
        for _ in range(2):
            x = (eigenvalues / torch.addcdiv(noise, users * eigenvalues, 1 + x)).sum(
                -1, keepdim=True
            )
    return fixed_point(equations, x.log()).exp()


def _equations(system: FixedPointInputs, loss: Tensor) -> Equations:
    """The equations for any priorities and weights, in z = (log v_1 … log v_K, log t)."""
    eigenvalues, log_loss = system.eigenvalues.unsqueeze(-2), loss.log()

    def equations(z: Tensor) -> tuple[Tensor, Tensor]:
        log_v, log_margin = _parts(z)
        v = log_v.exp()
        log_demand, demand_slope = system.demand(log_margin)
        log_m = log_demand - log_v
        m, u = log_m.exp(), ((1 + system.receive) * v).unsqueeze(-2)
        kept = (1 + u * m.unsqueeze(-1)).reciprocal()
        leaks = u * kept
        noise = system.weight + system.transmit * v.sum(-1, keepdim=True)
        inverse = (eigenvalues * leaks.sum(-1, keepdim=True) + noise.unsqueeze(-1)).reciprocal()
        terms = eigenvalues * inverse
        total = terms.sum(-1)
        spent = log_v + log_loss
        residual = torch.cat([log_m - total.log(), spent.logsumexp(-1, keepdim=True)], -1)
        with torch.no_grad():
            by_leak, by_noise = terms.square().sum(-1) / total, (terms * inverse).sum(-1) / total
            by_m = 1 - by_leak * m * leaks.square().sum(-1)
            block = by_leak.unsqueeze(-1) * leaks * kept - torch.diag_embed(by_m)
            block = block + (by_noise * system.transmit).unsqueeze(-1) * v.unsqueeze(-2)
            return residual, bordered(block, by_m * demand_slope, spent.softmax(-1))

    return equations


@torch.no_grad()
def first_guess(system: FixedPointInputs, loss: Tensor) -> Tensor:
    """A first z [..., K + 1], with each m_k taken from a system of equal users."""
    need = system.priority * system.weight
    price = _first(system.weight)
    eta = (need * loss).sum(-1, keepdim=True) / need.mean(-1, keepdim=True)
    eta = eta * system.weight.mean(-1, keepdim=True) / price
    m = _equal_users(system, eta) * eta / (1 + system.receive) * price / system.weight
    log_margin = system.affordable_margin(loss / m)
    return torch.cat([system.demand(log_margin)[0] - m.log(), log_margin], -1)


def solve_general(system: FixedPointInputs, loss: Tensor) -> Tensor:
    """z = (log v, log t), [..., K + 1], for any priorities and weights."""
    return fixed_point(_equations(system, loss), first_guess(system, loss))


def _level(z: Tensor) -> Tensor:
    return _parts(z)[0].logsumexp(-1) - math.log(z.shape[-1] - 1)


def _sinr(system: FixedPointInputs, loss: Tensor, uniform: bool) -> Tensor:
    if not uniform:
        return system.sinr(_parts(solve_general(system, loss))[1])
    x = _equal_users(system, loss.sum(-1, keepdim=True))
    return (x / (1 + system.receive * (1 + x)) / _first(system.priority)).squeeze(-1)


def _is_uniform(statistics: Statistics) -> bool:
    return all_equal(statistics.priority) and all_equal(statistics.weight)


def _loss(system: FixedPointInputs, gains: Tensor) -> Tensor:
    return (system.snr * gains.clamp_min(NO_GAIN)).reciprocal()


def _unless_no_signal(level: Tensor, gains: Tensor) -> Tensor:
    return level.masked_fill(gains.amin(-1) <= NO_GAIN, NO_SIGNAL)


@dataclass
class GaussianObjective(ObjectiveFunction):
    """The level as a score. Its gradient (the paper's Proposition 1) comes in the same pass."""

    operator: GainOperator
    system: FixedPointInputs
    uniform: bool
    last: Tensor | None = None  # the previous fixed point, from which the next one starts
    cheap = True

    @classmethod
    def of(cls, statistics: Statistics) -> "GaussianObjective":
        return cls(
            gain_operator(statistics), FixedPointInputs.of(statistics), _is_uniform(statistics)
        )

    @property
    def entry_bytes(self) -> int:  # type: ignore[override]
        users, antennas = self.system.snr.shape[-1], self.system.eigenvalues.shape[-1]
        inner = 0 if self.uniform else 64 * users * (users + antennas)
        if isinstance(self.operator, DenseGain):
            return inner + 64 * users * self.operator.matrices.shape[-1]
        return inner + 64 * self.operator.spectrum.shape[-1]

    def level_and_gradient(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        """The level [...] of `gains` [..., K], and its derivative in each gain."""
        gains = gains.clamp_min(NO_GAIN)
        loss = (self.system.snr * gains).reciprocal()
        if self.uniform:
            eta = loss.sum(-1, keepdim=True)
            return -eta.log().squeeze(-1), (loss / eta).to(gains.dtype) / gains
        equations = _equations(self.system, loss)
        if self.last is None or self.last.shape[:-1] != loss.shape[:-1]:
            guess = first_guess(self.system, loss)
        else:  # the last fixed point, scaled to spend the budget
            log_v, log_margin = _parts(self.last)
            excess = (log_v + loss.log()).logsumexp(-1, keepdim=True)
            guess = torch.cat([log_v - excess, log_margin], -1)
        z = fixed_point(equations, guess)
        self.last = torch.where(z.isnan(), guess, z)
        jacobian = equations(z)[1]
        by_z = torch.nn.functional.pad(_parts(z)[0].softmax(-1), (0, 1))
        shares = solve_linear(jacobian.mT, by_z)[..., -1:] * jacobian[..., -1, :-1]
        return _level(z).nan_to_num(UNKNOWN), shares.to(gains.dtype) / gains

    def score(self, surface: Tensor) -> Tensor:
        gains = self.operator(surface)[0]
        loss = _loss(self.system, gains)
        level = -loss.sum(-1).log() if self.uniform else _level(solve_general(self.system, loss))
        return _unless_no_signal(level.nan_to_num(UNKNOWN), gains)

    def ascent(self, surface: Tensor) -> tuple[Tensor, Tensor]:
        gains, field = self.operator(surface)
        level, weights = self.level_and_gradient(gains)
        return _unless_no_signal(level, gains), field(2 * weights)

    def loss_at(self, level: Tensor) -> Tensor:
        """Equal losses [..., K] that have the given level."""
        users = self.system.snr.shape[-1]
        return ((-level).exp() / users).unsqueeze(-1).expand(*level.shape, users)

    def sinr(self, score: Tensor) -> Tensor:
        no_signal = score <= NO_SIGNAL
        loss = self.loss_at(score.masked_fill(no_signal, 0))
        sinr = _sinr(self.system, loss, self.uniform).masked_fill(no_signal, 0)
        return sinr.masked_fill(score == UNKNOWN, math.nan)

    def sinr_history(self, scores: Tensor, iterations: Tensor) -> Tensor:
        if self.system.snr.dim() == 1:
            return self.sinr(scores)
        # Each value costs a fixed point, and in a batch most are repeats.
        steps = torch.arange(scores.shape[1], device=scores.device)
        fresh = steps <= iterations.unsqueeze(-1)
        entry = fresh.nonzero()[:, 0]
        system = map_tensors(lambda values: values[entry], self.system)
        values = replace(self, system=system).sinr(scores[fresh])
        return values[fresh.flatten().cumsum(0) - 1].view_as(scores)

    def select(self, index: Tensor) -> "GaussianObjective":
        if self.system.snr.dim() == 1:
            return GaussianObjective(self.operator, self.system, self.uniform)
        operator, system = (
            map_tensors(lambda t: t[index], x) for x in (self.operator, self.system)
        )
        return GaussianObjective(operator, system, self.uniform)  # type: ignore[arg-type]


class DeterministicEquivalent(Equivalent):
    """The paper's large-system max-min SINR, which treats users' channels as independent.

    Differentiable in the coefficients and in every attribute given to `Statistics.replace`.
    """

    def _value(self, coefficients: Tensor) -> Tensor:
        system, gains = (
            FixedPointInputs.of(self.statistics),
            gain_operator(self.statistics)(coefficients)[0],
        )
        sinr = _sinr(system, _loss(system, gains), _is_uniform(self.statistics))
        return torch.where(gains.amin(-1) <= NO_GAIN, 0, sinr)

    @own_precision()
    def level(self, coefficients: Tensor) -> Tensor:
        """A training signal [...] that ranks surfaces as the SINR does, but never saturates.

        It is a natural logarithm: −log η when priorities and weights are equal.
        """
        system = FixedPointInputs.of(self.statistics)
        loss = _loss(system, self.statistics.gains(coefficients))
        if _is_uniform(self.statistics):
            return -loss.sum(-1).log().to(self.statistics.dtype)
        return _level(solve_general(system, loss)).to(self.statistics.dtype)


def gaussian_objective(statistics: Statistics, scheme: Scheme, seed: int) -> GaussianObjective:
    return GaussianObjective.of(statistics)
