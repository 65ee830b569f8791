"""A utility as a stochastic objective: U(φ, θ) = overall(E[forward(H(φ); θ)]; θ).

The surface φ and the utility's parameters θ are maximised together. By the chain rule, the gradient
of `forward` is weighted by the gradient of `overall` at the means of the current step's draws.
Running means would be less biased, but they lag: a minimum would then oscillate between its terms,
and the terms of a ratio would be inconsistent.

Under constraints the augmented Lagrangian takes the place of `overall`. Each candidate carries its
own multipliers, which take a step whenever its parameters do.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import cycle, repeat
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstar.draws.draws import Draws
from torchstar.draws.fading import Fading, fading_of
from torchstar.draws.pilots import Estimator, Moments, PilotNoise
from torchstar.objectives.base import ObjectiveState, StochasticObjective, Surrogate
from torchstar.objectives.batched_utility import BatchedUtility, PilotData
from torchstar.objectives.first_call import require_usable_gradient, warn_of_untrained
from torchstar.objectives.multipliers import Multipliers, responses, usable
from torchstar.objectives.smoothing import (
    Merit,
    compared,
    gradients_at,
    known_spread,
    sampling_spread,
)
from torchstar.objectives.step_sizes import Adam, Probe, measured_sizes
from torchstar.objectives.surrogate import GaussianSurrogate
from torchstar.tensors import cast, device_generator, map_tensors

_FIRST_DRAWS = 32
# The smoothing width of `overall` in a step, in standard errors. It is so small that each point is
# still a weighted mean of the draws.
_SPREAD = 0.4
_COMPARISON_SPREAD = 2.0  # the same width where surfaces are compared, as in a line search
_KNOWN_SPREAD, _KNOWN_POINTS = 0.5, 8  # for known channels, in the terms' units at the largest step
_FEWEST_DRAWS = 16  # for a step under `overall` or batch norm, which fewer would bias too much
_FIT_STEPS, _FIT_STEP_SCALES = 16, (0.7, 0.5, 0.25, 0.1, 0.03)  # of parameters that move alone
_SIZING_COPIES, _SIZING_DRAWS = 8, 8
_LOGARITHM = 0.4  # the size of the library's own parameters, which begin near their best
_MOMENT_DRAWS = 512  # for the pilots' estimator, and fewer while long steps soon outdate it
_STALE = 1.0  # The estimator is renewed once the steps' scales add up to this.
_PATIENCE = 3.0  # A run's whole gain counts as so many nepers when a gain is tested.
# Under constraints:
_STALE_SIZES = 3.0  # A power may have to grow by orders of magnitude, and its size with it.
_FIRST_MEASUREMENTS = 4  # of the outputs' scales
_MARGIN_ERRORS, MARGIN_DRAWS = 2.0, 8192  # A design is about as exact as a mean of so many draws.
_FIT_BATCH, _FIT_REPEATS = 256, 3  # the draws of a step of the parameters alone; times the steps
_COMPARISON_PENALTY = 0.5  # times the root of the draws, so that it is strict where noise allows
_KNOWN_PENALTY = 10.0


class State(NamedTuple):
    """What E candidates keep beside their surfaces."""

    adam: Adam
    multipliers: Multipliers | None = None

    @classmethod
    def of(cls, tensors: Iterable[Tensor]) -> Self:
        """From `tensors`, each [E, ...]."""
        flat, count = list(tensors), len(Adam._fields)
        return cls(Adam(*flat[:count]), Multipliers(*flat[count:]) if flat[count:] else None)

    def tensors(self, *lead: int) -> ObjectiveState:
        """With the axes `lead` in place of E."""
        return tuple(each.unflatten(0, lead) for each in (*self.adam, *(self.multipliers or ())))


class _Gradients(NamedTuple):
    valid: Tensor  # which draws count, [E, S]
    channel_gradient: Tensor  # of their sum, in the channels
    parameter_gradient: Tensor  # the same, in the point
    terms: Tensor  # [E, S, J]
    state: State  # with the buffers as the call has left them, and the multipliers' step


@dataclass
class MeanUtility(StochasticObjective):
    """The mean utility over one scenario's `fading`, or the utility of B `known` snapshots."""

    utility: BatchedUtility
    rng: torch.Generator
    first: Tensor  # the parameters to begin with, [P] or [B, P]
    fading: Fading | None = None
    known: Draws | None = None  # a batch [B], each with its subcarriers as draws
    gained: Tensor | float = 0.0  # by the first start, before this ascent, [B]
    has_invalid_draws: bool = False  # whether any draw has had no value
    strict: bool = False  # whether meeting the constraints comes before any value
    lengths: Tensor | float = _LOGARITHM  # each parameter's size, for each of its numbers, [P]
    _sizes: list[float] | None = None
    _spread: Tensor | None = None  # for known channels
    # These are valid only for the surfaces of the current round.
    _estimator: Estimator | None = None
    _unit: Tensor | None = None
    _drift: float = 0.0
    _scales_drift: float = 0.0  # the same, since the outputs' scales were measured
    _sizes_drift: float = 0.0  # and since the parameters' sizes were
    _total: Tensor | None = None  # the Lagrangian's scale in the last comparison, [B]

    @classmethod
    def of(
        cls, utility: BatchedUtility, first: Tensor, seed: int, known: Draws | None = None
    ) -> Self:
        rng = device_generator(utility.source.device, seed, "utility")
        if known is not None:
            return cls(utility, rng, first, known=known)
        fading = fading_of(utility.source, coarse=True)
        return cls(utility, rng, first, map_tensors(lambda t: cast(t, None, torch.float32), fading))

    @property
    def _trains(self) -> bool:
        """Whether the steps use training mode.

        Known channels have no other draws to generalise to, so the score itself is maximised.
        """
        return self.known is None

    def _pieces(self, surfaces: Tensor, count: int, paired: bool) -> Iterator[tuple[Draws, Tensor]]:
        """Yields the draws in pieces, each with the surfaces in its precision."""
        if self.fading is None:
            assert self.known is not None
            yield self.known, surfaces
            return
        fading = self.fading.paired() if paired else self.fading
        for piece in fading.pieces(count, self.rng, len(surfaces)):
            yield piece, surfaces.to(torch.complex64)

    def _renew(self, surfaces: Tensor, count: int) -> None:
        """Fits the LMMSE estimator to the channels' moments, over `count` draws."""
        self._drift = 0.0
        if (sounding := self.utility.sounding) is not None:
            pieces = self._pieces(surfaces, max(count, 2 * self.utility.source.antennas), True)
            moments = Moments.of(
                draws.channels_and_vjp(own)[0].flatten(0, 1) for draws, own in pieces
            )
            self._estimator = Estimator.of(moments, sounding)

    def _flat(self, channels: Tensor) -> tuple[Tensor, PilotData | None]:
        """Channels [C, B, S, M, K] as [E, S, M, K] in the utility's precision, and their pilots."""
        flat = channels.flatten(0, 1).to(
            self.utility.source.dtype.to_complex(), copy=True, memory_format=torch.contiguous_format
        )
        if self._estimator is None:
            return flat, None
        return flat, (self._estimator, PilotNoise.like(flat, self.rng))

    def _measure(self, point: Tensor, channels: Tensor) -> None:
        """Measures the parameters' step sizes on a few of the `channels` [C, B, S, M, K]."""
        utility, device, self._sizes_drift = self.utility, point.device, 0.0
        own, pilot_data = self._flat(channels[:, :, :_SIZING_DRAWS])
        picks = torch.arange(_SIZING_COPIES, device=device) % len(point)
        pilot_data = pilot_data and (
            map_tensors(lambda values: values[picks], pilot_data[0]),
            pilot_data[1],
        )
        probe = Probe(utility, point[picks], own[picks], pilot_data, self.rng, self._trains)
        self._sizes = measured_sizes(probe, self._sizes, torch.atleast_2d(self.first)[0])
        counts = torch.tensor(utility.sizes, dtype=torch.long, device=device)
        lengths = point.new_tensor(self._sizes).repeat_interleave(counts)
        self.lengths = pad(lengths, (0, point.shape[-1] - len(lengths)))  # Buffers take no steps.

    def _responses(
        self, point: Tensor, channels: Tensor, pilot_data: PilotData | None
    ) -> tuple[Tensor, Tensor]:
        """The outputs' scales [E, 1 + C], and the constraints' margins [E, C]."""
        utility, self._scales_drift = self.utility, 0.0
        lengths = 0.0 if self._sizes is None else self.lengths
        scales, deviations = responses(utility, point, lengths, channels, pilot_data, self.rng)
        draws = min(MARGIN_DRAWS, utility.source.snapshots or MARGIN_DRAWS)
        return scales, deviations * (self.known is None) * _MARGIN_ERRORS / draws**0.5

    def scales(self, point: Tensor, channels: Tensor, pilot_data: PilotData | None) -> Tensor:
        """Those of the outputs [E, 1 + C], measured anew on `channels` [E, S, M, K]."""
        each = [self._responses(point, channels, pilot_data)[0] for _ in range(_FIRST_MEASUREMENTS)]
        means = self.utility.terms(point, channels, pilot_data).nanmean(1, keepdim=True)
        return usable(torch.stack(each).mean(0), self.utility.outputs(point, means)[:, 0])

    def _first_state(self, point: Tensor, channels: Tensor, pilot_data: PilotData | None) -> State:
        if not self.utility.constrained:
            return State(Adam.at(point))
        return State(Adam.at(point), Multipliers.at(self.scales(point, channels, pilot_data)))

    def begin(self, surfaces: Tensor) -> ObjectiveState:
        """The initial `State`. It refuses a utility that has no usable gradient."""
        lead, utility = surfaces.shape[:2], self.utility
        point = self.first.expand(*lead, -1).flatten(0, 1).clone()
        self._renew(surfaces, _MOMENT_DRAWS // 4)
        draws, own = next(self._pieces(surfaces, _FIRST_DRAWS, False))
        channels, pilot_data = self._flat(draws.channels_and_vjp(own)[0])
        with torch.enable_grad():
            terms, _ = utility.search_terms(
                self._trains, point, channels.requires_grad_(), pilot_data
            )
            valid = terms.isfinite().all(-1, keepdim=True)
            means = terms.where(valid, 0).sum(-2, keepdim=True) / valid.sum(-2, keepdim=True)
            outputs = utility.outputs(point, means)
            # Unequal weights keep two constraints' gradients from cancelling.
            weights = torch.arange(1, outputs.shape[-1] + 1, device=outputs.device).sqrt()
            total = (weights * outputs.where(outputs.isfinite(), 0)).sum()
            (channel_gradient,) = utility.gradients(total, channels)
        require_usable_gradient(utility, valid, outputs, channel_gradient)
        warn_of_untrained(utility, point[0], channels)
        self.has_invalid_draws = not bool(valid.all() & channel_gradient.isfinite().all())
        self._unit = None
        if len(surfaces) > 1:  # The others are random.
            values = outputs[..., 0].detach().view(lead)
            self.gained = (values[0] - values[1:].nanmedian(0).values).nan_to_num(0, 0, 0).relu()
        return self._first_state(point, channels.detach(), pilot_data).tensors(*lead)

    def _overall_gradients(
        self, point: Tensor, terms: Tensor, step_scale: float, width: float, merit: Merit | None
    ) -> tuple[Tensor, Tensor | float]:
        """The gradients of the smoothed `overall` in the means [E, J] and in the parameters."""
        if not self.utility.combines:
            return torch.ones_like(terms[:, 0]), 0.0
        spread = (
            width * sampling_spread(terms) if self._spread is None else step_scale * self._spread
        )
        return gradients_at(self.utility, point, terms.nanmean(1, keepdim=True) + spread, merit)

    def _differentiated(
        self, state: State, channels: Tensor, step_scale: float, width: float, training: bool
    ) -> _Gradients:
        point, multipliers, merit = state.adam.point, state.multipliers, None
        self._sizes_drift += step_scale
        if multipliers is not None and self._sizes and self._sizes_drift >= _STALE_SIZES:
            self._measure(point, channels)
        utility, (channels, pilot_data) = self.utility, self._flat(channels)
        self._scales_drift += step_scale
        if multipliers is not None and self._scales_drift >= _STALE:
            multipliers = multipliers.renewed(*self._responses(point, channels, pilot_data))
        with torch.enable_grad():
            at = point.clone().requires_grad_()
            terms, after = utility.search_terms(training, at, channels.requires_grad_(), pilot_data)
        valid = terms.isfinite().all(-1, keepdim=True)
        if self.known is not None and utility.combines and self._spread is None:
            spread = known_spread(utility, point, channels.detach(), _KNOWN_POINTS, self.rng)
            self._spread = _KNOWN_SPREAD * spread
        kept = terms.detach().where(valid, torch.nan)
        if multipliers is not None:
            constraints = utility.constraints(point, kept.nanmean(1, keepdim=True))[:, 0]
            constraints = multipliers.exaggerated(constraints) if self.strict else constraints
            factors, multipliers = multipliers.stepped(constraints)
            merit = partial(torch.linalg.vecdot, factors.unsqueeze(1))
        weights, outer = self._overall_gradients(point, kept, step_scale, width, merit)
        with torch.enable_grad():
            channel_gradient, parameter_gradient = utility.gradients(
                (terms * weights.unsqueeze(1)).sum(), channels, at
            )
            valid = valid.unsqueeze(-1) & channel_gradient.sum((-2, -1), keepdim=True).isfinite()
            if self.has_invalid_draws and point.shape[-1]:  # One NaN would make the sum NaN.
                sound = channels.take_along_dim(valid.to(torch.uint8).argmax(1, keepdim=True), 1)
                replaced = channels.where(valid, sound).detach()
                terms, after = utility.search_terms(training, at, replaced, pilot_data)
                (parameter_gradient,) = utility.gradients(
                    (terms * weights.unsqueeze(1) * valid[..., 0]).sum(), at
                )
        parameter_gradient = parameter_gradient.nan_to_num(0, 0, 0) + outer * valid.shape[1]
        state = State(state.adam._replace(point=after), multipliers)
        return _Gradients(
            valid[..., 0, 0], channel_gradient.where(valid, 0), parameter_gradient, kept, state
        )

    def _stepped(self, state: State, gradient: Tensor, valid: Tensor, step_scale: float) -> State:
        """After a step of the parameters. Their `gradient` is a sum over the draws."""
        length = step_scale * self.lengths
        adam = state.adam.stepped(gradient / valid.shape[1], length, ~valid.any(-1))
        return state._replace(adam=adam)

    def _fitted(self, state: State, batches: Iterator[Tensor], scale: float, steps: int) -> State:
        """Takes `steps` on the parameters alone, on `batches` of channels [C, B, S, M, K]."""
        for step_scale in (scale * (1 - step / steps) for step in range(steps)):
            valid, _, gradient, _, state = self._differentiated(
                state, next(batches), step_scale, _SPREAD, self._trains
            )
            state = self._stepped(state, gradient, valid, step_scale)
        return state

    def fitted_alone(
        self, channels: Tensor, estimator: Estimator | None, warm: bool = False
    ) -> ObjectiveState:
        """The `State` of the best parameters for each entry's `channels` [E, S, M, K].

        Constraints on the fading need many draws, so each step then takes a part of them.
        `warm` parameters are near their best, so they take short steps, or leave all to L-BFGS.
        """
        self._estimator = estimator and map_tensors(lambda values: values[None], estimator)
        point, self.has_invalid_draws = self.first.expand(len(channels), -1).clone(), True
        warn_of_untrained(self.utility, point[0], channels)
        sampled = self.utility.constrained and self.known is None
        parts = -(-channels.shape[1] // _FIT_BATCH) if sampled else 1
        batches = cycle([channels[None, :, first::parts] for first in range(parts)])
        self._measure(point, channels[None])
        state = self._first_state(point, *self._flat(next(batches)))
        scales = () if warm and self.known is not None else _FIT_STEP_SCALES[2 * warm :]
        for index, scale in enumerate(scales):
            if index:
                self._measure(state.adam.point, channels[None])
            state = self._fitted(state, batches, scale, _FIT_STEPS * _FIT_REPEATS**sampled)
        return state.tensors(len(point))

    @torch.no_grad()
    def roughly_fitted(self, channels: Tensor, estimator: Estimator | None) -> Tensor:
        """The parameters [E, P] after one short round of steps on `channels` [E, S, M, K]."""
        self._estimator = estimator
        self._measure(self.first, channels[None])
        state = State(Adam.at(self.first))
        return self._fitted(
            state, repeat(channels[None]), _FIT_STEP_SCALES[0], _FIT_STEPS
        ).adam.point

    def gradient(
        self, surfaces: Tensor, state: ObjectiveState, draws: int, step_scale: float
    ) -> tuple[Tensor, ObjectiveState]:
        lead, now = surfaces.shape[:2], State.of(each.flatten(0, 1) for each in state)
        fresh = self._unit is None or len(self._unit) != lead.numel()
        if fresh or self._drift >= _STALE:
            self._renew(surfaces, _MOMENT_DRAWS // (4 if step_scale > 0.25 else 1))
        self._drift += step_scale
        total, kept = torch.zeros_like(surfaces), []
        parameter_total = torch.zeros_like(now.adam.point)
        draws = max(
            draws, _FEWEST_DRAWS * (self.utility.combines or bool(self.utility.buffer_names))
        )
        for piece, own in self._pieces(surfaces, draws, True):
            channels, vjp = piece.channels_and_vjp(own)
            if fresh and parameter_total.shape[-1] and not self.utility.logarithmic:
                first = self._sizes is None
                self._measure(now.adam.point, channels)
                if first and now.multipliers is not None:  # Their scales depend on the sizes.
                    now = self._first_state(now.adam.point, *self._flat(channels))
                elif first:  # Or the surface's long first steps would adapt to the initial values.
                    now = self._fitted(now, repeat(channels), _FIT_STEP_SCALES[0], _FIT_STEPS)
            valid, channel_gradient, parameter_gradient, _, now = self._differentiated(
                now, channels, step_scale, _SPREAD, self._trains
            )
            if fresh or self._unit is None:  # Normalise, so that any scale fits float32.
                unit = (
                    (channel_gradient.abs() * channels.flatten(0, 1).abs()).sum((-2, -1)).mean(-1)
                )
                if now.multipliers is not None:  # They have normalised it already.
                    unit = torch.ones_like(unit)
                self._unit, fresh = unit.where(unit > 0, unit.amax().clamp_min(1e-30)), False
            total += vjp((channel_gradient / self._unit.view(-1, 1, 1, 1)).unflatten(0, lead))
            parameter_total += parameter_gradient
            kept.append(valid)
        valid = torch.cat(kept, 1)
        now = self._stepped(now, parameter_total, valid, step_scale)
        return total / valid.shape[1], now.tensors(*lead)

    def _common_merit(self, state: ObjectiveState, draws: int) -> Merit | None:
        """One augmented Lagrangian for all of a scenario's candidates, from their medians.

        The first is left out of those, since it is the incumbent, whose multipliers are old.
        """
        count = len(state[0])
        if (own := State.of(state).multipliers) is None:
            return None
        common = Multipliers(*(each[count > 1 :].median(0).values for each in own))
        self._total = common.total()[:, 0]
        common = Multipliers(*(each.repeat(count, 1) for each in common))
        factor = _COMPARISON_PENALTY * draws**0.5 if self.known is None else _KNOWN_PENALTY
        return common.exact_penalty if self.strict else partial(common.lagrangian, factor=factor)

    def validate(self, surfaces: Tensor, state: ObjectiveState, draws: int) -> Tensor:
        self._renew(surfaces, _MOMENT_DRAWS)
        point, self._unit, self._spread = state[0].flatten(0, 1), None, None
        # Under `overall` each surface weighs the terms differently, so less of the noise cancels.
        pieces = self._pieces(surfaces, draws * (1 + self.utility.combines), False)
        terms = torch.cat(
            [
                self.utility.terms(point, *self._flat(each.channels_and_vjp(own)[0]))
                for each, own in pieces
            ],
            1,
        )
        valid = terms.isfinite().all(-1, keepdim=True)
        self.has_invalid_draws |= not bool(valid.all())
        usual = terms.where(valid, torch.nan).nanmean(1, keepdim=True)
        width, merit = _COMPARISON_SPREAD * (self.known is None), self._common_merit(state, draws)
        values = compared(self.utility, point, terms.where(valid, usual), width, merit)
        # A surface must not win by leaving its bad draws without a value.
        worst = values.nan_to_num(math.inf).amin(-1, keepdim=True)
        values = values.where(valid.squeeze(-1) | ~worst.isfinite(), worst)
        return values.unflatten(0, surfaces.shape[:2])

    def _value_and_gradient(self, channels: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        """The values [..., 1] of `channels` [..., S, M, K], under the first parameters."""
        flat = channels.flatten(0, -4).unsqueeze(1)
        point = self.first.expand(len(flat), -1)
        _, channel_gradient, _, terms, _ = self._differentiated(
            State(Adam.at(point)), flat, 1.0, _COMPARISON_SPREAD, False
        )
        terms = terms.where(~terms.isnan(), terms.nanmean(1, keepdim=True))
        values = compared(self.utility, point, terms, _COMPARISON_SPREAD).mean(-1)
        return values.view(*channels.shape[:-3], 1), lambda: channel_gradient.view(channels.shape)

    def surrogate(self) -> Surrogate | None:
        # An estimator belongs to one surface, and would change under a line search.
        # So would the multipliers.
        if self.fading is None or self.utility.sounding is not None or self.utility.constrained:
            return None
        learns = self.first.numel() > 0
        return GaussianSurrogate.of(
            self.utility.source, self.fading, lambda _: self._value_and_gradient, self.rng, learns
        )

    def rise(self, old: Tensor, new: Tensor, total: Tensor) -> Tensor:
        if self._total is not None:  # The start's value holds its penalty, and is no measure.
            return (new - old) / self._total.fmax(new.abs())
        return _PATIENCE * (new - old) / (total.abs() + self.gained)

    def select(self, index: Tensor) -> Self:
        if self.known is None:
            return self
        chosen = copy(self)
        chosen.known, chosen._unit = self.known.select(index), None
        chosen.gained = self.gained[index] if isinstance(self.gained, Tensor) else self.gained
        return chosen
