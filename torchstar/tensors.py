"""Small tensor helpers that every layer shares."""

import hashlib
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError

T = TypeVar("T")
CPU = torch.device("cpu")

# Independent random streams under one seed. Their order is part of every seeded result.
_STREAMS = (
    "starts",
    "genetic",
    "test",
    "frozen",
    "pilots",
    "certificate",
    "scenarios",
    "ascent",
    "module",
    "links",
    "utility",
    "training",
    "scrambling",
    "drops",
    "method",
)
_LOOK_EVERY = 2  # steps of an inner loop, on an accelerator


def generator(seed: int, stream: str, *more: int) -> np.random.Generator:
    """A private generator: global random state is never read or changed."""
    key = (_STREAMS.index(stream), *more)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def complex_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """Standard complex normal draws, complex128 on the CPU."""
    return torch.view_as_complex(torch.from_numpy(rng.normal(0, 0.5**0.5, (*shape, 2))))


def device_generator(device: torch.device, seed: int, stream: str, *more: int) -> torch.Generator:
    """A private generator whose numbers are made on `device`."""
    return torch.Generator(device).manual_seed(int(generator(seed, stream, *more).integers(2**63)))


def white(rng: torch.Generator, dtype: torch.dtype, *shape: int) -> Tensor:
    """Standard complex normal draws on the generator's device, the same in both precisions."""
    return torch.randn(shape, generator=rng, dtype=torch.complex64, device=rng.device).to(dtype)


def power_of(values: Tensor) -> Tensor:
    """|values|², without the square root that `abs` takes, and smooth at zero."""
    real, imag = values.real, values.imag
    return torch.addcmul(real * real, imag, imag)


def real_rows(vectors: Tensor) -> Tensor:
    """Complex [E, R, N] as real rows [E, 1, 2RN]."""
    return torch.view_as_real(vectors).reshape(vectors.shape[0], 1, -1)


def real_dot(a: Tensor, b: Tensor) -> Tensor:
    """Re⟨a, b⟩ [E] of complex tensors [E, R, N]."""
    return torch.linalg.vecdot(real_rows(a), real_rows(b)).squeeze(1)


def real_inner(a: Tensor, b: Tensor, dim: int) -> Tensor:
    """Re⟨a, b⟩ along `dim`.

    `linalg.vecdot` loses its conjugate in inference mode under any dispatch mode.
    """
    return torch.addcmul(a.real * b.real, a.imag, b.imag).sum(dim)


def fast_length(least: int) -> int:
    """The next length for an FFT that has no prime factor above 5. SciPy's is slow to import."""
    return next(n for n in itertools.count(least) if pow(30, n.bit_length(), n) == 0)


def constant(make: Callable[..., T]) -> Callable[..., T]:
    """Caches a function of hashable arguments that returns tensors. Do not modify them."""

    @lru_cache(maxsize=32)
    def cached(*arguments: Any) -> T:
        with torch.inference_mode(False):  # They must be fit for later autograd.
            return make(*arguments)

    return cached


def holds_data(values: Tensor) -> bool:
    """False for meta and fake tensors, whose values cannot be read."""
    return type(values).__name__ != "FakeTensor" and not values.is_meta


def surely(condition: Tensor) -> bool:
    """Whether `condition` is known to hold everywhere. Synchronises: for set-up only."""
    return holds_data(condition) and bool(condition.all())


def looks_freely(values: Tensor) -> bool:
    """Whether reading a value costs nothing. An accelerator must first finish its queue."""
    return values.is_cpu


def settled(done: Tensor) -> bool:
    """Whether a little work may be skipped. Accelerators do it, rather than synchronise."""
    return looks_freely(done) and surely(done)


def finished(done: Tensor, step: int, blind: int | None = None) -> bool:
    """Whether a loop may end at `step`, from 0. Accelerators look only every few steps, or take
    `blind` steps and never look."""
    if blind is not None and not looks_freely(done):
        return step + 1 >= blind
    return (looks_freely(done) or step % _LOOK_EVERY == _LOOK_EVERY - 1) and surely(done)


