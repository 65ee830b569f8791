"""`load`, `draw`, `draw_channels`, `solve` and `evaluate`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchstar.draws.fading import amplitude_of, fading_of
from torchstar.draws.snapshots import draw_links
from torchstar.errors import InputError, require_integer
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.atomic import (
    PICTURE_SUFFIXES,
    PathLike,
    require_inputs_kept,
    require_writable,
    writable_folder,
)
from torchstar.io.links import save_links
from torchstar.io.results import RESULT_SUFFIXES, save_result
from torchstar.io.sources import load_source
from torchstar.limits import MAX_SAMPLES, MAX_SEED, require_memory
from torchstar.objectives.utility import Metric
from torchstar.optimizers.run import Status
from torchstar.optimizers.solution import Evaluation, Solution
from torchstar.progress import Callback, Monitor
from torchstar.protocols.table import MOST_POWER, StateTable
from torchstar.solver.options import SIMULATION_SAMPLES, Options
from torchstar.solver.parts import OBJECTIVES
from torchstar.solver.problem import Problem
from torchstar.solver.scoring import score
from torchstar.solver.simulation import Design
from torchstar.solver.solving import evaluate_design, solve_problem
from torchstar.solver.stored import design_of, options_of
from torchstar.sources.links import LinkSet, snapshots_of
from torchstar.sources.source import Source, conform, with_origin
from torchstar.tensors import (
    device_generator,
    map_tensors,
    own_precision,
    power_of,
    resolve_device,
    resolve_dtype,
    tensors_in,
)


def load(
    source: PathLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    dtype: torch.dtype = torch.float64,
    device: str | torch.device = "cpu",
) -> Any:
    """The `Statistics` of a preset, a scenario file or a statistics file; a link file's `LinkSet`.

    The presets are `paper`, `storefront` and `street`.

    Args:
        overrides: values by dotted key, as with `--set`: `{"surface.rows": 16}`.
        dtype: float64 or float32. The noise is normalised in float64 either way.
    """
    if not isinstance(overrides, Mapping | None) or not all(
        isinstance(k, str) for k in overrides or ()
    ):
        raise InputError(
            'overrides: they are not by name; give a dictionary such as {"surface.rows": 16}'
        )
    target, precision = resolve_device(device), resolve_dtype(dtype)
    return load_source(source, overrides or {}).to(target, precision)


@contextmanager
def _prepared(given: Source | PathLike, device: str | torch.device | None) -> Iterator[Source]:
    """The source on its device, cut off from the caller's graph, inference mode and autocast."""
    with torch.inference_mode(False), torch.no_grad(), own_precision():
        source = given if isinstance(given, Source) else load(given)
        if device is not None:
            source = source.to(resolve_device(device))
        if any(each.requires_grad or each.is_inference() for each in tensors_in(source)):
            source = with_origin(map_tensors(lambda t: t.detach().clone(), source), source.origin)
        yield source


def draw(
    source: Source | PathLike,
    samples: int = 1000,
    *,
    seed: int = 0,
    device: str | torch.device | None = None,
    out: PathLike | None = None,
) -> LinkSet:
    """`samples` snapshots of a source's links; of a link set, its first ones.

    `out` is a .npz or .mat file to write them to, as a link file.
    """
    require_integer("samples", samples, 1, MAX_SAMPLES)
    require_integer("seed", seed, 0, MAX_SEED)
    if out is not None:
        require_writable(out, ARRAY_SUFFIXES)
    require_inputs_kept([out], [source])
    with _prepared(source, device) as prepared:
        links = draw_links(prepared, samples, seed)
    if out is not None:
        save_links(links, out)
    return links


def draw_channels(
    source: Source | PathLike, coefficients: Tensor, samples: int = 1000, seed: int = 0
) -> Tensor:
    """The users' channels [..., S, M, K] at unit noise through `coefficients` [..., 2, N].

    They are differentiable, and include the phase noise. A link set gives its first snapshots, at
    most `samples`, with the subcarriers' axis after S if it has one.
    """
    require_integer("samples", samples, 1, MAX_SAMPLES)
    require_integer("seed", seed, 0, MAX_SEED)
    loaded = source if isinstance(source, Source) else load(source)
    surface, band = conform(loaded, coefficients), loaded.subcarriers
    if isinstance(loaded, LinkSet):
        samples = min(samples, loaded.snapshots)
        loaded = snapshots_of(loaded, slice(samples))
    with own_precision():
        fading = replace(fading_of(loaded), amplitude=amplitude_of(loaded))
        # Autograd keeps what each draw has passed through.
        each = fading.draw_bytes if surface.requires_grad else 32 * loaded.antennas * loaded.users
        size = samples * band * each * max(surface.shape[:-2].numel(), loaded.batch_shape.numel())
        require_memory(size, "samples: these channels", "draw fewer", loaded.device)
        pieces = fading.pieces(samples * band, device_generator(loaded.device, seed, "module"))
        channels = torch.cat([draws.channels(surface) for draws in pieces], -3)
    return channels.unflatten(-3, (samples, band)) if band > 1 else channels


