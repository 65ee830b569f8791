"""The private copy of a user's module, and its tensors as one vector."""

import copy
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.parameter import is_lazy
from torch.overrides import TorchFunctionMode

from torchstar.errors import InputError
from torchstar.tensors import cast


class _Detaching(TorchFunctionMode):
    """Lets `deepcopy` take a computed tensor that a module keeps, and a CSR tensor."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and (not args[0].is_leaf or args[0].layout != torch.strided):
            return args[0].detach().clone()
        return func(*args, **kwargs or {})


def duplicate(module: Module, memo: dict[int, Any] | None = None) -> Module:
    with _Detaching():
        return copy.deepcopy(module, memo)


def copied(module: Module, device: torch.device, dtype: torch.dtype) -> Module:
    """A copy on `device` in the precision of `dtype`. `Module.to` would drop imaginary parts."""

    def moved(tensor: Tensor) -> Tensor:
        if is_lazy(tensor):  # It has no shape yet, so `cast` could not look at it.
            return tensor.data.to(
                device, cast(torch.empty(0, dtype=tensor.dtype, device=device), device, dtype).dtype
            )
        return cast(tensor, device, dtype)

    # PyTorch cannot copy a lazy buffer.
    fresh = {
        id(each): type(each)(device=each.device, dtype=each.dtype)  # type: ignore[call-arg]
        for each in module.buffers()
        if is_lazy(each)
    }
    return duplicate(module, fresh)._apply(moved)


def counts_of(values: Mapping[str, Tensor]) -> list[int]:
    """How many real numbers each has."""
    return [each.numel() * (1 + each.is_complex()) for each in values.values()]


def flat(values: Tensor, lead: int = 0) -> Tensor:
    """The real numbers of each entry of the first `lead` axes, in float64."""
    real = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return real.reshape(*values.shape[:lead], -1).double()


def unpacked(like: Mapping[str, Tensor], rows: Tensor) -> dict[str, Tensor]:
    """Tensors `like` these, from the real `rows` [..., P] and with their leading axes."""
    values = {}
    for (name, each), part in zip(like.items(), rows.split(counts_of(like), -1), strict=False):
        part = torch.complex(part[..., ::2], part[..., 1::2]) if each.is_complex() else part
        values[name] = part.reshape((*rows.shape[:-1], *each.shape))
    return values


def with_values(module: Module, values: Mapping[str, Tensor]) -> Module:
    """A copy with these parameters and buffers."""
    module = duplicate(module)
    tensors = dict(module.named_buffers()) | dict(module.named_parameters())
    for name, each in values.items():  # A state dict would omit some buffers.
        tensors[name].detach().copy_(each.detach())
    return module


def lazy_names(module: Module) -> list[str]:
    """The names of the parameters and buffers that have no shape before their first call."""
    tensors = chain(module.named_parameters(), module.named_buffers())
    return [name for name, each in tensors if is_lazy(each)]


def trained_buffers(module: Module, call: Callable[[dict[str, Tensor]], object]) -> list[str]:
    """The names of the buffers that change when `call` runs the module with copies of them."""
    before = dict(module.named_buffers())
    after = {name: each.clone() for name, each in before.items()}
    if not before:
        return []
    try:
        call(after)
    except InputError:  # It may need real channels, so any buffer may be a trained one.
        return list(before)
    return [name for name, each in before.items() if not same(each, after[name])]


def same(one: Tensor, other: Tensor) -> bool:
    """Like `torch.equal`, but NaN equals NaN."""
    if one.shape != other.shape:
        return False
    one, other = one.to_dense(), other.to_dense()
    return bool(((one == other) | (one.isnan() & other.isnan())).all())
