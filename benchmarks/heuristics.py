"""What each heuristic of the optimisers gains: the same solves with it and without it.

A heuristic is removed by patching a constant or a function, so torchstar needs no switch for it.
Both designs are scored on the same fresh draws. Everything takes about seven minutes on one thread.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table, scenarios, shaped
from benchmarks.delivered import sized
from benchmarks.metrics import METRICS
from benchmarks.states import TABLES
from torchstar.methods import instantaneous, own_utility, statistical
from torchstar.objectives import surrogate
from torchstar.objectives.step_sizes import Probe
from torchstar.optimizers import early_stopping, search
from torchstar.optimizers.stochastic import discrete, schedule
from torchstar.optimizers.stochastic import surrogate as surrogate_search
from torchstar.precoders import scheme
from torchstar.precoders.directions import Optimal
from torchstar.precoders.maxmin import MaxMin
from torchstar.precoders.sinr import SinrParameters, rate_of
from torchstar.problem.options import KNOWN_TOLERANCE
from torchstar.sources.source import Source
from torchstar.tensors import map_tensors

SCORING_SEED = 100


@dataclass(frozen=True, eq=False)
class Case:
    source: Callable[[], Source]
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Heuristic:
    summary: str
    without: Callable[[], AbstractContextManager[Any]]
    cases: list[Case]


def placed(edge: int, *scenes: str | int, **options: Any) -> list[Case]:
    """Presets or random placed scenes on a square grid, each with another seed."""
    return [
        Case(partial(lambda which: sized(which, edge, edge)[1], which), options | {"seed": seed})
        for seed, which in enumerate(scenes)
    ]


def rayleigh(edge: int, count: int, **options: Any) -> list[Case]:
    """Random scenarios of the paper's model with 2 to 6 users, for the Gaussian objective."""

    def source(seed: int) -> Source:
        shape = shaped(edge, edge, 2 + seed % 5)
        return scenarios(1, 40_000 + seed, **shape, spacing=(0.25, 0.25), spread_deg=(5, 25))[0]

    return [Case(partial(source, seed), options | {"seed": seed}) for seed in range(count)]


def own(*names: str, snapshots: int = 0) -> list[Case]:
    """Utilities with parameters on `street`, or on so many known channels of it."""

    def source() -> Source:
        street = torchstar.load("street")
        return torchstar.draw(street, snapshots) if snapshots else street

    options = {"instantaneous": bool(snapshots)}
    return [
        Case(source, options | {"utility": METRICS[name](16, 4), "seed": seed})
        for seed, name in enumerate(names)
    ]


def known(elements: int, count: int, **options: Any) -> list[Case]:
    """Sets of 20 known standard normal channels, with 4 antennas and one user."""

    def source(seed: int) -> Source:
        rng = np.random.default_rng(seed)
        first, second = (
            rng.normal(0, 0.5**0.5, (20, rows, elements, 2)) @ [1, 1j] for rows in (4, 1)
        )
        return torchstar.links_from_arrays(first, second, side="r", noise_dbm=30, power_dbm=30)

    return [Case(partial(source, seed), options | {"instantaneous": True}) for seed in range(count)]


def known_scenes(edge: int, *scenes: str | int) -> list[Case]:
    """30 known channels of each scene."""
    return [
        Case(partial(lambda case: torchstar.draw(case.source(), 30), case), case.options)
        for case in placed(edge, *scenes, instantaneous=True, optimizer="lbfgs")
    ]


def exact_max_min(channels: Tensor, params: SinrParameters) -> tuple[Tensor, Callable[[], Tensor]]:
    """In place of `inexact_max_min`: autograd through the converged precoder."""
    with torch.inference_mode(False), torch.enable_grad():
        point = channels.clone().requires_grad_()
        params = map_tensors(torch.clone, params)
        rates = rate_of(scheme.Scheme(MaxMin(), Optimal.of).sinr(point, params)[0])
        total = rates.sum()
    return rates.detach(), lambda: torch.autograd.grad(total, point)[0]


