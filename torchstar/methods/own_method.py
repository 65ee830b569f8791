"""A user's own method: a function, a generator or a module that gives surfaces."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstar.errors import MethodError
from torchstar.methods.recording import Recorder
from torchstar.methods.running import require_feasible
from torchstar.objectives.copies import copied
from torchstar.objectives.seeding import seeded_globally
from torchstar.problem.channels import channels_of
from torchstar.problem.design import Design
from torchstar.problem.instances import SoundedChannels
from torchstar.problem.measuring import measured
from torchstar.problem.problem import Method, Problem
from torchstar.progress import Monitor
from torchstar.search.run import CONVERGED, INTERRUPTED, MAX_ITERATIONS, Run
from torchstar.sources.source import with_origin
from torchstar.tensors import map_tensors
from torchstar.user_code import name_of, place_of, uncompiled

# The history has the values of the first so many iterates, and then at intervals that grow so.
_KEPT, _GROWTH = 32, 1.1


@dataclass(frozen=True)
class _Iterate:
    surfaces: Tensor  # [B, 2, N]
    beams: Tensor | None  # as a `Design` holds them
    number: int  # from 1
    final: bool = False  # whether it was returned, and not yielded


def _as_tensor(problem: Problem, name: str, given: Any, *shapes: tuple[int, ...]) -> Tensor:
    """Raises a ValueError that says what is wrong with it."""
    source = problem.training
    if isinstance(given, np.ndarray) and given.dtype.kind in "iufc":
        given = torch.tensor(given.astype(np.complex128), device=source.device)
    if not isinstance(given, Tensor):
        raise ValueError(f"gave {type(given).__name__} for the {name}; give a tensor or an array")
    if given.shape not in shapes:
        raise ValueError(f"gave {name} of shape {tuple(given.shape)}; give {shapes[0]}")
    values = given.detach().to(source.device, source.dtype.to_complex(), copy=True).resolve_conj()
    if count := int((~values.isfinite()).sum()):
        raise ValueError(f"gave NaN or infinity in {count} of the {name}' {values.numel()} entries")
    return values


def _as_beams(problem: Problem, given: Any) -> Tensor:
    source = problem.training
    if not problem.options.instantaneous:
        raise ValueError("gave beams, which belong to one channel; use instantaneous, or drop them")
    shape = (problem.count, source.subcarriers, *problem.beam_shape[-2:])
    beams = _as_tensor(problem, "beams", given, problem.beam_shape, shape)
    return beams.reshape(shape) / source.power.sqrt()


def checked(problem: Problem, given: Any) -> tuple[Tensor, Tensor | None]:
    """The surfaces and any beams. Raises a ValueError that says what is wrong with them."""
    surfaces, beams = given if isinstance(given, tuple) and len(given) == 2 else (given, None)
    surfaces = _as_tensor(problem, "surfaces", surfaces, problem.surface_shape)
    surfaces = problem.response.taken(problem.training, surfaces)
    beams = None if beams is None else _as_beams(problem, beams)
    require_feasible(problem, surfaces, beams)
    return surfaces, beams


def _line_of(function: Any, result: Any) -> str:
    """Where a generator stands, or else where the function is defined."""
    if frame := getattr(result, "gi_frame", None):
        return f" at {frame.f_code.co_filename}, line {frame.f_lineno}"
    function = getattr(function, "forward", function)
    code = getattr(function, "__code__", None)
    return f" at {code.co_filename}, line {code.co_firstlineno}" if code else ""


def _isolated(problem: Problem) -> Problem:
    """With its own copy of every tensor. A view would lead to the snapshots that are held out, and
    a change in place to the scorer's."""
    source, instances = problem.training, map_tensors(torch.clone, problem.instances)
    with_origin(instances.source, None if source.snapshots else source.origin)
    return replace(problem, instances=instances, monitor=Monitor(), memo={})


