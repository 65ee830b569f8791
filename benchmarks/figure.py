"""The wall time of the README's figure, from the command line: python -m benchmarks.figure."""

import csv
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.common import hardware, print_table

COMMAND = (
    "sweep street --vary elements=16,36,64,144,256 "
    "--vary method=instantaneous,es,ms,ts,conventional,random,no_surface --out n.csv --plot n.pdf"
)


def _timed(folder: str) -> float:
    command = [sys.executable, "-m", "torchstar", *COMMAND.split(), *sys.argv[1:]]
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    """Any arguments go to the command, as in `--ray local`."""
    print(f"{hardware()}\n\ntorchstar {' '.join([COMMAND, *sys.argv[1:]])}")
    with tempfile.TemporaryDirectory() as folder:
        whole, again = _timed(folder), _timed(folder)
        rows = list(csv.DictReader(Path(folder, "n.csv").read_text(encoding="utf-8").splitlines()))
    if failed := [row["error"] for row in rows if row["status"] == "failed"]:
        sys.exit(f"{len(failed)} points failed, the first with: {failed[0]}")
    spent: dict[str, float] = defaultdict(float)
    for row in rows:
        spent[f"`{row['method']}`, at all sizes"] += float(row["seconds"])
    times = {**spent, "the whole command": whole, "again, which only plots": again}
    print_table(["", "seconds"], ((name, f"{value:.1f}") for name, value in times.items()))


if __name__ == "__main__":
    main()
