"""Calls a utility for E copies of its parameters at once, and checks what it returns."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.draws.pilots import Estimator, PilotNoise, Sounding
from torchstar.errors import InputError
from torchstar.objectives.copies import copied, duplicate, lazy_names, trained_buffers
from torchstar.objectives.first_call import TRIAL_DRAWS, require_independent_draws
from torchstar.objectives.inspection import isolated
from torchstar.objectives.utility import (
    System,
    UtilityFunction,
    defines,
    has_constraints,
    limited_beams,
)
from torchstar.precoders.budgets import budget_use
from torchstar.precoders.sinr import SinrParameters
from torchstar.sources.source import Source
from torchstar.tensors import device_generator, white
from torchstar.user_code import name_of, place_of, uncompiled

Parameters = dict[str, Tensor]
PilotData = tuple[Estimator, PilotNoise]
"""Each copy's channel estimator [E, ...], and the pilots' noise in the current draws."""

_MANY_COPIES = 64
_BUDGET = "budget"  # its key among the parameters, whose own keys begin with "metric."


def _public(values: Parameters) -> Parameters:
    """The same values under the names that the utility itself uses."""
    return {name.removeprefix("metric."): each for name, each in values.items() if name != _BUDGET}


def _counts(values: Parameters) -> list[int]:
    return [each.numel() * (1 + each.is_complex()) for each in values.values()]


def _moments(pilot_data: PilotData | None) -> list[Tensor]:
    return list(vars(pilot_data[0]).values()) if pilot_data else []


def _flat(values: Tensor) -> Tensor:
    real = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return real.reshape(-1).double()


class _Calls(torch.nn.Module):
    """Lets `functional_call`, which runs only `forward`, run any method or plain function."""

    def __init__(self, metric: UtilityFunction) -> None:
        super().__init__()
        self.metric = metric

    def forward(self, method: str, *arguments: Any) -> Any:
        return (self.metric if method == "forward" else getattr(self.metric, method))(*arguments)


class _TrialSystem(System):
    """A `System` for trial calls with any leading axes. Its estimates have no error."""

    def __init__(self, source: Source, params: SinrParameters, channels: Tensor) -> None:
        super().__init__(source, params, effective=channels)
        *lead, antennas, _ = channels.shape
        shape = (*[1] * len(lead), source.users, antennas, antennas)
        self._error = None if source.pilots is None else channels.new_zeros(shape)

    @property
    def error(self) -> Tensor | None:
        return self._error


class BatchedUtility:
    """A private copy of `metric`, on the device and in the precision of one scenario.

    Each of the E copies of its parameters is one row of a real `point` [E, P]. The row ends with
    the buffers that training changes, such as batch norm's, which have no gradient. All methods but
    `search_terms` run the utility in evaluation mode.

    Known channels with their own `budgets` [B] come scaled to 1 W. A row then ends with its budget,
    and the utility is given that and the true channel.
    """

    def __init__(
        self, metric: UtilityFunction, source: Source, budgets: Tensor | None = None
    ) -> None:
        self.source, self.name = source, name_of(metric)
        self.sounding, self._params = Sounding.of(source), SinrParameters.of(source)
        if isinstance(metric := uncompiled(metric), torch.nn.Module):
            try:
                metric = copied(metric, source.device, source.dtype)
            except Exception as error:
                fix = "keep only parameters and buffers in it"
                raise self.fault(f"cannot be copied ({error})", fix) from None
        self._calls, self._together = _Calls(metric), True
        self._plain: dict[str, bool] = {}
        # The library's own parameters are logarithms, whose size needs no measuring.
        self.logarithmic = self._checked = type(metric).__module__.startswith("torchstar.")
        self._at_home = torch.get_default_device() == source.device
        self._has_overall, self.constrained = defines(metric, "overall"), has_constraints(metric)
        self.combines = self._has_overall or self.constrained  # whether the means matter apart
        self._frozen = [each for each in self._calls.modules() if not each.training]
        self._buffers = self._prepared()
        named = self._calls.named_parameters()
        self._parameters = {name: each.detach() for name, each in named if each.requires_grad}
        self._own, self._budgets = self._parameters | self._buffers, budgets
        if budgets is not None:
            self._own[_BUDGET] = source.power

    def _prepared(self) -> Parameters:
        """Gives lazy layers their shapes, and returns the buffers that training changes."""
        source, module = self.source, self.metric
        if not isinstance(module, torch.nn.Module):
            return {}

        def call(values: Parameters) -> None:
            rng = device_generator(source.device, 0, "utility")
            shape = (TRIAL_DRAWS, source.antennas, source.users)
            with isolated(source.device), torch.no_grad():
                terms = self.trial(values, "forward", white(rng, source.dtype.to_complex(), *shape))
                for method in self.methods_of_means if lazy_names(module) else ():
                    self.trial(values, method, terms)

        module.eval()
        if lazy_names(module):
            call({})
        if unused := lazy_names(module):
            raise self.fault(f"never calls the lazy layer of {unused[0]}", "give it its sizes")
        module.train()
        names = trained_buffers(module, call)
        module.eval()
        return {f"metric.{name}": module.get_buffer(name).detach() for name in names}

    @property
    def metric(self) -> UtilityFunction:
        return self._calls.metric

    @property
    def methods_of_means(self) -> list[str]:
        """Those that the utility defines."""
        return ["overall"] * self._has_overall + ["constraints"] * self.constrained

    def trial(self, values: Parameters, method: str, given: Tensor) -> Tensor:
        """One unchecked call of `method`, with these `values` by name and without pilots' noise.

        The buffers in `values` are left as the call has changed them.
        """
        own = {f"metric.{name}": each for name, each in values.items()}
        if method != "forward":
            return self._call(own, method, given.to(self.source.dtype))
        system = _TrialSystem(self.source, self._params, given)
        result = self._call(own, method, user_channels(given, self.source.users), system)
        values.update(_public(own))
        return result

    def fault(self, what: str, fix: str, method: str = "forward") -> InputError:
        """An error that names the line where the utility's `method` is defined."""
        metric, place = getattr(getattr(self, "_calls", None), "metric", None), ""
        function = getattr(metric, method) if isinstance(metric, torch.nn.Module) else metric
        if inspect.isfunction(function) or inspect.ismethod(function):
            place = f" ({function.__code__.co_filename}, line {function.__code__.co_firstlineno})"
        return InputError(f"utility: {self.name}{place} {what}; {fix}")

    @property
    def sizes(self) -> list[int]:
        """How many real numbers each parameter has. The buffers follow them in a point."""
        return _counts(self._parameters)

    @property
    def buffer_names(self) -> list[str]:
        """The names of the buffers that training changes."""
        return list(_public(self._buffers))

    def point(self, given: Mapping[str, Tensor] | None = None) -> Tensor:
        """The point [P] in float64, from the utility's own values or those `given` by name."""
        own = _public(self._own)
        if given and own:
            own |= self._matching(given, own)
        return torch.cat([self.source.power.new_zeros(0).double(), *map(_flat, own.values())])

    def points(self, given: Mapping[str, Tensor] | None, count: int) -> Tensor:
        """The points [B, P] of `count` instances, from values [B, ...] or the utility's own."""
        if given:
            rows = [self.point({k: v[i] for k, v in given.items()}) for i in range(count)]
        points = torch.stack(rows) if given else self.point().expand(count, -1)
        if self._budgets is None:
            return points
        return torch.cat([points, self._budgets.to(points).unsqueeze(-1)], -1)

    def _matching(self, given: Mapping[str, Tensor], own: Parameters) -> Parameters:
        if not _public(self._parameters).keys() <= given.keys() <= own.keys():
            warnings.warn(
                f"the result has the parameters {sorted(given)} and {self.name} has {sorted(own)}, "
                "so it is scored with its own values, not with trained ones",
                stacklevel=3,
            )
            return {}
        ours, theirs = ({k: tuple(each[k].shape) for k in given} for each in (own, given))
        if ours != theirs:
            fix = "give the utility and the sizes that the result was designed for"
            raise self.fault(f"has the parameters {ours}, and the result {theirs}", fix)
        if missing := sorted(own.keys() - given.keys()):  # Release 0.3 stored no buffers.
            warnings.warn(
                f"the result lacks the buffers {missing}, so {self.name} is scored with its own "
                "values of them; solve again to train them",
                stacklevel=3,
            )
        return {name: each.to(own[name]) for name, each in given.items()}

    def _unpacked(self, point: Tensor) -> Parameters:
        parameters, parts = {}, point.to(self.source.dtype).split(_counts(self._own), -1)
        for (name, like), part in zip(self._own.items(), parts, strict=False):
            if like.is_complex():
                part = torch.complex(part[..., ::2], part[..., 1::2])
            if name in self._buffers:  # A copy, since a call may change it in place.
                part = part.detach().to(like.dtype, copy=True)
            parameters[name] = part.reshape((*point.shape[:-1], *like.shape))
        return parameters

    def parameters(self, point: Tensor) -> Parameters:
        """The parameters and trained buffers by name, with the leading axes of `point` [..., P]."""
        return {name: each.clone() for name, each in _public(self._unpacked(point)).items()}

    def trained(self, parameters: Mapping[str, Tensor]) -> UtilityFunction:
        """A copy of the utility with these values, in evaluation mode."""
        if not isinstance(self._calls.metric, torch.nn.Module):
            return self._calls.metric
        module = duplicate(self._calls.metric)
        tensors = dict(module.named_buffers()) | dict(module.named_parameters())
        for name, values in parameters.items():  # A state dict would omit some buffers.
            tensors[name].detach().copy_(values.detach())
        return module

    def _call(self, parameters: Parameters, method: str, *arguments: Any) -> Tensor:
        device = self.source.device
        own = {name: each for name, each in parameters.items() if name != _BUDGET}
        try:
            with nullcontext() if self._at_home else device:  # for the tensors that it makes
                if own:
                    result = torch.func.functional_call(self._calls, own, (method, *arguments))
                    parameters.update(own)  # The call may have assigned a buffer anew.
                else:
                    result = self._calls(method, *arguments)
        except Exception as error:
            shape = tuple(arguments[0].shape)
            raise InputError(
                f"utility: {self.name} raised {type(error).__name__}{place_of(error)}: {error}; "
                f"{method} was given the shape {shape}, whose leading axes vary"
            ) from error
        if not isinstance(result, Tensor):
            fix = "compute it with torch, and return a real tensor"
            raise self.fault(
                f"gave {type(result).__name__} from {method}, not a tensor", fix, method
            )
        if result.is_complex():
            raise self.fault(f"gave a complex number from {method}", "take .real or .abs()", method)
        if method == "constraints" and result.dtype == torch.bool:
            fix = "give the difference, as in rates - 2, and not the comparison"
            raise self.fault("gave True and False from constraints", fix, method)
        return result.double()

    def _each(self, function: Callable[..., Tensor], point: Tensor, *batched: Tensor) -> Tensor:
        """`function(parameters, *tensors)` for every copy, at once wherever that can be done."""
        if not self._own:
            return function({}, *batched)
        if len(point) > 1 and self._together:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    together = torch.func.vmap(function, randomness="same")
                    return together(self._unpacked(point), *batched)
            except InputError as error:  # The loop below either works or raises the real error.
                self._together = False
                if len(point) >= _MANY_COPIES:
                    warnings.warn(f"this will be slow, since vmap fails: {error}", stacklevel=2)
        rows = zip(point, *batched, strict=True)
        return torch.stack([function(self._unpacked(row), *rest) for row, *rest in rows])

    def _arguments(
        self, parameters: Parameters, pilot_data: PilotData | None, effective: Tensor
    ) -> tuple[Tensor, System]:
        """What `forward` is given for these `effective` channels."""
        pilots = None
        if pilot_data is not None and self.sounding is not None:
            pilots = pilot_data[0], self.sounding, pilot_data[1]
        channels, budget = user_channels(effective, self.source.users), parameters.get(_BUDGET)
        if budget is not None:
            channels = channels / (budget := budget.detach()).sqrt()
        return channels, System(self.source, self._params, pilots, effective, budget)

    def _forward(
        self,
        parameters: Parameters,
        pilot_data: PilotData | None,
        channels: Tensor,
        *moments: Tensor,
    ) -> Tensor:
        pilot_data = pilot_data and (Estimator(*moments), pilot_data[1])
        channels, system = self._arguments(parameters, pilot_data, channels)
        result, lead = self._call(parameters, "forward", channels, system), channels.shape[:-2]
        if result.shape == lead:
            return result.unsqueeze(-1)
        if result.shape[:-1] == lead and (self._has_overall or result.shape[-1] == 1):
            return result
        many = result.shape[:-1] == lead
        raise self.fault(
            f"gave the shape {tuple(result.shape)} for channels {tuple(channels.shape)}",
            "sum the last axis, or make it a Utility with overall"
            if many
            else f"give {tuple(lead)}, a value for each draw: reduce over dim=-1 and -2 only",
        )

    def terms(self, point: Tensor, channels: Tensor, pilot_data: PilotData | None) -> Tensor:
        """The utility's `forward` values [E, S, J] in float64, for `channels` [E, S, M, K]."""
        self._check_once(point, channels)

        def forward(parameters: Parameters, *tensors: Tensor) -> Tensor:
            return self._forward(parameters, pilot_data, *tensors)

        return self._each(forward, point, channels, *_moments(pilot_data))

    def budget_use(self, point: Tensor, channels: Tensor) -> Tensor | None:
        """That [E, S, 4] of the beams which the utility limits; the most, if it limits several.

        It is None for a passive surface. If the utility limits none, the output is NaN.
        """
        if (amplifier := self.source.amplifier) is None:
            return None

        def use(parameters: Parameters, own: Tensor) -> Tensor:
            given, system = self._arguments(parameters, None, own)
            self._call(parameters, "forward", given, system)
            if not (shown := limited_beams(system)) and math.isfinite(amplifier.budget):
                what = "never limits its beams, so it could spend any power at the active surface"
                fix = "pass them through system.limit, or use system.sinrs"
                warnings.warn(str(self.fault(what, fix)), stacklevel=2)
            uses = [budget_use(own, each, self._params) for each in shown or [own * math.nan]]
            rows = [each.reshape(-1, *own.shape[:-2], 4) for each in uses if each is not None]
            return torch.cat(rows).amax(0)

        return self._each(use, point, channels)

    def search_terms(
        self, training: bool, point: Tensor, channels: Tensor, pilot_data: PilotData | None
    ) -> tuple[Tensor, Tensor]:
        """`terms`, in `training` mode or not, and the `point` with its buffers after the call.

        Layers that the user has put in evaluation mode stay in it.
        """
        if not training or channels.shape[1] < 2:  # One draw has no batch statistics.
            return self.terms(point, channels, pilot_data), point.detach()
        self._check_once(point, channels)

        def forward(parameters: Parameters, *tensors: Tensor) -> Tensor:
            terms = self._forward(parameters, pilot_data, *tensors)
            if not self._buffers:
                return terms
            return torch.cat([terms.flatten(), *(_flat(parameters[k]) for k in self._buffers)])

        self._calls.train()
        for each in self._frozen:
            each.training = False
        try:
            terms = self._each(forward, point, channels, *_moments(pilot_data))
        finally:
            self._calls.eval()
        point, count = point.detach(), sum(_counts(self._buffers))
        if not count:
            return terms, point
        after = torch.cat([point[:, :-count], terms[:, -count:].detach()], -1)
        terms = terms[:, :-count].unflatten(1, (channels.shape[1], -1))
        return terms, after.where(after.isfinite(), point)

    def _check_once(self, point: Tensor, channels: Tensor) -> None:
        if not self._checked:
            self._checked = True
            require_independent_draws(self, self.parameters(point[0].detach()), channels.detach())

    def _of_means(self, method: str, point: Tensor, means: Tensor) -> Tensor:
        """`overall` [E, T, 1] or `constraints` [E, T, C], of `means` [E, T, J]."""

        def call(parameters: Parameters, own: Tensor) -> Tensor:
            result, lead = self._call(parameters, method, own.to(self.source.dtype)), own.shape[:-1]
            result = result.unsqueeze(-1) if result.shape == lead else result
            several = method == "constraints"
            if result.shape[:-1] != lead or not (
                result.numel() if several else result.shape[-1] == 1
            ):
                raise self.fault(
                    f"gave the shape {tuple(result.shape)} from {method} for {tuple(own.shape)}",
                    "give [..., C], as torch.stack(values, -1) does"
                    if several
                    else f"give {tuple(lead)}: reduce over dim=-1 only",
                    method,
                )
            return result

        if method not in self._plain:
            self._plain[method] = self.is_plain(method, means.detach())
        return call({}, means) if self._plain[method] else self._each(call, point, means)

    def overall(self, point: Tensor, means: Tensor) -> Tensor:
        """[E, T] of `means` [E, T, J]."""
        return (self._of_means("overall", point, means) if self._has_overall else means)[..., 0]

    def constraints(self, point: Tensor, means: Tensor) -> Tensor:
        """[E, T, C] of `means` [E, T, J]. C is 0 for a utility without constraints."""
        return self._of_means("constraints", point, means) if self.constrained else means[..., :0]

    def outputs(self, point: Tensor, means: Tensor) -> Tensor:
        """`overall` and then the `constraints`, [E, T, 1 + C]."""
        value = self.overall(point, means).unsqueeze(-1)
        return torch.cat([value, self.constraints(point, means)], -1)

    def is_plain(self, method: str, means: Tensor) -> bool:
        """Whether a `method` of the means runs without parameters. It is then much cheaper."""
        means = means.to(self.source.dtype)
        try:
            self._call(dict.fromkeys(self._own), method, means)  # type: ignore[arg-type]
            with torch.enable_grad():  # A loop over `parameters()` would not raise above.
                return not self._call({}, method, means).requires_grad
        except InputError:
            return False

    def linearised(self, point: Tensor, terms: Tensor) -> Tensor:
        """Values [E, S, 1 + C] whose means are the `outputs` of the mean of `terms` [E, S, J].

        Their spread gives the standard errors, to first order.
        """
        if not self.combines:
            return terms
        means, columns = terms.mean(-2, keepdim=True), []
        with torch.enable_grad():
            outputs = self.outputs(point, at := means.clone().requires_grad_())
            for output in outputs.unbind(-1):
                gradient = self.gradients(output.sum(), at, keep=True)[0].nan_to_num(0, 0, 0)
                columns.append(output.detach() + ((terms - means) * gradient).sum(-1))
        return torch.stack(columns, -1)

    def gradients(self, total: Tensor, *inputs: Tensor, keep: bool = False) -> tuple[Tensor, ...]:
        """The gradients of `total` in `inputs`. That of an unused input is zero.

        With `keep`, the graph can be differentiated again.
        """
        if not total.requires_grad:
            return tuple(map(torch.zeros_like, inputs))
        try:
            return torch.autograd.grad(total, inputs, retain_graph=keep, materialize_grads=True)
        except Exception as error:
            what = f"cannot be differentiated ({str(error).splitlines()[0]})"
            raise self.fault(
                what, "change no tensor in place, and keep none between calls"
            ) from error
