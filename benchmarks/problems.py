"""The default solve of every kind of problem, over several seeds, beside that of another commit.

It uses only public calls, so that it runs on any release. Each side has a process of its own, and
they take turns, so that a drift in the machine's speed affects both alike.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchstar
from benchmarks import constrained_metrics
from benchmarks.metrics import METRICS
from examples.noma import Noma

ROOT = Path(__file__).parents[1]
FRESH_DRAWS = 4000
STATES = np.array([[0.9, 0.1], [-0.9, 0.1j], [0.1, 0.9], [0.1j, -0.9], [0.6j, 0.6], [-0.6, -0.6j]])
PILOTS, ACTIVE = {"pilot_dbm": 20}, {"amplifier_dbm": 10, "amplifier_noise_dbm": -90}
KNOWN, SUM_RATE = {"instantaneous": True}, {"utility": "sum_rate"}
# Both sides read the same link files: the preset that each is drawn from, its keys and its size.
FILES: dict[str, tuple[str, dict[str, Any], int]] = {
    "links.npz": ("street", {}, 600),
    "known.npz": ("street", {}, 16),
    "one.npz": ("street", {}, 1),
    "two_users.npz": ("half_circles", {"base_station.antennas": 1}, 16),
}


def square(edge: int) -> dict[str, int]:
    return {"surface.rows": edge, "surface.columns": edge}


def own(name: str, antennas: int = 16, users: int = 4) -> dict[str, Callable[[], Any]]:
    return {"make_utility": partial(METRICS[name], antennas, users)}


def constrained(name: str, floor: float = 2.5, users: int = 4) -> dict[str, Callable[[], Any]]:
    return {"make_utility": partial(constrained_metrics.PROBLEMS[name], users, floor)}


def tutorial_block(language: str) -> str:
    """The tutorial's first block of code in this language."""
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    return text.split(f"```{language}\n")[1].split("```")[0]


def tutorial_utility() -> Any:
    names: dict[str, Any] = {}
    exec(tutorial_block("py"), names)
    return names["SumRateWithQos"]()


# The source, its overrides and the options of `solve`.
PROBLEMS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "gaussian": ("paper", {}, {}),
    "gaussian, ms": ("paper", {}, {"protocol": "ms"}),
    "gaussian, 64×64": ("paper", square(64), {}),
    "gaussian, 128×128": ("paper", square(128), {}),
    "gaussian, ga": ("paper", square(4), {"optimizer": "ga"}),
    "street": ("street", {}, {}),
    "street, sum rate": ("street", {}, SUM_RATE),
    "street, rzf": ("street", {}, {"precoder": "rzf"}),
    "street, ms": ("street", {}, {"protocol": "ms"}),
    "street, ts": ("street", {}, {"protocol": "ts"}),
    "street, 1 bit": ("street", {}, {"phase_bits": 1}),
    "street, states": ("street", {}, {"states": STATES}),
    "street, network": ("street", {}, {"checkpoint": "street"}),
    "street, 6×6": ("street", square(6), {}),
    "street, 32×32": ("street", square(32), {}),
    "street, 64×64": ("street", square(64), {}),
    "street, least power": ("street", {}, {"target_rate": 2}),
    "pilots": ("street", PILOTS, {}),
    "pilots, sum rate": ("street", PILOTS, SUM_RATE),
    "pilots, random": ("street", PILOTS, {"method": "random"}),
    "active": ("street", ACTIVE, {}),
    "links": ("links.npz", {}, {}),
    "one snapshot, 1 bit": ("one.npz", {}, {"phase_bits": 1}),
    "known": ("known.npz", {}, KNOWN),
    "known, sum rate": ("known.npz", {}, KNOWN | SUM_RATE),
    "known, 1 bit": ("known.npz", {}, KNOWN | {"phase_bits": 1}),
    "known, active": ("known.npz", ACTIVE, KNOWN),
    "known, least power": ("known.npz", {}, KNOWN | {"target_rate": 2}),
    "icsi": ("three_users", {"pilot_dbm": 30}, KNOWN | SUM_RATE | {"samples": 100}),
    "drops": ("half_circles", {}, {}),
    "drops, sum rate": ("three_users", {}, SUM_RATE),
    "drops, pilots": ("half_circles", PILOTS, {}),
    "drops, own": ("half_circles", {}, own("least rate, learnt shares", users=2)),
    "drops, constrained": ("half_circles", {}, constrained("sum rate", 1, users=2)),
    "drops, tutorial": ("cafe.yaml", {}, {"make_utility": tutorial_utility}),
    **{f"own: {name}": ("street", {}, own(name)) for name in METRICS},
    "own: 32×32": ("street", square(32), own("uplink")),
    "own: ms": ("street", {}, own("geometric mean") | {"protocol": "ms"}),
    "own: states": ("street", {}, own("least rate, learnt shares") | {"states": STATES}),
    "own: random": ("street", {}, own("least rate, learnt shares") | {"method": "random"}),
    "own: known": ("known.npz", {}, KNOWN | own("least rate, learnt shares")),
    **{
        f"constrained: {name}": ("street", {}, constrained(name))
        for name in constrained_metrics.PROBLEMS
    },
    "constrained: ms": ("street", {}, constrained("sum rate", 2) | {"protocol": "ms"}),
    "constrained: known": ("known.npz", {}, KNOWN | constrained("sum rate")),
    "constrained: noma": ("two_users.npz", {}, KNOWN | {"make_utility": partial(Noma, 0.5)}),
}


