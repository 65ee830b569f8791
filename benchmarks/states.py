"""Designs on tables of states, beside the nearest states and element-by-element greedy search.

Give tables as arguments to use those in place of the made-up ones.
"""

import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchstar
from benchmarks.common import hardware, print_table
from benchmarks.memory import resident_megabytes
from torchstar.api.precoding import scheme_of
from torchstar.io.states import load_states
from torchstar.precoders.sinr import SinrParameters
from torchstar.surfaces.table import StateTable

SEEDS = range(3)
GREEDY_DRAWS = (64, 256)
SCORING: dict[str, Any] = {"samples": 4000, "seed": 100}


def sheet(count: int) -> np.ndarray:
    """A lossy sheet whose reactance is tuned through its resonance."""
    impedance = 0.04 + 1j * np.tan(np.linspace(-1.1, 1.1, count))
    return np.stack([impedance, -np.ones(count)], -1) / (1 + impedance[:, None])


TABLES = {
    "a switch, 2 states": np.array([[0.6, 0.5j], [-0.75, 0.2 - 0.5j]]),
    "one side and one bit, 4": np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]),
    "a tuned sheet, 16": sheet(16),
}


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - began


@torch.no_grad()
def greedy(source: Any, table: StateTable, state: Tensor, draws: int, seed: int) -> Tensor:
    """Each element in turn takes its best state on frozen draws, until a pass gains under 0.1%.

    A trial changes the channels by that element's part alone, and uses the fast precoder.
    """
    units = torch.eye(2 * source.elements, dtype=torch.complex128).view(-1, 2, source.elements)
    surfaces, links = torch.cat([0 * units[:1], units]), torchstar.draw(source, draws, seed=seed)
    whole = torch.cat(
        [torchstar.draw_channels(links, part, draws, seed) for part in surfaces.split(16)]
    )
    parts = (whole[1:] - whole[0]).unflatten(0, (2, -1)).to(torch.complex64)
    values, state = table.coefficients.to(torch.complex64), state.clone()
    channels = whole[0].to(parts) + torch.einsum("nw,wnsmk->smk", values[state], parts)
    scheme, params = (
        scheme_of("max_min", "optimal", *channels.shape[-2:]),
        SinrParameters.of(source),
    )
    before, rate = -math.inf, 0.0
    while rate > 1.001 * before:
        before = rate
        for element in range(source.elements):
            steps = torch.einsum(
                "cw,wsmk->csmk", values - values[state[element]], parts[:, element]
            )
            rates = (
                scheme.value_and_gradient((channels + steps).unsqueeze(1), params)[0]
                .mean(-1)
                .flatten()
            )
            state[element] = best = rates.argmax()
            channels, rate = channels + steps[best], float(rates[best])
    return table.surface(state)


def on_street(tables: dict[str, Any]) -> Iterator[list[object]]:
    source = torchstar.load("street")
    torchstar.solve(source)  # warms up
    ideals = [timed(torchstar.solve, source, seed=seed) for seed in SEEDS]
    plain = float(np.median([spent for _, spent in ideals]))

    def row(name: str, method: str, runs: list[tuple[Tensor, float]]) -> list[object]:
        rates = [float(torchstar.evaluate(source, each, **SCORING).rate) for each, _ in runs]
        spent = float(np.median([spent for _, spent in runs]))
        return [name, method, len(runs), float(np.mean(rates)), min(rates), spent, spent / plain]

    yield row("ideal", "solve", [(each.coefficients, spent) for each, spent in ideals])
    for name, given in tables.items():
        table = load_states(given)
        nearest = [(table.nearest(each.coefficients), spent) for each, spent in ideals]
        yield row(name, "nearest states", [(table.surface(each), spent) for each, spent in nearest])
        for draws in GREEDY_DRAWS:
            surface, spent = timed(greedy, source, table, nearest[0][0], draws, 0)
            yield row(name, f"then greedy, on {draws} draws", [(surface, spent + nearest[0][1])])
        runs = [timed(torchstar.solve, source, states=table, seed=seed) for seed in SEEDS]
        yield row(name, "solve", [(each.coefficients, spent) for each, spent in runs])


def against_exhaustive(seed: int) -> list[object]:
    """100 standard normal known channels with M = 4, one user and 16 one-bit elements."""
    rng = np.random.default_rng(seed)
    first, second = (rng.normal(0, 0.5**0.5, (100, rows, 16, 2)) @ [1, 1j] for rows in (4, 1))
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=15)])
    best = np.log2([1 + (abs(signs @ each.T) ** 2).sum(-1).max() for each in first * second])
    links = torchstar.links_from_arrays(first, second, side="r", noise_dbm=30, power_dbm=30)
    ways: list[dict[str, Any]] = [{"phase_bits": 1}, {"states": [[0, 1], [0, -1]]}]
    found = [torchstar.solve(links, instantaneous=True, **way).snapshot_rates for way in ways]
    return [seed, *(int((np.asarray(each)[:, 0] > best - 1e-4).sum()) for each in found)]


def large(count: int) -> Callable[[], object]:
    source = torchstar.load("street", overrides={"surface.rows": 64, "surface.columns": 64})
    return partial(torchstar.solve, source, states=sheet(count) if count else None, samples=100)


def measured(count: int) -> list[object]:
    """The time includes starting a process, whose peak memory is then this solve's."""
    (_, peak), spent = timed(resident_megabytes, partial(large, count))
    return [count or "ideal", spent, peak / 1000]


def main() -> None:
    print(hardware())
    header = ["elements", "method", "seeds", "mean rate", "lowest", "seconds", "over a plain solve"]
    print_table(header, on_street({name: name for name in sys.argv[1:]} or TABLES))
    header = ["seed", "optimal of 100, with phase bits", "with a table"]
    print_table(header, map(against_exhaustive, SEEDS))
    print_table(["states, at N = 4,096", "seconds", "peak GB"], map(measured, (0, 256)))


if __name__ == "__main__":
    main()
