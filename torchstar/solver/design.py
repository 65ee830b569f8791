"""Turns the options' names into parts, and runs them."""

from dataclasses import replace

import torch
from torch import Tensor

from torchstar.channels.correlation import GridCorrelation
from torchstar.channels.statistics import Statistics, conform, singles
from torchstar.errors import InputError, blaming
from torchstar.limits import require_memory
from torchstar.objectives.base import NO_GAIN, Landscape
from torchstar.objectives.gaussian import GaussianLandscape
from torchstar.optimizers.compiled import optimise_compiled
from torchstar.optimizers.run import INTERRUPTED, Run, padded_traces
from torchstar.optimizers.search import Search
from torchstar.progress import Monitor
from torchstar.protocols.timesharing import shared_sinr, slots
from torchstar.solver.options import Options
from torchstar.solver.parts import OBJECTIVES, OPTIMIZERS, PROTOCOLS
from torchstar.tensors import map_tensors, power_of
from torchstar.warmstart.checkpoint import load_network
from torchstar.warmstart.starts import random_starts, spectral_start


def _first_start(statistics: Statistics, options: Options, landscape: Landscape) -> Tensor:
    if not isinstance(options.start, str):
        with blaming("start"):
            start = conform(statistics, options.start).detach()
            if start.shape[:-2] not in ((), statistics.batch_shape):
                raise InputError("give one surface, or one for each scenario")
            # No gradient leads away from either fault.
            if not power_of(start).sum(-2).all() or (statistics.gains(start) <= NO_GAIN).any():
                raise InputError("an element or a user gets nothing; add small coefficients there")
        return start
    if not isinstance(landscape, GaussianLandscape):
        landscape = GaussianLandscape.of(statistics)
    if options.start == "spectral":
        return spectral_start(statistics, landscape)
    return load_network(options.checkpoint, statistics.device, statistics.dtype)(
        statistics, landscape
    )


def _starts(statistics: Statistics, options: Options, landscape: Landscape) -> Tensor:
    """[starts·B, 2, N]: the named start for every scenario, then the random ones."""
    shape = (statistics.batch_shape.numel(), 2, statistics.elements)
    starts = []
    if options.start_name != "random":
        starts.append(_first_start(statistics, options, landscape).expand(shape))
    if options.start_count > len(starts):
        drawn = random_starts(statistics, options.start_count - len(starts), options.seed)
        starts += [each.expand(shape) for each in drawn]
    return torch.cat(starts)


def _limit(statistics: Statistics, options: Options) -> int | Tensor:
    if isinstance(options.limit, int):
        return options.limit
    limit = torch.as_tensor(options.limit, device=statistics.device)
    if limit.shape != statistics.batch_shape or limit.is_floating_point() or (limit < 0).any():
        raise InputError("max_iterations: give a whole number, 0 or more, or one for each scenario")
    return limit.long().repeat(options.start_count)


def _require_room(statistics: Statistics, options: Options, landscape: Landscape) -> None:
    state = OPTIMIZERS[options.optimizer].element_bytes * statistics.elements
    copies = 0
    if statistics.batch_shape and not isinstance(statistics.correlation, GridCorrelation):
        copies = 32 * statistics.users * statistics.elements**2
    size = (
        options.start_count
        * statistics.batch_shape.numel()
        * (state + copies + landscape.entry_bytes)
    )
    require_memory(size, "starts: this solve", "use fewer starts, scenarios or elements")


def _one_slot(statistics: Statistics, options: Options, monitor: Monitor) -> Run:
    sides = statistics.side.view(-1, statistics.users).repeat(options.start_count, 1)
    allowed = PROTOCOLS[options.protocol].make(
        sides, statistics.elements, options.phase_bits, options.coupled
    )
    limit = _limit(statistics, options)
    landscape = OBJECTIVES[options.objective].make(statistics, options.seed)
    _require_room(statistics, options, landscape)
    starts = _starts(statistics, options, landscape)
    scenario = torch.arange(statistics.batch_shape.numel(), device=statistics.device)
    entries = (
        landscape.select(scenario.repeat(options.start_count))
        if options.start_count > 1
        else landscape
    )
    if options.compiled:
        run = optimise_compiled(
            entries, allowed.project(starts), limit, options.least_gain, monitor
        )
    else:
        method = OPTIMIZERS[options.optimizer].make(options.least_gain, options.seed)
        search = Search(method, limit, monitor, statistics.correlation.grid)
        run = search.run(entries, allowed, starts)
    if options.start_count > 1:
        scores = run.score.view(options.start_count, -1).nan_to_num(-torch.inf)
        # Starts that reach the same optimum differ by their tolerance, which must not pick one.
        tied = scores >= scores.amax(0) - 1e-6
        winner = tied.to(torch.uint8).argmax(0) * len(scenario) + scenario
        run = map_tensors(lambda values: values[winner], run)
    trace = run.trace[:, : int(run.iterations.max()) + 1].clone()
    trace[..., 0] = landscape.sinr_history(trace[..., 0], run.iterations)
    return replace(run, trace=trace)


def _two_slots(statistics: Statistics, options: Options, monitor: Monitor) -> Run:
    runs = {side: _one_slot(part, options, monitor) for side, part in slots(statistics).items()}
    parts = list(runs.values())
    traces = padded_traces(parts)
    trace = traces.amax(0, keepdim=True)
    trace[..., 0] = shared_sinr(traces[..., 0])
    # A side without users has no slot; it keeps plain phases.
    unused = torch.ones_like(parts[0].surface[:, 0])
    rows = [runs[side].surface[:, side] if side in runs else unused for side in (0, 1)]
    iterations = torch.stack([run.iterations for run in parts]).amax(0)
    status = torch.stack([run.status for run in parts]).amax(0)
    return Run(torch.stack(rows, 1), iterations, status, trace)


def design(statistics: Statistics, options: Options, monitor: Monitor) -> Run:
    """The best run of each scenario, as a flat batch. Its trace holds SINRs, not scores."""
    if options.protocol != "ts":
        run = _one_slot(statistics, options, monitor)
    else:
        if statistics.batch_shape and not (
            options.start_name != "given" and isinstance(options.limit, int)
        ):
            raise InputError("protocol: ts takes a start or a limit for each scenario only singly")
        runs = [_two_slots(each, options, monitor) for each in singles(statistics)]
        columns = (
            [getattr(run, name) for run in runs] for name in ("surface", "iterations", "status")
        )
        surface, iterations, status = map(torch.cat, columns)
        run = Run(surface, iterations, status, padded_traces(runs))
    return replace(run, status=run.status.clamp_min(INTERRUPTED)) if monitor.stopped else run
