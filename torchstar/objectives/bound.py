"""A utility bound to a source: E copies of its parameters, called together and checked."""

import copy
import inspect
import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.pilots import Estimator, PilotNoise, Sounding
from torchstar.errors import InputError
from torchstar.objectives.utility import Metric, System, Utility
from torchstar.precoders.budget import Budget
from torchstar.sources.source import Source
from torchstar.tensors import cast

Parameters = dict[str, Tensor]
Heard = tuple[Estimator, PilotNoise]
"""Each copy's estimator [E, ...], and the pilots' noise in the draws at hand."""

_LIBRARIES = tuple(str(Path(each).parent) for each in (torch.__file__, Path(__file__).parent))
_MANY_COPIES = 64


def name_of(metric: Metric) -> str:
    return getattr(metric, "__name__", type(metric).__name__)


def _place(error: Exception) -> str:
    """The user's own line, where there is one."""
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(_LIBRARIES)
    ]
    if not own:
        return ""
    return f" at {own[-1].filename}, line {own[-1].lineno}" + f" ({own[-1].line})" * bool(
        own[-1].line
    )


class _Calls(torch.nn.Module):
    """`functional_call` reaches only `forward`, and a function is no module."""

    def __init__(self, metric: Metric) -> None:
        super().__init__()
        self.metric = metric

    def forward(self, method: str, *arguments: Any) -> Any:
        return (self.metric if method == "forward" else getattr(self.metric, method))(*arguments)


