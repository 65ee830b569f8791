"""`solve`: a method, and then the scorer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchstar.api.entrance import case_of, warn_of_unused
from torchstar.api.networks import require_checkpoint_taken
from torchstar.api.outputs import log_solution, require_plottable, save_plot
from torchstar.api.solution import solved
from torchstar.api.sources import prepared
from torchstar.io.atomic import PathLike, require_inputs_kept, require_writable, writable_folder
from torchstar.io.results import RESULT_SUFFIXES, save_result
from torchstar.objectives.utility import UtilityFunction
from torchstar.optimizers.run import Status
from torchstar.problem.options import Options
from torchstar.problem.solution import Solution
from torchstar.progress import Callback, Monitor
from torchstar.sources.source import Source
from torchstar.surfaces.table import StateTable


def solve(
    source: Source | PathLike,
    *,
    method: str | Callable[..., Any] | None = None,
    protocol: str = "es",
    objective: str = "auto",
    utility: str | UtilityFunction = "max_min",
    precoder: str = "auto",
    max_min: str = "auto",
    target_rate: float | None = None,
    optimizer: str = "pgam",
    start: str | Tensor | Callable[..., Any] = "network",
    checkpoint: PathLike | None = None,
    starts: int | None = None,
    max_iterations: int | Tensor | None = None,
    tolerance: float | None = None,
    phase_bits: int | None = None,
    states: PathLike | Tensor | ArrayLike | StateTable | None = None,
    ports: str | int | Sequence[str | int] | None = None,
    coupled: bool = False,
    certify: bool = False,
    compiled: bool = False,
    instantaneous: bool = False,
    holdout: float | None = None,
    samples: int = 0,
    drops: int | None = None,
    outage: float | None = None,
    overrides: Mapping[str, Any] | None = None,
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
        method: your own way to choose the surface: a function, a generator or a module that takes
            a `Problem`, or `FILE.py:NAME`. Or the name of one of ours, as in `compare`.
        protocol: `es`, `ms`, `ts`, `conventional`, `ms_rounded` or `uniform_split`.
        objective: `gaussian`, `cascaded`, `cascaded_corrected`, `sampled` or `delivered`. `auto` is
            `gaussian` for the paper's model under `max_min` and `optimal`, and else `delivered`.
        utility: `max_min`, `sum_rate`, or your own: a function of the channels and the system, a
            `Utility`, or `FILE.py:NAME`.
        precoder: `optimal`, `rzf`, `zf`, `mrt` or `mmse`. `auto` is `mmse` for a source with
            pilots, and else `optimal`.
        max_min: what the worst user's rate is where users' rates differ from draw to draw:
            `ergodic`, the least of their means, or `per_draw`, the mean of each draw's least.
            `auto` is `per_draw` for known channels under `instantaneous`, and else `ergodic`.
        target_rate: find the least power that gives this rate, in bit/s/Hz, and its surface.
            With an own utility it is the value to reach, in that utility's unit.
        optimizer: `pgam`, `lbfgs`, `ga` or `pgam_paper`.
        start: `network`, `spectral`, `random`, a complex surface [..., 2, N], or a method of your
            own, such as a trained network.
        checkpoint: a file of weights, or the name of shipped ones. Those of your own network are
            loaded into the `method` or the `start`, which must be of its class.
        starts: how many to run; all but the first are random. By default 5 for `gaussian`,
            8 for `delivered` (32 on a link set), 3 for `instantaneous`, and else 1, as for `ga` and
            `max_iterations=0`.
        max_iterations: for all scenarios, or [B]. 0 returns the start itself.
        tolerance: the relative gain of an iteration, or of a round of `delivered`'s, below which
            it counts as none.
        phase_bits: restrict phases to multiples of 2π/2^bits.
        states: a table of which every element takes one row: a CSV, .npz or .mat file, or complex
            [states, 2], transmission first.
        ports: where `states` holds S-parameters, the port that the wave arrives at and the one
            behind the element, by number or name: `(1, 3)` or `"1,3"`. One alone only reflects.
        coupled: keep each element's two phases a quarter turn apart.
        certify: also bound the best possible SINR from above.
        compiled: run `lbfgs` as machine code, which is several times faster on small surfaces.
            It needs the `compiled` extra, and a few seconds at a process's first call.
        instantaneous: design a surface and a precoder for each snapshot of a link set, or each of
            a scenario's `samples` draws. They are known channels, with any phase noise in them;
            or with `pilot_dbm`, they are known only from pilots.
        holdout: the share of a link set's snapshots, its last, that the rate is reported on and
            the design never sees. By default a quarter, but known channels are all scored.
        samples: channel draws for the delivered rate; 0 skips it, but `sampled` and `delivered`
            then take 1,000. A link set is scored on all its held-out snapshots.
        drops: how many drops of random users to average over; by default 100. Each gets its own
            surface, and is scored on `samples` draws. Under `instantaneous` each draw is a drop.
        outage: also give each user's share of the draws below this rate, in bit/s/Hz.
        overrides: values of the source's keys, as in `load`.
        out: a .npz or .mat file for the result, or a .csv file with a row for each element.
        plot: a .png, .pdf or .svg file for a figure of the scene, the surface and the users' rates.
        logdir: a folder for TensorBoard's events.
        callback: called as `callback(stage, done, total)`. Returning True stops the run, which
            then returns its best surface so far.

    Raises:
        InputError: for any input that cannot be used.
    """
    options = Options.among(locals())
    if out is not None:
        require_writable(out, RESULT_SUFFIXES)
    require_inputs_kept([out, plot], [source, options.states_name, *vars(options).values()])
    if logdir is not None:
        writable_folder(logdir)
    with prepared(source, device, overrides) as loaded:
        require_plottable(loaded, plot)
        require_checkpoint_taken(options)
        case = case_of(loaded, options, Monitor(callback))
        warn_of_unused(options, case.problem.options)
        design, solution = solved(case, loaded.origin)
        if out is not None:
            save_result(solution, out)
        if plot is not None and solution.status != Status.FAILED:
            save_plot(case, design, solution, plot, loaded)
        if logdir is not None:
            log_solution(solution, logdir)
    return solution
