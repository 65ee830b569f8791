"""`load`, `solve` and `evaluate`."""

import os
import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchstar.channels.draws import require_drawable
from torchstar.channels.statistics import Statistics, conform, singles, user_name, with_origin
from torchstar.errors import ConvergenceWarning, InputError, require_choice, require_integer
from torchstar.io.arrays import ARRAY_SUFFIXES
from torchstar.io.atomic import PathLike, require_writable, writable_folder
from torchstar.io.results import save_result
from torchstar.io.sources import load_statistics
from torchstar.limits import MAX_SEED
from torchstar.optimizers.certificate import upper_bound
from torchstar.optimizers.run import STATUSES, Status
from torchstar.optimizers.solution import Evaluation, Solution
from torchstar.progress import Callback, Monitor
from torchstar.solver.design import design
from torchstar.solver.options import Options, require_samples
from torchstar.solver.parts import OBJECTIVES, PROTOCOLS
from torchstar.solver.scoring import score_surface
from torchstar.tensors import map_tensors, power_of, resolve_device, resolve_dtype, tensors_in
from torchstar.version import __version__

_ADVICE = {
    Status.MAX_ITERATIONS: "raise max_iterations or tolerance",
    Status.STALLED: "use float64, or another start",
}


def load(
    source: PathLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    dtype: torch.dtype = torch.float64,
    device: str | torch.device = "cpu",
) -> Statistics:
    """The statistics of a preset (`paper`, `storefront`), a scenario file or a statistics file.

    Args:
        overrides: values by dotted key, as with `--set`: `{"surface.rows": 16}`.
        dtype: float64 or float32. The noise is normalised in float64 either way.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"source: got {type(source).__name__}; give a preset's name or a path")
    if not isinstance(overrides, Mapping | None) or not all(
        isinstance(k, str) for k in overrides or ()
    ):
        raise InputError(
            'overrides: they are not by name; give a dictionary such as {"surface.rows": 16}'
        )
    target, precision = resolve_device(device), resolve_dtype(dtype)
    return load_statistics(source, overrides or {}).to(target, precision)


def _prepared(source: Statistics | PathLike, device: str | torch.device | None) -> Statistics:
    """The statistics on their device, cut off from the caller's graph and inference mode."""
    statistics = source if isinstance(source, Statistics) else load(source)
    if device is not None:
        statistics = statistics.to(resolve_device(device))

    if not any(each.requires_grad or each.is_inference() for each in tensors_in(statistics)):
        return statistics
    return with_origin(map_tensors(lambda t: t.detach().clone(), statistics), statistics.origin)