class Bound:
    """A private copy of `metric`, on the device and in the precision of one scenario.

    Each of the E copies of its parameters is one row of a real `point` [E, P].
    """

    def __init__(self, metric: Metric, source: Source) -> None:
        self.source, self.name = source, name_of(metric)
        self.sounding, self._budget = Sounding.of(source), Budget.of(source)
        if isinstance(metric, torch.nn.Module):
            metric = self._copied(metric)
        self._calls, self._together = _Calls(metric), True
        self._plain_overall: bool | None = None
        # The library's own parameters are logarithms, whose size needs no measuring.
        self.logarithmic = type(metric).__module__.startswith("torchstar.")
        self._at_home = torch.get_default_device() == source.device
        named = self._calls.named_parameters()
        self._own = {name: each.detach() for name, each in named if each.requires_grad}
        self.combines = getattr(type(metric), "overall", Utility.overall) is not Utility.overall

    def _copied(self, module: torch.nn.Module) -> torch.nn.Module:
        try:
            module = copy.deepcopy(module)
        except Exception as error:
            raise self.fault(f"cannot be copied ({error})", "keep only parameters in it") from None
        # Module.to would drop imaginary parts.
        return module._apply(lambda t: cast(t, self.source.device, self.source.dtype))

    def fault(self, what: str, fix: str, method: str = "forward") -> InputError:
        """With the line where the utility's `method` is defined."""
        metric, place = getattr(getattr(self, "_calls", None), "metric", None), ""
        function = getattr(metric, method) if isinstance(metric, torch.nn.Module) else metric
        if inspect.isfunction(function) or inspect.ismethod(function):
            place = f" ({function.__code__.co_filename}, line {function.__code__.co_firstlineno})"
        return InputError(f"utility: {self.name}{place} {what}; {fix}")

    @property
    def sizes(self) -> list[int]:
        """How many real numbers each parameter has."""
        return [each.numel() * (1 + each.is_complex()) for each in self._own.values()]

    def point(self, given: Mapping[str, Tensor] | None = None) -> Tensor:
        """[P] in float64, of the utility's own values, or of the parameters that are `given`."""
        own = {name.removeprefix("metric."): each for name, each in self._own.items()}
        if given and own and given.keys() != own.keys():
            warnings.warn(
                f"the result has the parameters {sorted(given)} and {self.name} has {sorted(own)}, "
                "so it is scored with its own values, not with trained ones",
                stacklevel=2,
            )
        elif given and own:
            ours, theirs = ({k: tuple(v.shape) for k, v in each.items()} for each in (own, given))
            if ours != theirs:
                fix = "give the utility and the sizes that the result was designed for"
                raise self.fault(f"has the parameters {ours}, and the result {theirs}", fix)
            own = {name: given[name].to(each) for name, each in own.items()}
        parts = [
            torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in own.values()
        ]
        return torch.cat([self.source.power.new_zeros(0), *map(torch.flatten, parts)]).double()

    def _unpacked(self, point: Tensor) -> Parameters:
        parameters, parts = {}, point.to(self.source.dtype).split(self.sizes, -1)
        for (name, like), part in zip(self._own.items(), parts, strict=False):
            if like.is_complex():
                part = torch.complex(part[..., ::2], part[..., 1::2])
            parameters[name] = part.reshape((*point.shape[:-1], *like.shape))
        return parameters

    def parameters(self, point: Tensor) -> Parameters:
        """By the utility's own names, with the leading axes of `point` [..., P]."""
        return {k.removeprefix("metric."): v.clone() for k, v in self._unpacked(point).items()}

    def trained(self, parameters: Mapping[str, Tensor]) -> Metric:
        """A copy of the utility with these values."""
        if not isinstance(self._calls.metric, torch.nn.Module):
            return self._calls.metric
        module = copy.deepcopy(self._calls.metric)
        module.load_state_dict(parameters, strict=False)
        return module

    def _call(self, parameters: Parameters, method: str, *arguments: Any) -> Tensor:
        device = self.source.device
        try:
            with nullcontext() if self._at_home else device:  # for the tensors that it makes
                if parameters:
                    result = torch.func.functional_call(
                        self._calls, parameters, (method, *arguments)
                    )
                else:
                    result = self._calls(method, *arguments)
        except Exception as error:
            shape = tuple(arguments[0].shape)
            raise InputError(
                f"utility: {self.name} raised {type(error).__name__}{_place(error)}: {error}; "
                f"{method} was given the shape {shape}, whose leading axes vary"
            ) from error
        if not isinstance(result, Tensor):
            fix = "compute it with torch, and return a real tensor"
            raise self.fault(
                f"gave {type(result).__name__} from {method}, not a tensor", fix, method
            )
        if result.is_complex():
            raise self.fault(f"gave a complex number from {method}", "take .real or .abs()", method)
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
            except InputError as error:  # Singly, either it works or the true fault shows.
                self._together = False
                if len(point) >= _MANY_COPIES:
                    warnings.warn(f"this will be slow, since vmap fails: {error}", stacklevel=2)
        rows = zip(point, *batched, strict=True)
        return torch.stack([function(self._unpacked(row), *rest) for row, *rest in rows])

    def system(self, heard: Heard | None) -> System:
        if heard is None or self.sounding is None:
            return System(self.source, self._budget)
        return System(self.source, self._budget, (heard[0], self.sounding, heard[1]))

    def terms(self, point: Tensor, channels: Tensor, heard: Heard | None) -> Tensor:
        """`forward` [E, S, J] in float64, of `channels` [E, S, M, K]."""

        def forward(parameters: Parameters, own: Tensor, *moments: Tensor) -> Tensor:
            system = self.system(heard and (Estimator(*moments), heard[1]))
            result, lead = self._call(parameters, "forward", own, system), own.shape[:-2]
            if result.shape == lead:
                return result.unsqueeze(-1)
            if result.shape[:-1] == lead and (self.combines or result.shape[-1] == 1):
                return result
            many = result.shape[:-1] == lead
            raise self.fault(
                f"gave the shape {tuple(result.shape)} for channels {tuple(own.shape)}",
                "sum the last axis, or make it a Utility with overall"
                if many
                else f"give {tuple(lead)}, a value for each draw: reduce over dim=-1 and -2 only",
            )

        return self._each(forward, point, channels, *(vars(heard[0]).values() if heard else ()))

    def overall(self, point: Tensor, means: Tensor) -> Tensor:
        """[E, T] of `means` [E, T, J]."""

        def overall(parameters: Parameters, own: Tensor) -> Tensor:
            result = self._call(parameters, "overall", own.to(self.source.dtype))
            if result.shape not in (own.shape[:-1], (*own.shape[:-1], 1)):
                raise self.fault(
                    f"gave the shape {tuple(result.shape)} from overall for {tuple(own.shape)}",
                    f"give {tuple(own.shape[:-1])}: reduce over dim=-1 only",
                    "overall",
                )
            return result.view(own.shape[:-1])

        if not self.combines:
            return means[..., 0]
        if self._plain_overall is None:
            self._plain_overall = self._needs_no_parameters(means.detach())
        return overall({}, means) if self._plain_overall else self._each(overall, point, means)

    def _needs_no_parameters(self, means: Tensor) -> bool:
        """Whether `overall` runs without them, as most do. It is then much cheaper to call."""
        means = means.to(self.source.dtype)
        try:
            self._call(dict.fromkeys(self._own), "overall", means)  # type: ignore[arg-type]
            with torch.enable_grad():  # A loop over `parameters()` runs without them too.
                return not self._call({}, "overall", means).requires_grad
        except InputError:
            return False

    def linearised(self, point: Tensor, terms: Tensor) -> Tensor:
        """Values [E, S] whose mean is `overall` of the mean of `terms` [E, S, J].

        Their spread gives its standard error, to first order.
        """
        if not self.combines:
            return terms[..., 0]
        with torch.enable_grad():
            means = terms.mean(-2, keepdim=True).requires_grad_()
            value = self.overall(point, means)
            slope = self.gradients(value.sum(), means)[0].nan_to_num(0, 0, 0)
        return value.detach() + ((terms - means.detach()) * slope).sum(-1)

    def gradients(self, total: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Zero in an input that `total` does not depend on."""
        if not total.requires_grad:
            return tuple(map(torch.zeros_like, inputs))
        try:
            return torch.autograd.grad(total, inputs, materialize_grads=True)
        except Exception as error:
            what = f"cannot be differentiated ({str(error).splitlines()[0]})"
            raise self.fault(
                what, "change no tensor in place, and keep none between calls"
            ) from error
