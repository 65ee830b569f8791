"""`solve`: a method, and then the scorer."""

from collections.abc import Mapping
from typing import Any

import torch

from torchstar.api.entrance import case_of, warn_of_unused
from torchstar.api.keywords import with_keywords
from torchstar.api.networks import require_checkpoint_taken
from torchstar.api.outputs import log_solution, require_plottable, save_plot
from torchstar.api.solution import solved
from torchstar.api.sources import SourceLike, prepared
from torchstar.io.atomic import PathLike, require_inputs_kept, require_writable, writable_folder
from torchstar.io.results import RESULT_SUFFIXES, require_diagonal, save_result
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.options import Options
from torchstar.problem.solution import Solution
from torchstar.progress import Callback, Monitor
from torchstar.search.run import Status


@with_keywords(OPTIONS)
def solve(
    source: SourceLike,
    *,
    overrides: Mapping[str, Any] | None = None,
    device: str | torch.device | None = None,
    out: PathLike | None = None,
    plot: PathLike | None = None,
    logdir: PathLike | None = None,
    callback: Callback | None = None,
    **keywords: Any,
) -> Solution:
    """The surface that maximises the utility, on the source's device and precision.

    Args:
        source: statistics, single or batched, a link set, or anything that `load` takes.
        options: ...
        overrides: values of the source's keys, as in `load`.
        device: by default a loaded source's, and else the CPU.
        out: a .npz or .mat file for the result, or a .csv file with a row for each element.
        plot: a .png, .pdf or .svg file for a figure of the scene, the surface and the users' rates.
        logdir: a folder for TensorBoard's events.
        callback: called as `callback(stage, done, total)`. Returning True stops the run, which
            then returns its best surface so far.

    Raises:
        InputError: for any input that cannot be used.
    """
    options = Options(**keywords)
    if out is not None:
        require_writable(out, RESULT_SUFFIXES)
    require_inputs_kept([out, plot], [source, options.states_name, *vars(options).values()])
    if logdir is not None:
        writable_folder(logdir)
    with prepared(source, device, overrides) as loaded:
        require_plottable(loaded, plot)
        require_checkpoint_taken(options)
        case = case_of(loaded, options, Monitor(callback))
        response = case.problem.response
        require_diagonal(out, response.group == response.band == 1)
        warn_of_unused(options, case.problem.options)
        design, solution = solved(case, loaded.origin)
        if out is not None:
            save_result(solution, out)
        if plot is not None and solution.status != Status.FAILED:
            save_plot(case, design, solution, plot, loaded)
        if logdir is not None:
            log_solution(solution, logdir)
    return solution
