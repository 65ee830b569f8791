"""Each kind of solve and a short training, on the GPU and on the CPU: `make gpu`.

It prints their times, and fails if two rates differ by more than their errors allow. The devices
have different random numbers, so the designs and the scored draws differ too.
"""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from statistics import mean, stdev
from typing import Any

import torch

import torchstar
from benchmarks.common import hardware, print_table
from examples.noma import Noma
from examples.surfaces import Lossy

ERRORS, SEARCH = 4, 0.01  # standard errors, and the share by which local optima may differ
KNOWN, SUM_RATE = {"instantaneous": True}, {"utility": "sum_rate"}


def square(edge: int) -> dict[str, Any]:
    return {"overrides": {"surface.rows": edge, "surface.columns": edge}}


# Those with `steps` train the site's network, and then score one pass of it.
WORK: dict[str, tuple[str, dict[str, Any]]] = {
    "the prediction": ("storefront", {}),
    "the prediction, 128×128": ("storefront", square(128)),
    "the ergodic rate": ("street", {}),
    "the ergodic rate, 64×64": ("street", square(64)),
    "the sum rate": ("street", SUM_RATE),
    "2 phase bits": ("street", {"phase_bits": 2}),
    "time switching": ("street", {"protocol": "ts"}),
    "pilots": ("street", {"overrides": {"pilot_dbm": 20}}),
    "an active surface": ("street", {"overrides": {"amplifier_dbm": 10}}),
    "groups of 12": ("street", {"group_size": 12}),
    "an own surface": ("street", {"surface_model": Lossy}),
    "two antennas a user": ("street", SUM_RATE | {"overrides": {"users.0.antennas": 2}}),
    "100 known channels": ("street", KNOWN | {"samples": 100}),
    "2,000 known channels": ("street", KNOWN | {"samples": 2000}),
    "500 known channels, sum rate": ("street", KNOWN | SUM_RATE | {"samples": 500}),
    "500 known channels, constraints": ("half_circles", KNOWN | {"utility": Noma(), "drops": 500}),
    "500 drops": ("half_circles", {"drops": 500}),
    "3 trainings of 100 steps": ("street", {"steps": 100}),
}


def measured(source: str, device: str, options: dict[str, Any]) -> tuple[float, float, float]:
    """The rate or the value, its standard error, and the seconds."""
    options, began = dict(options), time.perf_counter()
    loaded = torchstar.load(source, overrides=options.pop("overrides", None), device=device)
    if "steps" in options:
        # Short trainings differ by more than the scored draws do, so their seeds give the error.
        networks = (torchstar.train(loaded, device=device, seed=n, **options) for n in range(3))
        rates = [float(torchstar.solve(loaded, method=each).rate) for each in networks]
        return mean(rates), stdev(rates) / len(rates) ** 0.5, time.perf_counter() - began
    solution = torchstar.solve(loaded, **options)
    value = float(solution.rate if solution.value is None else solution.value)
    error = solution.simulated_rate_error if solution.value is None else solution.value_error
    return value, 0.0 if error is None else float(error), time.perf_counter() - began


def rows(work: dict[str, tuple[str, dict[str, Any]]], failed: list[str]) -> Iterator[list[object]]:
    for name, (source, options) in work.items():
        # The first call of a kind loads CUDA's kernels, which takes seconds.
        brief = {"steps": 1} if "steps" in options else {"max_iterations": 2, "samples": 2}
        measured(source, "cuda", options | brief | ({"drops": 2} if "drops" in options else {}))
        gpu, cpu = (measured(source, device, options) for device in ("cuda", "cpu"))
        allowed = ERRORS * math.hypot(gpu[1], cpu[1]) + SEARCH * abs(cpu[0]) * bool(cpu[1]) + 1e-3
        if not abs(gpu[0] - cpu[0]) <= allowed:
            failed.append(name)
        yield [name, gpu[0], cpu[0], f"{gpu[2]:.2f}", f"{cpu[2]:.2f}"]


def check(work: dict[str, tuple[str, dict[str, Any]]]) -> None:
    failed: list[str] = []
    print_table(["work", "GPU's rate", "CPU's rate", "GPU, s", "CPU, s"], rows(work, failed))
    if failed:
        sys.exit(f"The rates differ for: {'; '.join(failed)}.")
    print("\nAll rates agree.")


if __name__ == "__main__":
    if not torch.cuda.is_available():
        sys.exit("PyTorch finds no GPU. Install a build of torch with CUDA into .venv.")
    warnings.simplefilter("ignore")
    print(f"{torch.cuda.get_device_name()}; {hardware()}")
    check(WORK)