def measured(name: str, seed: int, folder: Path) -> dict[str, Any]:
    """The result of one solve: its rate, value or least power, its status and its seconds."""
    given, overrides, options = PROBLEMS[name]
    source = torchstar.load(folder / given if "." in given else given, overrides=overrides)
    options = dict(options)
    if "make_utility" in options:
        options["utility"] = options.pop("make_utility")()
    began = time.perf_counter()
    solution = torchstar.solve(source, seed=seed, **options)
    seconds, result = time.perf_counter() - began, solution
    if given == "street" and solution.power_dbm is None:
        result = torchstar.evaluate(source, solution, samples=FRESH_DRAWS, seed=100 + seed)  # type: ignore[assignment]
    figure = next(x for x in (result.value, solution.power_dbm, result.rate) if x is not None)
    return {"figure": float(figure), "status": str(solution.status), "seconds": seconds}


def serve(folder: Path) -> None:
    """Answers each line `[name, seed]` of the standard input."""
    warnings.simplefilter("ignore")  # The table shows the statuses.
    torch.set_num_threads(1)
    torchstar.solve("street", utility=METRICS["least rate"](16, 4), max_iterations=2)  # imports
    for line in sys.stdin:
        print(json.dumps(measured(*json.loads(line), folder)), flush=True)  # type: ignore[call-arg]


def side(package: Path, folder: Path) -> Callable[[str, int], dict[str, Any]]:
    """Solves with the torchstar in `package`."""
    command = [sys.executable, "-m", "benchmarks.problems", "--serve", str(folder)]
    paths = {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process: Any = subprocess.Popen(command, cwd=folder, env=os.environ | paths, **pipes)

    def solve(name: str, seed: int) -> dict[str, Any]:
        print(json.dumps([name, seed]), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return solve


def checked_out(commit: str, folder: Path) -> Path:
    (target := folder / "other").mkdir()
    archive = ["git", "archive", commit, "torchstar", "checkpoints"]
    content = subprocess.run(archive, cwd=ROOT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", target], input=content, check=True)
    return target


def rows(names: list[str], seeds: int, packages: list[Path], folder: Path) -> Iterator[list[str]]:
    sides = [side(each, folder) for each in packages]
    for name in names:
        runs, row = [[solve(name, seed) for solve in sides] for seed in range(seeds)], [name]
        for results in zip(*runs, strict=True):
            figures = [each["figure"] for each in results]
            others = [each["status"] for each in results if each["status"] != "converged"]
            row.append(f"{np.mean(figures):.4g} ({min(figures):.4g})")
            row[-1] += "".join(f", {others.count(each)} {each}" for each in sorted(set(others)))
            row.append(f"{np.median([each['seconds'] for each in results]):.2f}")
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="such as a release's")
    parser.add_argument("--only", nargs="+", default=[""], help="the beginnings of names")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.serve)
    from benchmarks.common import hardware, print_table  # It imports this commit's private names.

    print(hardware())
    names = [name for name in PROBLEMS if name.startswith(tuple(arguments.only))]
    with tempfile.TemporaryDirectory() as temporary:
        folder, header = Path(temporary), ["problem", "mean (least)", "seconds"]
        for name, (preset, overrides, count) in FILES.items():
            torchstar.draw(torchstar.load(preset, overrides=overrides), count, out=folder / name)
        (folder / "cafe.yaml").write_text(tutorial_block("yaml"), encoding="utf-8")
        packages = [ROOT]
        if arguments.against:
            packages.append(checked_out(arguments.against, folder))
            header += [arguments.against, "seconds"]
        return print_table(header, rows(names, arguments.seeds, packages, folder))


if __name__ == "__main__":
    main()