def solve(
    source: Source | PathLike,
    *,
    protocol: str = "es",
    objective: str = "auto",
    utility: str | Metric = "max_min",
    precoder: str = "auto",
    target_rate: float | None = None,
    optimizer: str = "pgam",
    start: str | Tensor = "network",
    checkpoint: PathLike | None = None,
    starts: int | None = None,
    max_iterations: int | Tensor | None = None,
    tolerance: float | None = None,
    phase_bits: int | None = None,
    states: PathLike | Tensor | ArrayLike | StateTable | None = None,
    coupled: bool = False,
    certify: bool = False,
    compiled: bool = False,
    instantaneous: bool = False,
    holdout: float | None = None,
    samples: int = 0,
    outage: float | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
) -> Solution:
    """The surface that maximises the utility, on the source's device and precision.

    Args:
        source: statistics, single or batched, a link set, or anything that `load` takes.
        protocol: `es`, `ms`, `ts`, `conventional` or `ms_rounded`.
        objective: `gaussian`, `cascaded`, `cascaded_corrected`, `sampled` or `delivered`. `auto` is
            `gaussian` for the paper's model under `max_min` and `optimal`, and else `delivered`.
        utility: `max_min`, `sum_rate`, or your own: a function of the channels and the system, a
            `Utility`, or `FILE.py:NAME`.
        precoder: `optimal`, `rzf`, `zf`, `mrt` or `mmse`. `auto` is `mmse` for a source with
            pilots, and else `optimal`.
        target_rate: find the least power that gives this rate, in bit/s/Hz, and its surface.
        optimizer: `pgam`, `lbfgs`, `ga` or `pgam_paper`.
        start: `network`, `spectral`, `random`, or a complex surface [..., 2, N].
        checkpoint: a file of weights for the network, or the name of shipped ones.
        starts: how many to run; all but the first are random. By default 5 for `gaussian`,
            8 for `delivered` (32 on a link set), 3 for `instantaneous`, and else 1, as for `ga` and
            `max_iterations=0`.
        max_iterations: for all scenarios, or [B]. 0 returns the start itself.
        tolerance: the relative gain of an iteration, or of a round of `delivered`'s, below which
            it counts as none.
        phase_bits: restrict phases to multiples of 2π/2^bits.
        states: a table of which every element takes one row: a CSV, .npz or .mat file, or complex
            [states, 2], transmission first.
        coupled: keep each element's two phases a quarter turn apart.
        certify: also bound the best possible SINR from above.
        compiled: run `lbfgs` as machine code, which is several times faster on small surfaces.
            It needs the `compiled` extra, and a few seconds at a process's first call.
        instantaneous: design a surface and a precoder for each snapshot of a link set, or each of
            a scenario's `samples` draws. They are known channels, with any phase noise in them.
        holdout: the share of a link set's snapshots, its last, that the rate is reported on and
            the design never sees. By default a quarter.
        samples: channel draws for the delivered rate; 0 skips it, but `sampled` and `delivered`
            then take 1,000. A link set is scored on all its held-out snapshots.
        outage: also give each user's share of the draws below this rate, in bit/s/Hz.
        out: a .npz or .mat file for the result, or a .csv file with a row for each element.
        plot: a .png, .pdf or .svg file for a figure of the scene, the surface and the users' rates.
        logdir: a folder for TensorBoard's events.
        callback: called as `callback(stage, done, total)`. Returning True stops the run, which
            then returns its best surface so far.

    Raises:
        InputError: for any input that cannot be used.
    """
    options = Options(
        protocol=protocol, objective=objective, optimizer=optimizer, start=start,
        checkpoint=checkpoint, starts=starts, max_iterations=max_iterations, tolerance=tolerance,
        phase_bits=phase_bits, coupled=coupled, certify=certify, samples=samples, seed=seed,
        compiled=compiled, utility=utility, precoder=precoder, holdout=holdout,
        instantaneous=instantaneous, target_rate=target_rate, outage=outage, states=states,
    )  # fmt: skip
    if out is not None:
        require_writable(out, RESULT_SUFFIXES)
    require_inputs_kept([out, plot], [source, options.states_name, *vars(options).values()])
    if logdir is not None:
        writable_folder(logdir)
    with _prepared(source, device) as prepared:
        problem = Problem.of(prepared, options)
        _require_plottable(prepared, plot)
        solution = solve_problem(problem, Monitor(callback))
        if out is not None:
            save_result(solution, out)
        if plot is not None and solution.status != Status.FAILED:
            _plot(problem, design_of(solution), solution, plot)
        if logdir is not None:
            _log(solution, logdir)
    return solution