def _iterates(function: Callable[..., Any], problem: Problem) -> Iterator[_Iterate]:
    """The checked iterates. The clock runs only while the user's code does."""
    monitor, name, number, counted = problem.monitor, name_of(function), 0, 0
    with monitor.paused():
        isolated, result = _isolated(problem), None
    try:
        yields = inspect.isgenerator(result := function(isolated))
        for number, given in enumerate(result if yields else [result], 1):
            with monitor.paused():
                try:
                    iterate = _Iterate(*checked(problem, given), number)
                except ValueError as error:
                    line = _line_of(function, result)
                    raise MethodError(f"method: {name}{line} {error}") from None
            monitor.count(isolated.monitor.evaluations - counted)
            counted = isolated.monitor.evaluations
            yield replace(iterate, final=not yields)
    except MethodError:
        raise
    except (Exception, SystemExit) as error:
        message = f"method: {name} raised {type(error).__name__}{place_of(error)}: {error}"
        raise MethodError(message) from error
    finally:  # Its `with` blocks must end now, and not in the middle of another method.
        if inspect.isgenerator(result):
            with suppress(Exception):
                result.close()
    if not number:
        raise MethodError(f"method: {name}{_line_of(function, None)} gave nothing; yield surfaces")


def _values(problem: Problem, iterates: list[_Iterate]) -> Tensor:
    """[B, iterates] on common training draws. Without an objective they are all 1."""
    quiet, last = replace(problem, monitor=Monitor()), iterates[-1]
    if len(iterates) == 1 or isinstance(problem.instances, SoundedChannels):
        return last.surfaces.new_ones(problem.count, len(iterates), dtype=torch.float64)
    if last.beams is None:
        surfaces = torch.stack([each.surfaces for each in iterates])
        # A group of known channels fills the memory by itself.
        pieces = surfaces.split(1) if problem.instances.exact else [surfaces]
        return (
            torch.cat([quiet.objective(quiet.response.shown(each)) for each in pieces]).double().mT
        )
    designs = [Design.given(each.surfaces, beams=each.beams) for each in iterates]
    outcomes = [measured(quiet, each, channels_of(quiet, each, 1), None) for each in designs]
    return torch.stack([each.values.mean(-1) for each in outcomes], -1).double()  # type: ignore[union-attr]


def _run(function: Callable[..., Any], problem: Problem) -> Design:
    monitor, limit = problem.monitor, int(torch.as_tensor(problem.options.limit).max())
    kept: list[_Iterate] = []
    stamps, status, recorder = [], CONVERGED, Recorder(problem)
    device = problem.training.device
    try:
        with (
            torch.enable_grad(),
            nullcontext() if torch.get_default_device() == device else device,
            seeded_globally(device, problem.options.seed, 3, problem.first),
            closing(_iterates(function, problem)) as iterates,  # type: ignore[type-var]
        ):
            for iterate in iterates:
                if len(kept) > _KEPT and kept[-1].number < _GROWTH * kept[-2].number:
                    kept.pop()
                kept.append(iterate)
                stamps.append((0, monitor.evaluations, monitor.seconds))
                if recorder.is_due():
                    recorder.keep(iterate.surfaces, iterate.beams)
                if monitor.stopped or (iterate.number >= limit and not iterate.final):
                    status = INTERRUPTED if monitor.stopped else MAX_ITERATIONS
                    break
    except KeyboardInterrupt:
        if not kept:
            raise
        monitor.interrupt()
        status = INTERRUPTED
    with monitor.paused(), torch.no_grad():
        values, last = _values(problem, kept), kept[-1]
        numbers = torch.tensor([each.number for each in kept], device=device)
        steps = torch.arange(last.number + 1, device=device).clamp_min(1)
        trace = values.new_tensor(stamps)[steps.clamp_max(len(stamps)) - 1].repeat(
            len(values), 1, 1
        )
        trace[..., 0] = values[:, torch.searchsorted(numbers, steps, right=True) - 1]
    counts = torch.full((problem.count,), last.number, device=device)
    run = Run(last.surfaces, counts, torch.full_like(counts, status), trace)
    return Design(recorder.added_to(run, last.beams), beams=last.beams, noisy=True)


def own_method(function: Callable[..., Any]) -> Method:
    """The method that runs `function(problem)`, and checks what it returns or yields."""

    def method(problem: Problem) -> Design:
        own = function
        if isinstance(function, torch.nn.Module):
            with problem.monitor.paused():
                source = problem.training
                own = copied(uncompiled(function), source.device, source.dtype).eval()
        problem.monitor.ran(f"the user's method {name_of(function)}")
        return _run(own, problem)

    return method
