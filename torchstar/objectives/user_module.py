"""A private copy of a user's utility: its parameters as one vector, and checked calls of it."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from torchstar.draws.effective import user_channels
from torchstar.errors import InputError
from torchstar.objectives.copies import (
    copied,
    counts_of,
    flat,
    lazy_names,
    trained_buffers,
    unpacked,
    with_values,
)
from torchstar.objectives.inspection import isolated
from torchstar.objectives.metric import Parameters
from torchstar.objectives.setting import Setting
from torchstar.objectives.utility import System, UtilityFunction, defines, has_constraints
from torchstar.tensors import device_generator, white
from torchstar.user_code import name_of, place_of, uncompiled

TRIAL_DRAWS = 6
_MANY_COPIES = 64


class _Calls(torch.nn.Module):
    """Lets `functional_call`, which runs only `forward`, run any method or plain function."""

    def __init__(self, code: UtilityFunction) -> None:
        super().__init__()
        self.code = code

    def forward(self, method: str, *arguments: Any) -> Any:
        return (self.code if method == "forward" else getattr(self.code, method))(*arguments)


class _TrialSystem(System):
    """A `System` for trial calls with any leading axes. Its estimates have no error."""

    def __init__(self, setting: Setting, channels: Tensor, beams: Tensor | None = None) -> None:
        super().__init__(setting, effective=channels, beams=beams)
        *lead, antennas, _ = channels.shape
        shape = (*[1] * len(lead), setting.columns, antennas, antennas)
        self._error = None if setting.sounding is None else channels.new_zeros(shape)

    @property
    def error(self) -> Tensor | None:
        return self._error


class UserModule:
    """A copy of `code` on the device and in the precision of an `example`, which has no batch axis.

    A row [P] holds its parameters, and then the buffers that training changes, such as batch
    norm's. It runs in evaluation mode, except inside `training`.
    """

    def __init__(self, code: UtilityFunction, example: Setting) -> None:
        self.name, self.example = name_of(code), example
        self.device, self.dtype = example.power.device, example.power.dtype
        if isinstance(code := uncompiled(code), torch.nn.Module):
            try:
                code = copied(code, self.device, self.dtype)
            except Exception as error:
                fix = "keep only parameters and buffers in it"
                raise InputError(
                    f"utility: {self.name} cannot be copied ({error}); {fix}"
                ) from None
        self.code, self._calls = code, _Calls(code)
        self.has_overall, self.constrained = defines(code, "overall"), has_constraints(code)
        self.checked = False  # whether `first_call` has looked at it
        self._together = True  # whether vmap can run it
        self._plain: dict[str, bool] = {}
        self._at_home = torch.get_default_device() == self.device
        self._frozen = [each for each in self._calls.modules() if not each.training]
        rng, shape = (
            device_generator(self.device, 0, "utility"),
            (example.antennas, example.columns),
        )
        self.trial_channels = white(rng, self.dtype.to_complex(), TRIAL_DRAWS, *shape)
        self.buffers = self._prepared()
        named = code.named_parameters() if isinstance(code, torch.nn.Module) else ()
        self._parameters = {name: each.detach() for name, each in named if each.requires_grad}
        self._values = self._parameters | self.buffers
        self.remembers = self._keeps_tensors()

    def _prepared(self) -> Parameters:
        """Gives lazy layers their shapes, and returns the buffers that training changes."""
        if not isinstance(module := self.code, torch.nn.Module):
            return {}

        def call(values: Parameters) -> None:
            with isolated(self.device), torch.no_grad():
                terms = self.trial(values, "forward", self.trial_channels.clone())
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
        return {name: module.get_buffer(name).detach() for name in names}

    def _keeps_tensors(self) -> bool:
        """Whether `forward` leaves a tensor in an attribute, such as the budget for `overall`."""

        def kept() -> list[Tensor]:
            values = (x for each in self._calls.modules() for x in vars(each).values())
            return [each for each in values if isinstance(each, Tensor)]

        if not self.methods_of_means:
            return False
        before = kept()
        with suppress(InputError), isolated(self.device), torch.no_grad():  # A later call raises.
            self.trial({}, "forward", self.trial_channels.clone())
        return any(all(now is not each for each in before) for now in kept())

    @property
    def methods_of_means(self) -> list[str]:
        """Those that the utility defines."""
        return ["overall"] * self.has_overall + ["constraints"] * self.constrained

    def fault(self, what: str, fix: str, method: str = "forward") -> InputError:
        """An error that names the line where the utility's `method` is defined."""
        code, place = self.code, ""
        function = getattr(code, method) if isinstance(code, torch.nn.Module) else code
        if inspect.isfunction(function) or inspect.ismethod(function):
            place = f" ({function.__code__.co_filename}, line {function.__code__.co_firstlineno})"
        return InputError(f"utility: {self.name}{place} {what}; {fix}")

    # The parameters.

    @property
    def counts(self) -> list[int]:
        """How many real numbers each parameter has."""
        return counts_of(self._parameters)

    def rows(self, given: Mapping[str, Tensor] | None, count: int) -> Tensor:
        """[count, P] in float64, from values [count, ...] `given` by name, or the utility's own."""
        values = {name: each.expand(count, *each.shape) for name, each in self._values.items()}
        if given and values:
            values |= self._matching(given)
        empty = self.example.params.power.new_zeros(count, 0)
        return torch.cat([empty, *(flat(each, 1) for each in values.values())], -1)

    def _matching(self, given: Mapping[str, Tensor]) -> Parameters:
        values = self._values
        if not self._parameters.keys() <= given.keys() <= values.keys():
            warnings.warn(
                f"the result has the parameters {sorted(given)} and {self.name} has "
                f"{sorted(values)}, so it is scored with its own values, not with trained ones",
                stacklevel=3,
            )
            return {}
        ours = {name: tuple(values[name].shape) for name in given}
        if ours != (theirs := {name: tuple(each.shape[1:]) for name, each in given.items()}):
            fix = "give the utility and the sizes that the result was designed for"
            raise self.fault(f"has the parameters {ours}, and the result {theirs}", fix)
        if missing := sorted(values.keys() - given.keys()):  # Release 0.3 stored no buffers.
            warnings.warn(
                f"the result lacks the buffers {missing}, so {self.name} is scored with its own "
                "values of them; solve again to train them",
                stacklevel=3,
            )
        return {name: each.to(values[name]) for name, each in given.items()}

    def unpacked(self, rows: Tensor) -> Parameters:
        """The parameters and trained buffers by name, with the leading axes of `rows` [..., P]."""
        values = unpacked(self._values, rows.to(self.dtype))
        for name, like in self.buffers.items():  # Copies, since a call may change them in place.
            values[name] = values[name].detach().to(like.dtype, copy=True)
        return values

    def flat_buffers(self, values: Parameters) -> Tensor:
        """The end of one row, from its `values` by name."""
        return torch.cat([flat(values[name]) for name in self.buffers])

    def trained(self, values: Mapping[str, Tensor]) -> UtilityFunction:
        """A copy of the utility with these values, in evaluation mode."""
        if not isinstance(self.code, torch.nn.Module):
            return self.code
        return with_values(self.code, values)

    # The calls.

    @contextmanager
    def training(self) -> Iterator[None]:
        """Layers that the user has put in evaluation mode stay in it."""
        self._calls.train()
        for each in self._frozen:
            each.training = False
        try:
            yield
        finally:
            self._calls.eval()

    def call(self, values: Parameters, method: str, *arguments: Any) -> Tensor:
        """The real result in float64. The buffers in `values` are left as the call changes them."""
        inner = {f"code.{name}": each for name, each in values.items()}
        try:
            with nullcontext() if self._at_home else self.device:  # for the tensors that it makes
                if values:
                    result = torch.func.functional_call(self._calls, inner, (method, *arguments))
                    values.update({name: inner[f"code.{name}"] for name in values})
                else:
                    result = self._calls(method, *arguments)
        except Exception as error:
            shape = tuple(arguments[0].shape)
            raise InputError(
                f"utility: {self.name} raised {type(error).__name__}{place_of(error)}: {error}; "
                f"{method} was given the shape {shape}, whose leading axes vary"
            ) from error
        if not isinstance(result, Tensor):
            what = f"gave {type(result).__name__} from {method}, not a tensor"
            raise self.fault(what, "compute it with torch, and return a real tensor", method)
        if result.is_complex():
            raise self.fault(f"gave a complex number from {method}", "take .real or .abs()", method)
        if method == "constraints" and result.dtype == torch.bool:
            fix = "give the difference, as in rates - 2, and not the comparison"
            raise self.fault("gave True and False from constraints", fix, method)
        return result.double()

    def trial(
        self, values: Parameters, method: str, given: Tensor, setting: Setting | None = None
    ) -> Tensor:
        """One call of `method`, by default for the example, without pilots' noise or any check."""
        if method != "forward":
            return self.call(values, method, given.to(self.dtype))
        setting, channels = setting or self.example, user_channels(given, self.example.columns)
        try:
            return self.call(values, method, channels, _TrialSystem(setting, given))
        except InputError as error:  # It may be written for a design's own beams only.
            matched = channels / torch.linalg.matrix_norm(channels, keepdim=True)
            with suppress(InputError):
                return self.call(values, method, channels, _TrialSystem(setting, given, matched))
            raise error

    def each(self, function: Callable[..., Tensor], rows: Tensor, *batched: Tensor) -> Tensor:
        """`function(values, *tensors)` for each of the `rows` [E, P], at once if possible."""
        if len(rows) > 1 and self._together:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    together = torch.func.vmap(function, randomness="same")
                    return together(self.unpacked(rows), *batched)
            except InputError as error:  # The loop below either works or raises the real error.
                self._together = False
                if len(rows) >= _MANY_COPIES:
                    warnings.warn(f"this will be slow, since vmap fails: {error}", stacklevel=2)
        entries = zip(rows, *batched, strict=True)
        return torch.stack([function(self.unpacked(row), *rest) for row, *rest in entries])

    def is_plain(self, method: str, means: Tensor) -> bool:
        """Whether a `method` of the means runs without parameters. It is then much cheaper."""
        if method not in self._plain:
            means = means.detach().to(self.dtype, copy=True)
            try:
                self.call(dict.fromkeys(self._values), method, means)  # type: ignore[arg-type]
                with torch.enable_grad():  # A loop over `parameters()` would not raise above.
                    self._plain[method] = not self.call({}, method, means).requires_grad
            except InputError:
                self._plain[method] = False
        return self._plain[method]
