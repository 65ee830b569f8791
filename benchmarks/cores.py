"""What the cores gain: the README's sweep beside another commit's, and a batch on its threads."""

import argparse
import csv
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch

import torchstar
from benchmarks import speed
from benchmarks.common import hardware, print_table, scenarios, shaped
from benchmarks.problems import ROOT, checked_out
from torchstar.threads import fixed_threads

RELEASE_0_4 = "75d5d8e"
BATCHES = ((8, 64), (8, 256), (8, 1024), (16, 64))  # the grid's edge, and the scenarios


def swept(package: Path, folder: Path) -> tuple[float, float, list[dict[str, str]]]:
    """The whole command's seconds, the CPU seconds of all its processes, and its rows."""
    line = re.findall(r"torchstar (sweep street .*)", (ROOT / "README.md").read_text("utf-8"))[0]
    command = [sys.executable, "-m", "torchstar", *shlex.split(line), "--overwrite"]
    environment = os.environ | {"PYTHONPATH": str(package)}
    began, before = time.perf_counter(), os.times()
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    seconds, busy = time.perf_counter() - began, sum(os.times()[2:4]) - sum(before[2:4])
    with next(folder.glob("*.csv")).open(encoding="utf-8") as file:
        return seconds, busy, list(csv.DictReader(file))


def sweeps(commit: str) -> Iterator[list[object]]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        runs = {commit: swept(checked_out(commit, folder), folder), "this": swept(ROOT, folder)}
    for name, (seconds, busy, rows) in runs.items():
        mean = float(np.mean([float(row["rate"]) for row in rows]))
        yield [name, f"{seconds:.1f}", f"{busy:.1f}", f"{runs[commit][0] / seconds:.2f}", mean]


def batches() -> Iterator[list[object]]:
    """As `speed --only batch`, under the rule for threads and under fixed counts."""
    every = torch.get_num_threads()
    for edge, size in BATCHES:
        times = []
        for seed in range(3):
            batch = scenarios(size, 3000 + seed, **shaped(edge, edge, 4))
            target = speed.best_known_sinr(batch, 2) * 10 ** (-speed.GAP_DB / 10)
            work = speed.prepared("torchstar, network start", torch.float32, batch, target)
            for count in (None, 1, every):
                with fixed_threads(count) if count else nullcontext():
                    times.append(1000 * speed.seconds(work))
        yield [
            f"{size} × N = {edge**2}",
            *(f"{x:.0f}" for x in np.median(np.reshape(times, (-1, 3)), 0)),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["sweep", "batch"])
    parser.add_argument("--against", metavar="COMMIT", default=RELEASE_0_4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    print(hardware())
    if arguments.only != "batch":
        header = ["the README's sweep", "seconds", "CPU seconds", "times sooner", "mean rate"]
        print_table(header, sweeps(arguments.against))
    if arguments.only != "sweep":
        print_table(["batch, in ms", "default threads", "one thread", "all threads"], batches())


if __name__ == "__main__":
    main()