class Milli(torchstar.Utility):
    """The sum rate under RZF with learnt shares of the power, whose logits are in thousandths."""

    def __init__(self) -> None:
        super().__init__()
        self.logits = torch.nn.Parameter(torch.zeros(4))

    def forward(self, channels: Tensor, system: torchstar.System) -> Tensor:
        gram = channels.mH @ channels + 4 / system.power * torch.eye(4)
        beams = torch.nn.functional.normalize(channels @ torch.linalg.inv(gram), dim=-2)
        powers = system.power * (1000 * self.logits).softmax(-1)
        return rate_of(system.sinrs(channels, beams * powers.sqrt())).sum(-1)


def plain_size(probe: Probe, part: slice, guess: float, doublings: int) -> float:
    """A parameter's size is the root mean square of its first values, or 1 if they are 0."""
    return guess


def without_refinement() -> AbstractContextManager[Any]:
    """The stochastic steps run to the full tolerance, and L-BFGS does not follow them."""
    return patch.multiple(own_utility, _COARSE=KNOWN_TOLERANCE, finished=lambda _, run, *rest: run)


def fixed_surrogate_round(index: int, left: int, starts: int, elements: int) -> schedule.Round:
    return schedule.surrogate_round(index, left, starts, 1024)


def replaced(holder: Any, name: str, value: Any) -> Callable[[], AbstractContextManager[Any]]:
    return partial(patch.object, holder, name, value)


SWITCH, SIGNS = TABLES["a switch, 2 states"], [[0, 1], [0, -1]]
LARGER = placed(64, "street", 2, 9)
LARGE = placed(32, "street", 2, 9) + LARGER[:1]
GAUSSIAN_LARGE = rayleigh(64, 8)
GAUSSIAN_LARGER = rayleigh(128, 5)[2:] + placed(128, "storefront")
CONSTRAINED = [
    *placed(64, "storefront", coupled=True),
    *placed(64, "storefront", protocol="conventional"),
]

