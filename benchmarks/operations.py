"""The work of a solve beside another commit's: its tensor operations, its reads back to the host
on the simulated GPU, and the time of the whole command."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchstar

ROOT = Path(__file__).parents[1]
SOLVES: dict[str, tuple[str, dict[str, Any]]] = {
    "street": ("street", {}),
    "street, sum rate": ("street", {"utility": "sum_rate"}),
    "100 known channels": ("street", {"instantaneous": True, "samples": 100}),
    "1,000 known channels": ("street", {"instantaneous": True, "samples": 1000}),
    "100 drops": ("half_circles", {"drops": 100}),
}
READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}
READS |= {"nonzero", "unique", "equal", "allclose", "linalg_cholesky", "linalg_eigh"}


class Operations(TorchDispatchMode):
    """Counts those that are no views."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not func.is_view
        return func(*args, **kwargs or {})


class Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        name = getattr(func, "__name__", "")
        if name in READS or name == "to":
            self.count += args[0].is_cuda and (name != "to" or result.is_cpu)
        return result


def measured(source: str, options: dict[str, Any]) -> list[float]:
    """The rate, the seconds, the operations and the reads."""
    with Operations() as operations:
        torchstar.solve(source, **options)
    began = time.perf_counter()
    rate, seconds = float(torchstar.solve(source, **options).rate), time.perf_counter() - began
    with import_module("tests.simulated_gpu").simulated_gpu(), Reads() as reads:
        torchstar.solve(source, device="cuda", **options)
    return [rate, seconds, operations.count, reads.count]


def python(package: Path, *arguments: str) -> tuple[float, str]:
    """The seconds and the output of a process with the torchstar in `package`."""
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (package, ROOT)))}
    command, began = [sys.executable, *arguments], time.perf_counter()
    done = subprocess.run(command, cwd=package, env=paths, check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - began, done.stdout.decode()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", default="75d5d8e")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.serve:
        torch.set_num_threads(1)
        print(json.dumps({name: measured(*each) for name, each in SOLVES.items()}))
        return
    from benchmarks.common import hardware, print_table  # It imports this commit's private names.
    from benchmarks.problems import checked_out

    print(hardware())
    with tempfile.TemporaryDirectory() as folder:
        other = checked_out(arguments.against, Path(folder))
        for name, package in (("this commit", ROOT), (arguments.against, other)):
            rows = json.loads(python(package, "-m", "benchmarks.operations", "--serve")[1])
            header = [name, "rate", "seconds", "operations", "reads"]
            print_table(header, ([each, *row] for each, row in rows.items()))
            commands = ("-c", "import torch"), ("-m", "torchstar", "solve", "street")
            times = np.median([[python(package, *x)[0] for x in commands] for _ in range(7)], 0)
            print(f"\nsolve street: {times[1]:.2f} s, {times[1] / times[0]:.2f} × import torch")


if __name__ == "__main__":
    main()
