"""A user's own surface: a module whose parameters are the controls, and whose `forward` gives Θ.

The search holds each control over its size: the change of it that moves Θ as far as one radian
moves an ideal element. So it takes the usual steps, whatever the controls' units are.
"""

import copy
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from torchstar.errors import InputError, warn
from torchstar.objectives.copies import copied, counts_of, flat, unpacked, with_values
from torchstar.objectives.seeding import seeded_globally
from torchstar.sources.source import Source
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.charts import Chart, IdentityChart
from torchstar.surfaces.response import MatrixResponse, Vjp, as_surface
from torchstar.tensors import CPU, cast, device_generator, looks_freely, power_of, white
from torchstar.user_code import name_of, place_of

_PROBES = 4  # surfaces, at which the controls' sizes are measured
_LARGEST_SIZE = 30  # times a control's values. A slope near 0 must not make the steps huge.


class OwnSurface(MatrixResponse):
    """The response of the modules that `make` builds.

    Args:
        positions: of the elements, [N, 2] in wavelengths, if they are known.
        frequencies: of the subcarriers in GHz; empty if they are not known.
        given: whether it only scores given controls. Then `make` may be a module itself, and the
            response needs no gradient.
    """

    def __init__(
        self,
        make: Callable[..., Module],
        source: Source,
        positions: Tensor | None,
        frequencies: Sequence[float],
        seed: int,
        given: bool = False,
    ) -> None:
        self.name, self._code = name_of(make), make
        self._device, self._dtype, self._elements = source.device, source.dtype, source.elements
        self._make: Callable[[], Module] = lambda: make  # type: ignore[assignment, return-value]
        if not (given and isinstance(make, Module)):
            self._make = partial(make, source.elements, **self._placed(positions))
        self._module = self._moved(first := self._new(seed))
        self._code = type(first).forward
        named = self._module.named_parameters()
        self._values = {name: each.detach() for name, each in named if each.requires_grad}
        self.count = sum(counts_of(self._values))
        if not self.count:
            raise self._fault("has no controls", "make each of them a torch.nn.Parameter")
        self.frequencies = self._asked_for(frequencies, source.subcarriers)
        self.band = 1 if self.frequencies is None else len(self.frequencies)
        self._together = True  # whether vmap can run it
        controls = self.new_controls([seed + each for each in range(_PROBES)])
        self.group = self._repeatable(controls[0], seed).shape[-1]
        self._sizes = torch.ones_like(controls[0]) if given else self._measured(controls)

    def _fault(self, what: str, fix: str) -> InputError:
        """An error that names the line of `forward`, or before there is one, of the class."""
        code = getattr(
            self._code, "__init__" if isinstance(self._code, type) else "func", self._code
        )
        place = ""
        if inspect.isfunction(code):
            place = f" ({code.__code__.co_filename}, line {code.__code__.co_firstlineno})"
        return InputError(f"surface_model: {self.name}{place} {what}; {fix}")

    def _raised(self, error: Exception) -> InputError:
        what = f"raised {type(error).__name__}{place_of(error)}: {error}"
        return InputError(f"surface_model: {self.name} {what}")

    # Building it.

    def _placed(self, positions: Tensor | None) -> dict[str, Tensor]:
        if isinstance(self._code, Module):
            fix = "give its class, or a functools.partial of it"
            raise self._fault("is an instance, and each start builds a new one", fix)
        asked = inspect.signature(self._code).parameters.get("positions")
        if asked is not None and positions is not None:
            return {"positions": positions}
        if asked is not None and asked.default is asked.empty:
            fix = "use a scenario, or compute them from the number of elements"
            raise self._fault("asks for positions, which this source does not have", fix)
        return {}

    def _new(self, seed: int) -> Module:
        try:
            with CPU, seeded_globally(CPU, seed, 4), torch.inference_mode(False):
                module = self._make()
        except Exception as error:
            raise self._raised(error) from error
        if not isinstance(module, Module):
            raise self._fault(f"gave {type(module).__name__}", "give a torch.nn.Module's class")
        return module

    def _moved(self, module: Module) -> Module:
        """To the source's device and precision, with the tensors that are plain attributes."""
        module = copied(module, self._device, self._dtype).eval()
        for attributes in map(vars, module.modules()):
            tensors = {name: each for name, each in attributes.items() if isinstance(each, Tensor)}
            attributes |= {k: cast(v, self._device, self._dtype) for k, v in tensors.items()}
        return module

    def _asked_for(self, frequencies: Sequence[float], subcarriers: int) -> Tensor | None:
        asked = inspect.signature(self._module.forward).parameters.get("frequency_ghz")
        if asked is None or (not frequencies and subcarriers == 1 and asked.default != asked.empty):
            return None
        if not frequencies:
            key = "frequencies_ghz" if subcarriers > 1 else "carrier_ghz"
            raise self._fault(
                "asks for the frequency, which is not known", f"give the source {key}"
            )
        return torch.tensor(frequencies, dtype=self._dtype, device=self._device)

    def new_controls(self, seeds: Sequence[int]) -> Tensor:
        """Those [seeds, P] of modules that are built under these seeds."""
        rows = {}
        for seed in set(seeds):
            values = dict(self._new(seed).named_parameters())
            if any(k not in values or values[k].shape != v.shape for k, v in self._values.items()):
                raise self._fault("has other controls each time it is built", "keep their shapes")
            rows[seed] = torch.cat([flat(values[name].detach()).cpu() for name in self._values])
        return torch.stack([rows[seed] for seed in seeds]).to(self._device, self._dtype)

    def _repeatable(self, controls: Tensor, seed: int) -> Tensor:
        """Θ at the `controls` [P] of this `seed`. Only they may be random, and only by the seed."""
        other = copy.copy(self)
        other._module = self._moved(self._new(seed + 1))
        first, again, rebuilt = (each._of_controls(controls) for each in (self, self, other))
        if not first.allclose(again, atol=1e-5):
            fix = "a design is scored with one response; for phase noise set phase_concentration"
            raise self._fault("gives another response at each call", fix)
        if not first.allclose(rebuilt, atol=1e-5):
            what = "has random values beside its controls, so each seed simulates another surface"
            warn(str(self._fault(what, "draw them from a generator with a fixed seed")))
        if not self.new_controls([seed])[0].equal(controls):
            what = "draws controls that do not follow the seed, so no result can be repeated"
            warn(str(self._fault(what, "use torch.rand or torch.randn")))
        return first

    def _measured(self, controls: Tensor) -> Tensor:
        """The sizes [P]. The controls of one tensor share theirs."""
        if controls.diff(dim=0).count_nonzero() == 0:
            what = "has the same controls whenever it is built, so no start or baseline is random"
            warn(str(self._fault(what, "draw them at random in __init__")))
        with torch.enable_grad():
            matrices = self._of_controls(at := controls.clone().requires_grad_())
            rng = device_generator(self._device, 0, "module")
            noise = white(rng, matrices.dtype, *matrices.shape)
            gradient = torch.zeros_like(at)
            if matrices.requires_grad:
                (gradient,) = torch.autograd.grad(matrices, at, noise, materialize_grads=True)
        if not gradient.isfinite().all():
            raise self._fault("has a gradient of NaN", "keep roots and divisors away from 0")
        if not gradient.any():
            fix = "compute it from the parameters with torch, without detach, item, round or NumPy"
            raise self._fault("gives a response without a gradient", fix)
        energy = power_of(matrices.detach()).sum() / (_PROBES * self._elements)
        sizes, counts = [], counts_of(self._values)
        parts = zip(self._values, controls.split(counts, 1), gradient.split(counts, 1), strict=True)
        for name, values, slopes in parts:
            if values.numel() and not slopes.any():
                what = f"has no gradient in {name} at its first values, so that may stay as it is"
                warn(str(self._fault(what, "use it in forward, and draw it at random")))
            largest = _LARGEST_SIZE * values.square().mean().sqrt().clamp_min(1)
            size = (energy / (2 * slopes.square().mean())).sqrt().fmin(largest)
            sizes.append(size.expand(values.shape[1]))
        return torch.cat(sizes)

    # Calling it.

    def _at(self, values: dict[str, Tensor], *frequency: Tensor) -> Tensor:
        """Θ [2, N, 1 or N]."""
        keywords = dict(zip(["frequency_ghz"], frequency, strict=False))
        try:
            sides = torch.func.functional_call(self._module, values, (), keywords)
        except Exception as error:
            raise self._raised(error) from error
        size = self._elements
        fix = f"return transmission, reflection: each None, [{size}] or [{size}, {size}]"
        if not isinstance(sides, tuple | list) or len(sides) != 2:
            raise self._fault(f"gave {type(sides).__name__}, and not two sides", fix)
        if not (given := [each for each in sides if each is not None]):
            raise self._fault("gave None for both sides", fix)
        for each in given:
            if not isinstance(each, Tensor):
                raise self._fault(f"gave {type(each).__name__}, and not a tensor", fix)
            if each.shape not in ((size,), (size, size)):
                raise self._fault(f"gave the shape {tuple(each.shape)}", fix)
        sides = [torch.zeros_like(given[0]) if each is None else each for each in sides]
        whole = any(each.dim() == 2 for each in sides)
        sides = [x if x.dim() == 2 else x.diag_embed() if whole else x.unsqueeze(-1) for x in sides]
        return torch.stack([each.to(self._dtype.to_complex()) for each in sides])

    def _each(self, function: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
        if len(batch) > 1 and self._together:
            try:
                return torch.func.vmap(function)(batch)
            except InputError:  # The loop below either works or raises the real error.
                self._together = False
        return torch.stack([function(each) for each in batch])

    def _one(self, controls: Tensor) -> Tensor:
        """Θ [2, F, N, 1 or N], of the `controls` [P]."""
        values = unpacked(self._values, controls)
        if self.frequencies is None:
            return self._at(values).unsqueeze(1)
        return self._each(partial(self._at, values), self.frequencies).transpose(0, 1)

    def _of_controls(self, controls: Tensor) -> Tensor:
        rows = controls.reshape(-1, self.count)
        with nullcontext() if torch.get_default_device() == self._device else self._device:
            matrices = self._each(self._one, rows)
        if looks_freely(rows):
            self._require_finite(rows, matrices)
        return matrices.view(*controls.shape[:-1], *matrices.shape[1:])

    def _require_finite(self, rows: Tensor, matrices: Tensor) -> None:
        if (rows.sum(-1).isfinite() > matrices.detach().flatten(1).sum(-1).isfinite()).any():
            fix = "the controls are free, so bound them in forward, as with sigmoid or softplus"
            raise self._fault("gave NaN or infinity", fix)

    # As a response.

    def shape(self, elements: int) -> tuple[int, int]:
        return 1, self.count

    def shown_shape(self, elements: int) -> tuple[int, ...]:
        return (self.count,)

    def matrices(self, surface: Tensor) -> Tensor:
        return self._of_controls(self.shown(surface))

    def matrices_and_vjp(self, surface: Tensor) -> tuple[Tensor, Vjp]:
        matrices, vjp = super().matrices_and_vjp(surface)
        return matrices, lambda gradient: vjp(gradient).nan_to_num(0, 0, 0)

    def shown(self, surface: Tensor) -> Tensor:
        return surface[..., 0, :].real.to(self._dtype) * self._sizes

    def held(self, values: Tensor) -> Tensor:
        return (values.real / self._sizes).to(self._dtype.to_complex()).unsqueeze(-2)

    def taken(self, source: Source, values: Any) -> Tensor:
        values = as_surface(source, values, (self.count,))
        if values.is_complex() and values.imag.any():
            raise InputError(f"got complex numbers; give the real controls of {self.name}")
        return self.held(values)

    def named(self, surface: Tensor) -> dict[str, Tensor]:
        """The controls by name, with the leading axes of `surface`."""
        return unpacked(self._values, self.shown(surface))

    def of_named(self, given: Mapping[str, Tensor], count: int | None) -> Tensor:
        """The surfaces [S, 1, P] of the controls `given` by name. S is `count`, if it is known."""
        rows = []
        for name, like in self._values.items():
            written = re.sub(r"\W", "_", name)  # as in a file, whose names are read without case
            values = given.get(name, given.get(written.lower()))
            # MATLAB adds and drops axes of length 1.
            sizes = [] if values is None else list(values.squeeze().shape)
            fits = list(like.squeeze().shape) in (sizes, sizes[1:])
            if values is None or not fits or (count and values.numel() != count * like.numel()):
                shapes = {name: tuple(each.shape) for name, each in given.items()}
                wanted = f"control_{written} of shape {tuple(like.shape)}"
                what = f"needs the control {name}, and got {shapes or 'none'}"
                raise self._fault(what, f"give a result that it made for this source, or {wanted}")
            if values.is_complex() and not like.is_complex():
                if values.imag.any():
                    raise self._fault(f"got complex numbers for {name}", "give real ones")
                values = values.real
            rows.append(flat(values.to(like).reshape(-1, like.numel()), 1))
        if len({len(each) for each in rows}) > 1:
            raise self._fault("got its controls for different numbers of surfaces", "give as many")
        return self.held(torch.cat(rows, -1))

    def module(self, surface: Tensor) -> Module:
        """A copy with the controls of one `surface` [1, P]."""
        return with_values(self._module, self.named(surface))


class _Free(IdentityChart):
    """The controls themselves. The imaginary parts stay 0."""

    def project(self, point: Tensor) -> Tensor:
        return point

    def tangent(self, point: Tensor, vector: Tensor) -> Tensor:
        return vector

    def mean_square(self, vector: Tensor) -> Tensor:
        """Each control's own, as in Adam, so that one on a plateau leaves it."""
        return 2 * power_of(vector)

    def moved(self, point: Tensor, move: Tensor) -> Tensor:
        """No control moves further than the projection lets an ideal element turn."""
        return point + move.real.atan()


@dataclass(frozen=True)
class Controls(FeasibleSet):
    """An own surface is feasible at any values of its controls."""

    model: OwnSurface
    quick = False

    def project(self, surface: Tensor) -> Tensor:
        return surface

    def chart(self, surface: Tensor, polar: bool) -> Chart:
        return _Free()

    def random(self, surface: Tensor) -> Tensor:
        """New modules, whose seeds are taken from the `surface`'s random phases."""
        seeds = ((surface[..., 0, 0].angle().double() + 4) * 2**28).long()
        controls = self.model.new_controls(seeds.flatten().tolist())
        return self.model.held(controls).view_as(surface)

    def random_surface(self, uniform: Tensor, occupied: Tensor) -> Tensor:
        return self.random(uniform)
