"""L-BFGS as machine code, for surfaces so small that tensor operations are mostly overhead."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import InputError
from torchstar.objectives.base import ObjectiveFunction
from torchstar.objectives.gaussian import GaussianObjective
from torchstar.optimizers.run import Run
from torchstar.progress import Monitor
from torchstar.propagation.gain import DenseGain

# The kernels transform by matrices, so beyond this the tensors' FFT is as fast.
_MAX_EDGE = 64
_FIX = "leave compiled out"


@cache
def _toolchain() -> tuple[Any, Any]:
    """The kernels, and the controller of the BLAS that they call."""
    try:
        import scipy.linalg  # noqa: F401  Loads that BLAS, so that the controller finds it.
        from threadpoolctl import ThreadpoolController

        from torchstar.optimizers import kernels
    except ImportError as error:
        raise InputError(
            f"compiled: {error}; run pip install '.[compiled]' in the clone, or {_FIX}"
        ) from None
    return kernels, ThreadpoolController().select(user_api="blas")


@lru_cache(maxsize=32)
def _transforms(
    grid: tuple[int, int], padded: tuple[int, int], dtype: np.dtype
) -> tuple[np.ndarray, ...]:
    down, across = (np.fft.fft(np.eye(n), size) for n, size in zip(grid, padded, strict=True))
    matrices = (down.T, across, down.conj(), across.conj().T)
    return tuple(np.ascontiguousarray(each, dtype) for each in matrices)


def _each(values: Tensor, axes: int, entries: int) -> list[np.ndarray]:
    """One array of `axes` dimensions for every entry, whether or not they share it."""
    array = np.ascontiguousarray(values.resolve_conj().numpy())
    return list(array) if array.ndim > axes else [array] * entries


def _problems(
    objective: GaussianObjective, entries: int, dtype: np.dtype
) -> tuple[Callable[..., Any], Iterator[tuple[np.ndarray, ...]]]:
    """The kernel, and each entry's operator as it takes it."""
    kernels, operator = _toolchain()[0], objective.operator
    if isinstance(operator, DenseGain):
        sides = _each(operator.mask[..., 1].real.long(), 1, entries)
        return kernels.maximise_dense, zip(_each(operator.matrices, 3, entries), sides, strict=True)
    if max(operator.grid) > _MAX_EDGE:
        raise InputError(f"compiled: it gains nothing above {_MAX_EDGE} rows or columns; {_FIX}")
    transforms = _transforms(operator.grid, operator.padded, dtype)
    spectra = _each(operator.spectrum, 2, entries)
    return kernels.maximise_grid, ((spectrum, *transforms) for spectrum in spectra)


def optimise_compiled(
    objective: ObjectiveFunction,
    start: Tensor,
    limit: int | Tensor,
    tolerance: float,
    monitor: Monitor,
) -> Run:
    """`optimise` with `Lbfgs` from energy-splitting surfaces [E, 2, N], one entry after another.

    The monitor is updated only when an entry ends, so that is the time in all rows of its trace.
    """
    if not start.is_cpu:
        raise InputError(f"compiled: it runs on the CPU only; {_FIX}")
    if not (isinstance(objective, GaussianObjective) and objective.uniform):
        raise InputError(f"compiled: it needs equal priorities and equal weights; {_FIX}")
    surface, tolerance = start.numpy().copy(), float(tolerance)
    entries = len(surface)
    points = surface.view(surface.real.dtype).reshape(entries, -1)
    maximise, operators = _problems(objective, entries, surface.dtype)
    limits = [limit] * entries if isinstance(limit, int) else limit.tolist()
    work = zip(operators, _each(objective.system.snr, 1, entries), points, limits, strict=True)
    logs, statuses = [], []
    # These products are too small to share, and idle BLAS threads would spin against torch's.
    with _toolchain()[1].limit(limits=1):
        for operator, snr, point, most in work:
            allowed, spent = 0 if monitor.stopped else most, monitor.evaluations
            status, evaluations, log = maximise(operator, snr, point, allowed, tolerance)
            logs.append((log, spent, monitor.count(evaluations)[1]))
            statuses.append(status)
    iterations = np.array([len(log) - 1 for log, _, _ in logs])
    trace = np.empty((entries, iterations.max() + 1, 3))
    for rows, (log, spent, seconds) in zip(trace, logs, strict=True):
        rows[: len(log), :2], rows[len(log) :, :2], rows[:, 2] = log, log[-1], seconds
        rows[:, 1] += spent
    best, counts, codes = map(torch.from_numpy, (surface, iterations, np.array(statuses)))
    return Run(best, counts, codes, torch.from_numpy(trace))