@contextmanager
def own_precision() -> Iterator[None]:
    """Suspends a caller's autocast, under which gains overflow and fixed points fail."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def all_equal(values: Tensor) -> bool:
    """Whether the last axis is constant, so that one entry may stand for the rest."""
    return not values.requires_grad and surely(values == values.narrow(-1, 0, 1))


def map_tensors(function: Callable[..., Tensor], record: T, *others: T) -> T:
    """A copy of a dataclass with `function` applied to each tensor, nested ones included.

    The function also gets the same tensor of any `others`, which have the same structure.
    """
    given: tuple[Any, ...] = (record, *others)
    if isinstance(record, Tensor):
        return function(*given)  # type: ignore[return-value]
    if isinstance(record, tuple):
        return tuple(map_tensors(function, *each) for each in zip(*given, strict=True))  # type: ignore[return-value]
    if not is_dataclass(record) or isinstance(record, type):
        return record
    changes: dict[str, Any] = {
        field.name: map_tensors(function, *[getattr(each, field.name) for each in given])
        for field in fields(record)
        if field.init
    }
    return replace(record, **changes)


def autograd_vjp(
    method: Callable[[T, Tensor], Tensor], record: T, values: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`method(record, values)` and its vector-Jacobian product in `values`, in any mode."""
    with torch.inference_mode(False), torch.enable_grad():
        record = map_tensors(lambda each: each.clone() if each.is_inference() else each, record)
        point = values.detach().clone().requires_grad_()
        result = method(record, point)

    def vjp(gradient: Tensor) -> Tensor:
        with torch.inference_mode(False):
            gradient = gradient.to(result.dtype, copy=gradient.is_inference())
            return torch.autograd.grad(result, point, gradient, retain_graph=True)[0].resolve_conj()

    return result.detach(), vjp


def tensors_in(record: object) -> Iterator[Tensor]:
    """The tensors that `map_tensors` would visit."""
    for value in vars(record).values():
        if isinstance(value, Tensor):
            yield value
        elif is_dataclass(value):
            yield from tensors_in(value)


def digest_of(*tensors: Tensor) -> str:
    """The SHA-256 of their values."""
    digest = hashlib.sha256()
    for each in tensors:
        digest.update(each.numpy(force=True).tobytes())
    return digest.hexdigest()


def is_shared(values: Tensor) -> bool:
    """Whether it is one entry expanded along the first axis, as is what drops have in common."""
    if values.layout != torch.strided or values.requires_grad:  # A sparse tensor's strides are 0.
        return False
    return values.dim() > 0 and len(values) > 1 and values.stride(0) == 0


def unexpanded(values: Tensor) -> Tensor:
    """With memory of its own for each entry, so that it can be written to."""
    if torch.nn.parameter.is_lazy(values) or values.layout != torch.strided:
        return values
    return values.contiguous() if 0 in values.stride() else values


def entries(values: Tensor, index: int | slice | Tensor) -> Tensor:
    """`values[index]`, in which a shared entry stays shared."""
    if isinstance(index, Tensor) and index.dtype == torch.long and is_shared(values):
        return values[0].expand(*index.shape, *values.shape[1:])
    return values[index]


def cast(values: Tensor, device: torch.device | None, dtype: torch.dtype | None) -> Tensor:
    """Move a tensor and set its precision, keeping it complex, real or integer as it is."""
    if is_shared(values):
        return cast(values[0], device, dtype).expand_as(values)
    if dtype is not None and values.is_complex():
        return values.to(device=device, dtype=dtype.to_complex())
    return values.to(device=device, dtype=dtype if values.is_floating_point() else None)


def resolve_dtype(dtype: object) -> torch.dtype:
    """The real dtype of a supported precision."""
    if dtype in (torch.float32, torch.complex64, "float32"):
        return torch.float32
    if dtype in (torch.float64, torch.complex128, "float64"):
        return torch.float64
    raise InputError(f"dtype: {dtype} is not supported; use float32 or float64")


def resolve_device(name: str | torch.device) -> torch.device:
    """The device that `name` asks for; `auto` is CUDA where there is one, else the CPU."""
    if name == "auto":
        return torch.device("cuda") if torch.cuda.is_available() else CPU
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"device: unknown device {name!r}; use auto, cpu or cuda") from None
    if device.type == "mps" and torch.backends.mps.is_available():
        warnings.warn("MPS lacks float64 and complex solves; using the CPU", stacklevel=2)
        return CPU
    if device.type == "cpu":
        return CPU
    if device.type == "cuda" and (device.index or 0) < torch.cuda.device_count():
        return device
    raise InputError(f"device: {name} is not available on this machine; use cpu or auto")
