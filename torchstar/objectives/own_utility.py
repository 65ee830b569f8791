"""A user's own utility, as a metric."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.objectives.first_call import (
    require_independent_draws,
    require_usable_gradient,
    warn_of_untrained,
)
from torchstar.objectives.metric import Metric, Parameters
from torchstar.objectives.outcome import Outcome
from torchstar.objectives.seeding import seeded_globally
from torchstar.objectives.setting import Estimation, Setting
from torchstar.objectives.smoothing import EXACT
from torchstar.objectives.user_module import UserModule
from torchstar.objectives.utility import System, UtilityFunction, limited_beams
from torchstar.precoders.budgets import budget_use, limited
from torchstar.precoders.scheme import Scheme
from torchstar.precoders.sinr import split
from torchstar.tensors import map_tensors, settled, surely, tensors_in

_Forward = Callable[[Parameters, Tensor, System], Tensor]
"""A result for some entries, from their parameters by name and what `forward` is given."""


def _entries(values: Tensor, lead: torch.Size, axes: int) -> Tensor:
    """[E, ...], for `values` that broadcast to the `lead` axes and then have so many more."""
    shape = values.shape[values.dim() - axes :]
    return values.expand(*lead, *shape).reshape(lead.numel(), *shape)


def _varying(setting: Setting, lead: torch.Size) -> list[Tensor]:
    """The `_entries` of those tensors in which the instances differ."""
    return [_entries(each, lead, each.dim() - 1) for each in tensors_in(setting) if len(each) > 1]


def _of_entry(setting: Setting, varying: Iterator[Tensor]) -> Setting:
    return map_tensors(lambda each: next(varying) if len(each) > 1 else each[0], setting)


@dataclass(frozen=True)
class OwnUtility(Metric):
    """Its parameters are the utility's, by their own names."""

    module: UserModule

    is_rate: ClassVar[bool] = False
    on_estimates: ClassVar[bool] = True

    @property
    def combines(self) -> bool:
        return bool(self.module.methods_of_means)

    @property
    def constrained(self) -> bool:
        return self.module.constrained

    @property
    def scale(self) -> Tensor:
        return torch.ones_like(self.setting.power)

    @property
    def counts(self) -> list[int]:
        return self.module.counts

    def packed(self, given: Mapping[str, Tensor] | None, count: int) -> Tensor:
        return self.module.rows(given, count)

    def named(self, parameters: Tensor) -> Parameters:
        return {name: each.clone() for name, each in self.module.unpacked(parameters).items()}

    def seeded(self, seed: int, *stream: int) -> AbstractContextManager[None]:
        return seeded_globally(self.module.device, seed, *stream)

    def _for_each(
        self, forward: _Forward, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Tensor:
        """`forward` [..., B, ...] for every candidate of every instance.

        A utility sees one set of parameters and one system. Where those differ, vmap runs it.
        """
        lead, setting, module = channels.shape[:-3], self.setting, self.module
        rows = _entries(parameters, lead, 1)
        inputs = [_entries(channels, lead, 3).to(module.dtype.to_complex(), copy=True)]
        if not module.checked:
            module.checked = True
            require_independent_draws(module, module.unpacked(rows[0].detach()), inputs[0].detach())
        varying = _varying(setting, lead)
        if self.beams is not None:  # Copies of a known channel's subcarriers share their beams.
            beams = self.beams.tile(channels.shape[-3] // self.beams.shape[-3], 1, 1)
            inputs.append(_entries(beams, lead, 3).to(inputs[0].dtype))
        if estimation is not None:
            moments = zip(vars(estimation.estimator).values(), (2, 3, 3), strict=True)
            inputs += [_entries(each, lead, axes) for each, axes in moments]
            inputs += [_entries(each, lead, 3) for each in vars(estimation.noise).values()]

        def one(values: Parameters, *tensors: Tensor) -> Tensor:
            given = iter(tensors)
            here = _of_entry(setting, given)
            effective, pilots = next(given), None
            beams = None if self.beams is None else next(given)
            if estimation is not None and here.sounding is not None:
                estimator, noise = map_tensors(lambda _: next(given), estimation[::2])
                pilots = Estimation(estimator, here.sounding, noise)
            users = user_channels(effective, setting.columns)
            users = users if here.budget is None else users / here.budget.sqrt()
            return forward(values, users, System(here, pilots, effective, beams))

        if rows.shape[-1] or varying:
            return module.each(one, rows, *varying, *inputs).unflatten(0, lead)
        return one({}, *inputs).unflatten(0, lead)

    def _forward(self, values: Parameters, channels: Tensor, system: System) -> Tensor:
        module, lead = self.module, channels.shape[:-2]
        result = module.call(values, "forward", channels, system)
        if result.shape == lead:
            return result.unsqueeze(-1)
        many = result.shape[:-1] == lead
        if many and (module.has_overall or result.shape[-1] == 1):
            return result
        raise module.fault(
            f"gave the shape {tuple(result.shape)} for channels {tuple(channels.shape)}",
            "sum the last axis, or make it a Utility with overall"
            if many
            else f"give {tuple(lead)}, a value for each draw: reduce over dim=-1 and -2 only",
        )

    def terms(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> Tensor:
        """All of a draw's are NaN if one of them is not finite."""
        terms = self._for_each(self._forward, channels, parameters, estimation)
        return terms.where(terms.isfinite().all(-1, keepdim=True), torch.nan)

    def _training_terms(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> tuple[Tensor, Tensor]:
        module, count = self.module, parameters.shape[-1] - sum(self.counts)
        if not count:
            return self.terms(channels, parameters, estimation), parameters.detach()

        def forward(values: Parameters, channels: Tensor, system: System) -> Tensor:
            terms = self._forward(values, channels, system)
            return torch.cat([terms.flatten(), module.flat_buffers(values)])

        both = self._for_each(forward, channels, parameters, estimation)
        terms = both[..., :-count].unflatten(-1, (channels.shape[-3], -1))
        after = torch.cat([parameters[..., :-count], both[..., -count:]], -1).detach()
        terms = terms.where(terms.isfinite().all(-1, keepdim=True), torch.nan)
        return terms, after.where(after.isfinite(), parameters.detach())

    def search_terms(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None, training: bool
    ) -> tuple[Tensor, Tensor]:
        training &= channels.shape[-3] > 1  # One draw has no batch statistics.
        if not self.module.checked:  # That check is of the evaluation mode.
            self.terms(channels.detach(), parameters.detach(), estimation)
        with self.module.training() if training else nullcontext():
            terms, after = self._training_terms(channels, parameters, estimation)
            valid = ~terms[..., :1].isnan()
            if not self.counts or not parameters.requires_grad or settled(valid):
                return terms, after
            # One draw without a value would make the parameters' whole gradient NaN.
            first = valid.to(torch.uint8).argmax(-2, keepdim=True).unsqueeze(-1)
            sound = channels.where(valid.unsqueeze(-1), channels.take_along_dim(first, -3))
            terms, after = self._training_terms(sound, parameters, estimation)
            return terms.where(valid, torch.nan), after

    def _of_means(self, method: str, means: Tensor, parameters: Tensor) -> Tensor:
        """`overall` [..., B, T, 1] or `constraints` [..., B, T, C]."""
        module, several = self.module, method == "constraints"

        def call(values: Parameters, given: Tensor, *varying: Tensor) -> Tensor:
            if module.remembers:  # What `forward` has kept must be this entry's.
                here = _of_entry(self.setting, iter(varying))
                module.trial(dict(values), "forward", module.trial_channels.clone(), here)
            result, lead = module.call(values, method, given.to(module.dtype)), given.shape[:-1]
            result = result.unsqueeze(-1) if result.shape == lead else result
            if result.shape[:-1] == lead and (result.numel() if several else result.shape[-1] == 1):
                return result
            raise module.fault(
                f"gave the shape {tuple(result.shape)} from {method} for {tuple(given.shape)}",
                "give [..., C], as torch.stack(values, -1) does"
                if several
                else f"give {tuple(lead)}: reduce over dim=-1 only",
                method,
            )

        lead, flat = means.shape[:-2], means.flatten(0, -3)
        varying = _varying(self.setting, lead) if module.remembers else []
        shared = not parameters.shape[-1] or (
            not module.remembers and module.is_plain(method, flat)
        )
        if shared and not varying:
            return call({}, flat).unflatten(0, lead)
        return module.each(call, _entries(parameters, lead, 1), flat, *varying).unflatten(0, lead)

    def outputs(self, means: Tensor, parameters: Tensor) -> Tensor:
        parts = [self._of_means(each, means, parameters) for each in self.module.methods_of_means]
        return torch.cat(parts if self.module.has_overall else [means, *parts], -1)

    def gradients(self, outputs: Tensor, weights: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        try:
            return super().gradients(outputs, weights, *inputs)
        except Exception as error:
            what = f"cannot be differentiated ({str(error).splitlines()[0]})"
            fix = "change no tensor in place, and keep none between calls"
            raise self.module.fault(what, fix) from error

    def check(self, channels: Tensor, parameters: Tensor, estimation: Estimation | None) -> None:
        with torch.enable_grad():
            at = channels.to(self.module.dtype.to_complex(), copy=True).requires_grad_()
            terms = self.terms(at, parameters, estimation)
            outputs = self.of_terms(terms, parameters, EXACT)
        # Unequal weights keep two constraints' gradients from cancelling.
        weights = torch.arange(1, outputs.shape[-1] + 1, device=outputs.device).sqrt()
        (gradient,) = self.gradients(outputs, weights * outputs.isfinite(), at)
        require_usable_gradient(self.module, ~terms[..., 0].isnan(), outputs, gradient)

    def guess(self, channels: Tensor) -> Tensor:
        """The utility's own. It warns of those that a search would not train."""
        warn_of_untrained(self.module, channels.flatten(0, -4))
        return super().guess(channels)

    def measure(
        self, channels: Tensor, parameters: Tensor, estimation: Estimation | None
    ) -> Outcome:
        terms = self.terms(channels, parameters, estimation)
        outcome = Outcome(terms, undefined=terms[..., 0].isnan().long())
        if self.beams is not None:
            beams = self.beams * self.setting.power.sqrt().view(-1, 1, 1, 1)
            precoders, powers = split(limited(channels, beams, self.setting.params))
            outcome = replace(outcome, precoders=precoders, powers=powers)
        if self.setting.amplifier is None:
            return outcome
        return replace(outcome, budget_use=self._for_each(self._use, channels, parameters, None))

    def _use(self, values: Parameters, channels: Tensor, system: System) -> Tensor:
        """The `budget_use` [..., 4] of the beams that the utility limits; the most of several.

        If it limits none, the surface's output is NaN.
        """
        self.module.call(values, "forward", channels, system)
        amplifier, (effective, params, beams) = self.setting.amplifier, limited_beams(system)
        if not beams and amplifier is not None and math.isfinite(amplifier.budget):
            what = "never limits its beams, so it could spend any power at the active surface"
            fix = "pass them through system.limit, or use system.sinrs"
            warnings.warn(str(self.module.fault(what, fix)), stacklevel=2)
        uses = [budget_use(effective, each, params) for each in beams or [effective * math.nan]]
        shape = (-1, *effective.shape[:-2], 4)
        return torch.cat([each.reshape(shape) for each in uses if each is not None]).amax(0)


class OwnUtilities:
    """Makes the metric of a user's `utility` for any instances. They share its copy and checks."""

    def __init__(self, scheme: Scheme, utility: UtilityFunction) -> None:
        self.scheme, self.utility = scheme, utility
        self._modules: dict[tuple[object, ...], UserModule] = {}

    def __call__(self, setting: Setting) -> OwnUtility:
        # What all instances share stays outside vmap, where the utility may branch on it.
        setting = map_tensors(lambda each: each[:1] if surely(each == each[:1]) else each, setting)
        key: tuple[object, ...] = (
            setting.power.device,
            setting.power.dtype,
            setting.sounding is None,
        )
        key += setting.columns, setting.params.receivers
        if key not in self._modules:
            example = replace(map_tensors(lambda each: each[0], setting), budget=None)
            self._modules[key] = UserModule(self.utility, example)
        return OwnUtility(self.scheme, setting, self._modules[key])
