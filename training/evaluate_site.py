"""The model card's table for a site: `python -m training.evaluate_site [CHECKPOINT]`.

Users come from a random stream that neither training nor validation uses.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import torch

import torchstar
from benchmarks.common import hardware, print_table
from torchstar.networks.checkpoint import checkpoint_path, read_checkpoint
from torchstar.networks.site import Site
from torchstar.problem.parts import STARTS
from torchstar.sources.from_scenario import Scene
from torchstar.tensors import generator

SETS, SHORTFALL, HELD_OUT = 200, 0.05, 2
STEPS = (0, 4, 8, 16, 24, 32, 48, 64, 96, 128, 192)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", nargs="?", default="street")
    checkpoint = parser.parse_args().checkpoint
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    site = Site(read_checkpoint(checkpoint_path(checkpoint)).about)
    assert site.ranges is not None, "its recipe has no users; use torchstar compare"
    scene, rng = Scene(site.scenario), generator(0, "scenarios", HELD_OUT)
    counts = range(site.ranges.count[0], site.ranges.count[1] + 1)
    populations = [site.ranges.population(scene.layout, count) for count in counts]
    drops = [each.drops(int(rng.integers(2**63)), 0, SETS // len(counts)) for each in populations]
    batches = [scene.statistics(each) for each in drops]
    scheme = {name: site.recipe[name] for name in ("utility", "precoder")}

    def run(**options: Any) -> tuple[float, float]:
        """The mean rate on 200 shared draws a set, and the seconds to design for all sets."""
        solutions = [torchstar.solve(each, samples=200, **scheme, **options) for each in batches]
        rates = torch.cat([each.rate for each in solutions])
        return rates.mean().item(), sum(each.seconds for each in solutions)

    whole, whole_seconds = run()
    passes = [run(checkpoint=checkpoint, max_iterations=0) for _ in range(3)]
    one_pass, pass_seconds = passes[0][0], float(np.median([time for _, time in passes]))
    print(hardware())
    print(f"whole solve: {whole:.3f} bit/s/Hz in {whole_seconds:.1f} s")
    print(f"one pass: {one_pass:.3f} ({one_pass / whole:.1%}) in {pass_seconds:.3f} s")

    def row(name: str, options: dict[str, Any]) -> list[object]:
        ladder = []
        for steps in STEPS:
            ladder.append((steps, *run(starts=1, max_iterations=steps, **options)))
            if ladder[-1][1] >= max(whole - SHORTFALL, one_pass):
                break
        matched = next((f"{time:.3f}" for _, rate, time in ladder if rate >= one_pass), "never")
        near = next((steps for steps, rate, _ in ladder if rate >= whole - SHORTFALL), "more")
        return [name, ladder[0][1], matched, near]

    starts = {"the site's network": {"checkpoint": checkpoint}} | {
        each: {"start": each} for each in STARTS
    }
    header = ["start", "its rate", "seconds to the one pass's rate", "steps to a shortfall of 0.05"]
    print_table(header, (row(*each) for each in starts.items()))


if __name__ == "__main__":
    main()
