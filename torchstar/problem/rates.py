"""The users' rates under a precoder that is computed for each draw."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.draws import Draws
from torchstar.draws.effective import user_channels
from torchstar.objectives.mmse import user_terms
from torchstar.precoders.budgets import budget_use, limited
from torchstar.precoders.sinr import SinrParameters, rate_of, sinr_of, user_sinrs
from torchstar.problem.design import Design
from torchstar.problem.metric import Estimates, Measure, Metric, Outcome
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.problem import Problem
from torchstar.tensors import power_of


@dataclass(frozen=True)
class Rate(Metric):
    """`max_min` or `sum_rate`, in bit/s/Hz. The value is the least mean among the terms."""

    def measure(self, problem: Problem, design: Design) -> Measure:
        source, params = problem.training, SinrParameters.of(problem.training)

        def measure(channels: Tensor, estimates: Estimates | None) -> Outcome:
            if design.beams is not None:
                beams = limited(channels, design.beams * source.power.sqrt(), params)
                powers = power_of(beams).sum(-2)
                precoders = beams * powers.where(powers > 0, 1).rsqrt().unsqueeze(-2)
                return self.outcome(problem, channels, precoders, powers)
            best = self.scheme.precode(estimates.channels if estimates else channels, params)
            if estimates:
                return self.outcome(problem, channels, best.precoders, best.powers)
            outcome = Outcome(best.rate.unsqueeze(-1), best.user_rates)
            return _with_beams(problem, outcome, channels, best.precoders, best.powers)

        return measure

    def outcome(
        self, problem: Problem, channels: Tensor, precoders: Tensor, powers: Tensor
    ) -> Outcome:
        """When `precoders` [E, S, M, K] of unit norm with `powers` [E, S, K] meet `channels`."""
        source = problem.training
        users = user_channels(channels, source.users)
        sinrs = user_sinrs(users, precoders, powers, SinrParameters.of(source)).to(source.dtype)
        terms = user_terms(sinrs, source.priority, self.scheme.utility.serves_all)
        if problem.options.max_min == "per_draw":
            terms = terms.amin(-1, keepdim=True)
        return _with_beams(problem, Outcome(terms, rate_of(sinrs)), channels, precoders, powers)

    def values(self, problem: Problem, design: Design, terms: Tensor) -> Tensor:
        return terms.take_along_dim(terms.mean(1, keepdim=True).argmin(-1, keepdim=True), -1)[
            ..., 0
        ]

    def objective(self, problem: Problem, surfaces: Tensor, samples: int) -> Tensor:
        """It precodes on the true channels. Its best surface is good on estimates too."""
        params = SinrParameters.of(problem.training)

        def mean_rate(pieces: Iterable[Draws]) -> Tensor:
            channels = (draws.channels(surfaces) for draws in pieces)
            sinrs = [self.scheme.sinr(each, params, problem.inexact)[0] for each in channels]
            return rate_of(torch.cat(sinrs, -1)).mean(-1)

        if problem.known is not None:
            rates = mean_rate([problem.known])
        elif OBJECTIVES[problem.options.objective].stochastic:
            count = surfaces.shape[:-3].numel()
            rates = mean_rate(problem.fading.pieces(samples, problem.rng, count))
        else:
            rates = rate_of(
                problem.objective_function.sinr(problem.objective_function.score(surfaces))
            )
        return problem.scale * rates

    def evaluation(
        self, problem: Problem, design: Design, outcome: Outcome, error: Tensor | None
    ) -> dict[str, Any]:
        source, rates = problem.training, outcome.user_rates
        assert rates is not None
        assert outcome.values is not None
        assert outcome.each_draw is not None
        assert outcome.power_shares is not None
        rate, scale = outcome.values.mean(1), self.scale(source).view(-1)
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
        }
        if (threshold := problem.options.outage) is not None:
            fields["outage"] = outage = (rates < threshold).to(rates.dtype).mean(1)
            if error is not None:
                fields["outage_error"] = (outage * (1 - outage) / (rates.shape[1] - 1)).sqrt()
        if source.pilots is not None and source.pilots.coherence.isfinite():
            left = 1 - design.rounds * source.pilots.symbols / source.pilots.coherence
            fields["net_rate"] = left.clamp_min(0) * rate
        return fields


def _with_beams(
    problem: Problem, outcome: Outcome, channels: Tensor, precoders: Tensor, powers: Tensor
) -> Outcome:
    source = problem.training
    use = budget_use(channels, precoders * powers.sqrt().unsqueeze(-2), SinrParameters.of(source))
    outcome = replace(outcome, power_shares=powers * source.weight / source.power, budget_use=use)
    if problem.options.instantaneous:
        return replace(outcome, precoders=precoders, powers=powers)
    return outcome