HEURISTICS = {
    "surrogate": Heuristic(
        "the Gaussian surrogate, with its beam-domain starts",
        replaced(surrogate, "_LEAST_ELEMENTS", math.inf),
        LARGE,
    ),
    "beam_domain": Heuristic(
        "the beam-domain starts alone",
        replaced(surrogate, "beam_domain_starts", lambda *_: None),
        placed(64, *["street"] * 4, 12, 14),
    ),
    "surrogate_steps": Heuristic(
        "more steps on the surrogate above 1,024 elements",
        replaced(surrogate_search, "surrogate_round", fixed_surrogate_round),
        LARGER,
    ),
    "inexact": Heuristic(
        "the inexact precoder in steps",
        replaced(scheme, "inexact_max_min", exact_max_min),
        placed(16, *range(4)),
    ),
    "small_rounds": Heuristic(
        "more draws and candidates below 256 elements",
        replaced(schedule, "_CHEAP_ELEMENTS", 1),
        placed(6, *range(10)),
    ),
    "large_annealing": Heuristic(
        "fewer validation draws for annealing above 1,024 elements",
        replaced(discrete, "_COSTLY_ELEMENTS", math.inf),
        placed(64, "street", 9, states=SWITCH),
    ),
    "step_sizes": Heuristic(
        "measured step sizes for a utility's parameters",
        replaced(Probe, "size", plain_size),
        own(
            "rate splitting",
            "use and forget",
            "least rate, learnt shares",
            "least rate, learnt beams",
            "least uplink rate",
        ),
    ),
    "small_parameters": Heuristic(
        "the same for parameters of the size 0.001",
        replaced(Probe, "size", plain_size),
        [
            Case(partial(torchstar.load, "street"), {"utility": Milli(), "seed": n})
            for n in range(3)
        ],
    ),
    "refinement": Heuristic(
        "L-BFGS after the steps, for a utility on known channels",
        without_refinement,
        own("rate splitting", "least rate, learnt shares", "least rate, learnt beams", snapshots=4),
    ),
    "best_start": Heuristic(
        "only the best start of a known channel goes on",
        replaced(instantaneous, "_TRIAL_ITERATIONS", math.inf),
        known_scenes(12, "street", "storefront", 2, 9),
    ),
    "early_stopping": Heuristic(
        "early stopping of PGAM",
        replaced(early_stopping.EarlyStopping, "finished", lambda *_: None),
        rayleigh(12, 10),
    ),
    "large_stopping": Heuristic(
        "its earlier checks above 1,024 elements",
        replaced(early_stopping, "_LARGE", replace(early_stopping._SMALL, switch_step=4)),
        GAUSSIAN_LARGE,
    ),
    "switch": Heuristic(
        "the switch to L-BFGS above 1,024 elements",
        replaced(early_stopping.EarlyStopping, "next_optimizer", lambda *_: None),
        GAUSSIAN_LARGE + GAUSSIAN_LARGER + CONSTRAINED,
    ),
    "coarse_to_fine": Heuristic(
        "the coarse-to-fine start",
        replaced(statistical, "uses_coarse_to_fine", lambda _: False),
        GAUSSIAN_LARGE + GAUSSIAN_LARGER,
    ),
    "few_elements": Heuristic(
        "annealing from random phases up to 32 elements",
        replaced(search, "_FEW_ELEMENTS", 0),
        known(16, 2, states=SIGNS) + known(32, 2, states=SIGNS) + known(16, 2, phase_bits=1),
    ),
    "candidates": Heuristic(
        "several discrete candidates up to 256 elements",
        replaced(search, "_ROOM", 1),
        known(16, 2, phase_bits=1) + known(64, 2, states=SIGNS) + known(64, 2, phase_bits=1),
    ),
}


def value_of(result: torchstar.Evaluation) -> float:
    """The rate, or the value of an own utility. Here both are in bit/s/Hz."""
    value = result.value if result.rate is None else result.rate
    assert value is not None
    return value.item()


def measured(case: Case) -> tuple[float, float]:
    """The design's rate in bit/s/Hz, and the CPU seconds that it took."""
    source, began = case.source(), time.process_time()
    solution = torchstar.solve(source, samples=2, **case.options)
    seconds = time.process_time() - began
    if source.is_classic or case.options.get("instantaneous"):  # The rate has no sampling error.
        return value_of(solution), seconds
    samples = min(4000, 2**21 // source.elements)
    utility = case.options.get("utility", "max_min")
    score = torchstar.evaluate(
        source, solution, utility=utility, samples=samples, seed=SCORING_SEED
    )
    return value_of(score), seconds


as_shipped = cache(measured)


def row(heuristic: Heuristic) -> list[object]:
    rates, seconds = np.array([as_shipped(case) for case in heuristic.cases]).T
    with heuristic.without():
        plain_rates, plain_seconds = np.array([measured(case) for case in heuristic.cases]).T
    gains = rates - plain_rates
    error = gains.std(ddof=1) / len(gains) ** 0.5
    return [
        heuristic.summary,
        len(gains),
        f"{gains.mean():z.3f} ± {error:.3f}",
        f"{gains.min():z.3f} to {gains.max():z.3f}",
        f"{plain_seconds.sum() / seconds.sum():.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(HEURISTICS), default=list(HEURISTICS))
    names = parser.parse_args().only
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    torch.set_num_threads(1)
    for preset in ("paper", "street"):  # The first solves also load modules and the network.
        torchstar.solve(preset, max_iterations=2, samples=2)
    print(hardware())
    header = ["heuristic", "solves", "gain, bit/s/Hz", "range", "CPU time without ÷ with"]
    print_table(header, (row(HEURISTICS[name]) for name in names))
