"""Finds what would make a user's function give a wrong value without raising an error."""

import inspect
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchstar.objectives.copies import same
from torchstar.objectives.seeding import seeded_globally

_TOLERANCE = 1e-3  # as a share of the range of the values
_MOST_OBJECTS = 10_000  # that are searched for a tensor's name


@contextmanager
def isolated(device: torch.device, seed: int = 0) -> Iterator[None]:
    """For a check's calls, which repeat exactly and use none of the caller's random numbers.

    Compiled parts run as Python, since each shape of a check would compile them again.
    """
    compiles = "torch._dynamo" in sys.modules  # Importing it would take a second.
    eagerly = torch.compiler.set_stance("force_eager") if compiles else nullcontext()
    with eagerly, seeded_globally(device, seed, 3):
        yield


def depends_on_batch(
    function: Callable[[Tensor], Tensor | None], batch: Tensor, axes: int, rng: torch.Generator
) -> bool:
    """Whether the items of a `batch` get other values alone, or with fewer leading axes.

    An item is the last so many `axes`. `function` gives None for a shape that it cannot take.
    """
    items, leading = batch.flatten(0, -axes - 1), batch.dim() - axes

    def values(given: Tensor, seed: int = 0) -> Tensor | None:
        with isolated(batch.device, seed):
            result, lead = function(given.clone()), given.shape[:-axes]
        if result is None or result.shape[: len(lead)] != lead:
            return None
        return result.reshape(lead.numel(), -1)

    def singly(count: int, given: Tensor = items) -> Tensor | None:
        rows = []
        for item in given:
            if (row := values(item[(None,) * count])) is None:
                return None
            rows.append(row)
        return torch.cat(rows)

    eps = torch.finfo(batch.dtype).eps
    jitter = torch.randn(batch.shape, generator=rng, device=batch.device, dtype=batch.real.dtype)
    nearby = batch * (1 + 4 * eps * jitter)
    usual, again, near = values(batch), values(batch, 1), values(nearby)
    if usual is not None and again is not None and not same(usual, again):
        # Random numbers repeat only in calls that draw equally many of them.
        usual, again = singly(leading), singly(leading)
        near = singly(leading, nearby.view_as(items))
    if usual is None or again is None or near is None or not same(usual, again):
        return False
    # Batched kernels round differently, which an ill-conditioned function amplifies.
    rounding = (near - usual).abs().nan_to_num(0, 0, 0).amax(0)
    spread = (usual - usual.nanmedian(0).values).abs().nan_to_num(0, 0, 0).amax(0)
    allowed = _TOLERANCE * spread + 100 * (rounding + eps * usual.abs())
    for alone in map(singly, range(leading + 1)):
        if alone is not None and alone.shape == usual.shape:
            differs = ((alone - usual).abs() > allowed) | (alone.isnan() & usual.isfinite())
            if 2 * differs.any(-1).sum() >= len(items):
                return True
    return False


class TrainingLayers(TorchFunctionMode):
    """Collects the `names` of the functions, such as dropout, that run in training mode."""

    def __init__(self) -> None:
        super().__init__()
        self.names: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if kwargs.get("training") and kwargs.get("p", kwargs.get("dropout_p")) != 0:
            self.names.add(func.__name__)
        return func(*args, **kwargs)


def leaves_of(value: Tensor) -> dict[int, Tensor]:
    """By their `id`, the tensors that `value.backward()` would give a gradient, even one of 0."""
    leaves, seen, nodes = {}, set(), [value.grad_fn]
    while nodes:
        if (node := nodes.pop()) is not None and node not in seen:
            seen.add(node)
            nodes += [each for each, _ in node.next_functions]
            if (leaf := getattr(node, "variable", None)) is not None:
                leaves[id(leaf)] = leaf
    return leaves


def _members(path: str, holder: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(holder, list | tuple | Mapping):
        pairs = holder.items() if isinstance(holder, Mapping) else enumerate(holder)
        yield from ((f"{path}[{key!r}]", each) for key, each in pairs)
    elif isinstance(holder, partial):
        yield from holder.keywords.items()
        yield from ((path, holder.func), (f"{path}.args", holder.args))
    elif inspect.ismethod(holder):
        yield from (("self", holder.__self__), (path, holder.__func__))
    elif inspect.isfunction(holder):
        variables = inspect.getclosurevars(holder)
        yield from {**variables.globals, **variables.nonlocals}.items()
    elif isinstance(holder, torch.nn.Module):
        own = vars(holder) | holder._parameters | holder._modules
        yield from ((f"{path}.{key}", each) for key, each in own.items() if key[0] != "_")
        yield path, holder.forward


def names_of(tensors: Mapping[int, Tensor], metric: Any) -> list[str]:
    """As the code of `metric` reaches these `tensors`, which are keyed by their `id`."""
    names, seen, queue = dict[int, str](), dict[int, Any](), deque([("self", metric)])
    while queue and len(names) < len(tensors) and len(seen) < _MOST_OBJECTS:
        path, holder = queue.popleft()
        if id(holder) not in seen:
            seen[id(holder)] = holder
            queue += _members(path, holder)
            if id(holder) in tensors:
                names[id(holder)] = path
    unnamed = (f"one of shape {tuple(v.shape)}" for k, v in tensors.items() if k not in names)
    return [*names.values(), *unnamed]