def solve(
    source: Statistics | PathLike,
    *,
    protocol: str = "es",
    objective: str = "gaussian",
    optimizer: str = "pgam",
    start: str | Tensor = "network",
    checkpoint: PathLike | None = None,
    starts: int | None = None,
    max_iterations: int | Tensor | None = None,
    tolerance: float | None = None,
    phase_bits: int | None = None,
    coupled: bool = False,
    certify: bool = False,
    compiled: bool = False,
    samples: int = 0,
    seed: int = 0,
    device: str | torch.device | None = None,
    out: PathLike | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
) -> Solution:
    """The surface that maximises the worst user's SINR, on the source's device and precision.

    Args:
        source: statistics, single or batched, or anything that `load` takes.
        protocol: `es`, `ms`, `ts`, `conventional` or `ms_rounded`.
        objective: `gaussian`, `cascaded`, `cascaded_corrected` or `sampled`.
        optimizer: `pgam`, `lbfgs`, `ga` or `pgam_paper`.
        start: `network`, `spectral`, `random`, or a complex surface [..., 2, N].
        checkpoint: weights for the network, in place of the shipped ones.
        starts: how many to run; all but the first are random. By default 5, or 1 for `ga`, for
            the costly objectives and for `max_iterations=0`.
        max_iterations: for all scenarios, or [B]. 0 returns the start itself.
        tolerance: the relative gain of an iteration below which it counts as none.
        phase_bits: restrict phases to multiples of 2π/2^bits.
        coupled: keep each element's two phases a quarter turn apart.
        certify: also bound the best possible SINR from above.
        compiled: run `lbfgs` as machine code, which is several times faster on small surfaces.
            It needs the `compiled` extra, and a few seconds at a process's first call.
        samples: channel draws for the simulated rate; 0 skips the simulation.
        out: a .npz or .mat file for the result.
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
        compiled=compiled,
    )  # fmt: skip
    if out is not None:
        require_writable(out, ARRAY_SUFFIXES, source)
    if logdir is not None:
        writable_folder(logdir)
    with torch.inference_mode(False), torch.no_grad():
        statistics = _prepared(source, device)
        solution = _solve(statistics, options, Monitor(callback))
        if out is not None:
            save_result(solution, out)
        if logdir is not None:
            _log(solution, logdir)
        _warn(solution, statistics, options)
    return solution


def _solve(statistics: Statistics, options: Options, monitor: Monitor) -> Solution:
    if options.samples:
        require_drawable(statistics)
    # The Gaussian objective needs no autograd, and inference mode makes small operations faster.
    with torch.inference_mode(options.objective == "gaussian"), torch.no_grad():
        run = design(statistics, options, monitor)
    run, batch = map_tensors(torch.clone, run), statistics.batch_shape
    seconds = monitor.seconds
    surface = run.surface.view(*batch, 2, -1)
    history, evaluations, times = run.trace.view(*batch, -1, 3).unbind(-1)
    history = history.to(statistics.dtype)
    evaluation = score_surface(
        statistics, surface, options.objective, options.protocol, options.samples, options.seed,
        monitor, known=history[..., -1].clone(),
    )  # fmt: skip
    bound = None
    if options.certify and not monitor.stopped:
        pairs = zip(singles(statistics), run.surface, strict=True)
        bound = torch.stack([upper_bound(*pair, options.seed, monitor) for pair in pairs]).view(
            batch
        )
    statuses = tuple(STATUSES[code] for code in run.status.tolist())
    return Solution(
        **vars(evaluation),
        coefficients=surface,
        iterations=run.iterations.view(batch),
        status=statuses if batch else statuses[0],
        history=history,
        history_evaluations=evaluations.long(),
        history_seconds=times,
        seconds=seconds,
        sinr_upper_bound=bound,
        settings={
            "source": statistics.origin,
            **options.described(),
            "dtype": str(statistics.dtype).removeprefix("torch."),
            "device": str(statistics.device),
            "version": __version__,
        },
    )


def _warn(solution: Solution, statistics: Statistics, options: Options) -> None:
    statuses = solution.status if isinstance(solution.status, tuple) else (solution.status,)
    for status, count in Counter(statuses).items():
        if status in _ADVICE and not options.start_only:
            who = f" for {count} of {len(statuses)} scenarios" if len(statuses) > 1 else ""
            message = f"{options.optimizer} did not converge{who} ({status}); {_ADVICE[status]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
    _warn_of_starvation(solution, statistics, solution.coefficients)


def _warn_of_starvation(result: Evaluation, statistics: Statistics, surface: Tensor) -> None:
    if (result.sinr > 0).all():
        return
    if result.sinr.isnan().any():
        warnings.warn("a fixed point did not converge, so an SINR is NaN", ConvergenceWarning, 4)
        return
    user = int(statistics.gains(surface).argmin()) % statistics.users
    warnings.warn(f"this surface gives {user_name(user)} zero gain, so the rate is 0", stacklevel=4)


def _log(solution: Solution, logdir: PathLike) -> None:
    from torchstar.io.tensorboard import curve_of, log_run  # slow to import

    results = {"rate": solution.rate, "simulated_rate": solution.simulated_rate}
    metrics = {name: float(value.mean()) for name, value in results.items() if value is not None}
    name = solution.settings["optimizer"]
    log_run(logdir, name, curve_of(solution), solution.settings, metrics)


def evaluate(
    source: Statistics | PathLike,
    coefficients: Tensor,
    *,
    protocol: str = "es",
    objective: str = "gaussian",
    samples: int = 0,
    seed: int = 0,
    device: str | torch.device | None = None,
    callback: Callback | None = None,
) -> Evaluation:
    """The predicted, and with `samples` the simulated, rate of complex `coefficients` [..., 2, N].

    The keywords are those of `solve`. Among protocols only `ts` scores differently.
    """
    require_choice("protocol", protocol, PROTOCOLS)
    require_choice("objective", objective, OBJECTIVES)
    require_samples(samples)
    require_integer("seed", seed, 0, MAX_SEED)
    with torch.inference_mode(False), torch.no_grad():
        statistics = _prepared(source, device)
        if isinstance(coefficients, Tensor) and device is not None:
            coefficients = coefficients.to(statistics.device)
        surface = conform(statistics, coefficients)
        if surface.shape[:-2] not in ((), statistics.batch_shape):
            raise InputError("coefficients: give one surface, or one for each scenario")
        energy = power_of(surface)
        most = float((energy if protocol == "ts" else energy.sum(-2)).max())
        if most > 1.001:
            raise InputError(
                f"coefficients: an element gives out {most:.3g} times the energy that it receives; "
                "keep |transmission|² + |reflection|² ≤ 1, or use protocol ts"
            )
        result = score_surface(
            statistics, surface, objective, protocol, samples, seed, Monitor(callback)
        )
        _warn_of_starvation(result, statistics, surface)
    return result
