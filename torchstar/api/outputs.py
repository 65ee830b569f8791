"""A result as a figure, and as a run in TensorBoard."""

from torchstar.errors import InputError
from torchstar.io.atomic import PICTURE_SUFFIXES, PathLike, dispensable, require_writable
from torchstar.problem.case import Case
from torchstar.problem.design import Design
from torchstar.problem.options import SIMULATION_SAMPLES
from torchstar.problem.parts import OBJECTIVES
from torchstar.problem.scorer import score
from torchstar.problem.solution import Evaluation, Solution, amplifier_rows
from torchstar.sources.drops import RandomUsers
from torchstar.sources.source import Source
from torchstar.surfaces.response import through


def log_solution(solution: Solution, logdir: PathLike) -> None:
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
    name = (settings["method"] or settings["optimizer"]).rpartition(":")[2]
    with dispensable("the log"):
        log_run(logdir, name, settings | row | about, curve_of(solution))


def require_plottable(source: Source, plot: PathLike | None) -> None:
    if plot is not None:
        require_writable(plot, PICTURE_SUFFIXES)
        if source.batch_shape:
            raise InputError("plot: a figure shows one scenario; pick one from the batch")


def save_plot(
    case: Case, design: Design, result: Evaluation, path: PathLike, source: Source
) -> None:
    """The scene, the first surface, and the distribution of what the result is about."""
    from torchstar.io.figures import save_figure  # slow to import
    from torchstar.pictures.result import result_figure

    options, surface = case.problem.options, design.surfaces[0]
    if result.snapshot_rates is None and result.snapshot_values is None:
        result = score(case.on_samples(SIMULATION_SAMPLES), design)[1]
    values, label = result.snapshot_rates, None
    if values is None:
        values, label = result.snapshot_values, options.utility_name.rpartition(":")[2]
    powers = getattr(result, "snapshot_power_dbm", None)  # Each channel's rate is then the target.
    assert values is not None
    states = case.problem.states_of(surface)
    drops, response = None, case.problem.training.response
    if isinstance(source, RandomUsers) and result.positions is not None:
        drops = result.positions, through(source.drops(1, options.seed)[0][0], response)
    note = "; ".join(map(": ".join, amplifier_rows(vars(result))))
    figure = result_figure(
        through(source, response),
        surface,
        values,
        utility=label,
        states=states,
        powers=powers,
        drops=drops,
        note=note,
    )
    with dispensable("the plot"):
        save_figure(figure, path, dpi=300)