def _log(solution: Solution, logdir: PathLike) -> None:
    from torchstar.io.tensorboard import curve_of, log_run  # slow to import

    settings, status = solution.settings, solution.status
    predicted = None if OBJECTIVES[settings["objective"]].drawn else solution.rate
    results = {
        "predicted_rate": predicted,
        "delivered_rate": solution.simulated_rate,
        "value": solution.value,
        "power_dbm": solution.power_dbm,
        "iterations": solution.iterations,
    }
    row = {
        name: value.double().mean().item() for name, value in results.items() if value is not None
    }
    about = {
        "seconds": solution.seconds,
        "status": status if isinstance(status, str) else ", ".join(sorted(set(status))),
    }
    log_run(logdir, settings["optimizer"], settings | row | about, curve_of(solution))


def _require_plottable(source: Source, plot: PathLike | None) -> None:
    if plot is not None:
        require_writable(plot, PICTURE_SUFFIXES)
        if source.batch_shape:
            raise InputError("plot: a figure shows one scenario; pick one from the batch")


def _plot(problem: Problem, design: Design, result: Evaluation, path: PathLike) -> None:
    from torchstar.io.figures import save_figure  # slow to import
    from torchstar.pictures.result import result_figure

    source = problem.source
    if result.snapshot_rates is None and result.snapshot_values is None:
        options = replace(problem.options, samples=SIMULATION_SAMPLES)
        result = score(replace(problem, options=options), [design], Monitor())
    assert design.surface is not None
    values = result.snapshot_rates if problem.own is None else result.snapshot_values
    assert values is not None
    surface = design.surface.view(-1, 2, source.elements)[0]
    table = problem.options.states
    states = table and (table.nearest(surface, problem.switching), table)
    name = None if problem.own is None else problem.options.utility_name.rpartition(":")[2]
    figure = result_figure(source, surface, values, utility=name, states=states)
    save_figure(figure, path, dpi=300)


class _Default(str):
    """A keyword's value that the caller did not give, and that a solution's own may replace."""


_ES, _AUTO, _MAX_MIN = map(_Default, ("es", "auto", "max_min"))


def evaluate(
    source: Source | PathLike,
    coefficients: Tensor | Solution,
    *,
    protocol: str = _ES,
    objective: str = _AUTO,
    utility: str | Metric = _MAX_MIN,
    precoder: str = _AUTO,
    holdout: float | None = None,
    samples: int = 0,
    outage: float | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    plot: PathLike | None = None,
    callback: Callback | None = None,
) -> Evaluation:
    """The objective's value, and with `samples` the delivered rate, of a surface [..., 2, N].

    The keywords are those of `solve`. Among protocols only `ts` scores differently. A link set is
    scored on all its snapshots, or with `holdout` on the same last ones as in `solve`.

    A `Solution` in place of the surface brings all that was designed with it: its least power,
    `mmse`'s powers and a utility's parameters. Its own protocol, utility, precoder and, on the
    same link file, holdout then stand for keywords that you leave out, as does the objective
    of a least power.
    """
    given: dict[str, Any] = {
        "protocol": protocol, "utility": utility, "precoder": precoder, "holdout": holdout,
        "objective": objective,
    }  # fmt: skip
    given = {name: value for name, value in given.items() if not isinstance(value, _Default | None)}
    require_inputs_kept([plot], [source, *given.values()])
    with _prepared(source, device) as prepared:
        if isinstance(coefficients, Solution):
            given = options_of(coefficients.settings, prepared, given, coefficients.utility)
            design = design_of(coefficients, given)
        else:
            design = Design(coefficients)
        if isinstance(design.surface, Tensor) and device is not None:
            design = replace(design, surface=design.surface.to(prepared.device))
        options = Options(samples=samples, outage=outage, seed=seed, **given)
        return evaluated(Problem.of(prepared, options), design, plot, callback)


@torch.no_grad()
def evaluated(
    problem: Problem, design: Design, plot: PathLike | None, callback: Callback | None
) -> Evaluation:
    """`evaluate`, for the command line too."""
    source = problem.source
    design = replace(
        design,
        surface=_passive(source, design.surface, problem.options.protocol),  # type: ignore[arg-type]
        parameters={name: each.to(source.device) for name, each in design.parameters.items()},
    )
    _require_plottable(source, plot)
    result = evaluate_design(problem, design, Monitor(callback))
    if plot is not None:
        _plot(problem, design, result, plot)
    return result


def _passive(source: Source, coefficients: Tensor, protocol: str) -> Tensor:
    surface = conform(source, coefficients).detach()
    if surface.shape[:-2] not in ((), source.batch_shape):
        raise InputError("coefficients: give one surface, or one for each scenario")
    energy = power_of(surface)
    most = float((energy if protocol == "ts" else energy.sum(-2)).max())
    if most > MOST_POWER + 1e-6:
        raise InputError(
            f"coefficients: an element gives out {most:.3g} times the energy that it receives; "
            "keep |transmission|² + |reflection|² ≤ 1, or use protocol ts"
        )
    return surface
