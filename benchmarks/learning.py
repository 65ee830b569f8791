"""The example network with beams, an environment's step, and a training step's batch.

Times are CPU times on one thread. `environment` needs `pip install stable-baselines3`.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import torch

import torchstar
from benchmarks.common import hardware, print_table
from examples.beam_network import MinimumRate, Unrolled, fixed_angles
from torchstar.learning.recipe import Recipe
from torchstar.learning.tasks import training_batch

CHANNELS = 2000


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def beams() -> None:
    torch.manual_seed(0)
    goal: dict[str, Any] = {"utility": MinimumRate(), "instantaneous": True}
    source, first = torchstar.load(fixed_angles), Unrolled()
    trained, seconds = timed(
        lambda: torchstar.train(source, network=first, steps=2000, learning_rate=0.03, **goal)
    )

    def row(name: str, method: Any) -> list[object]:
        result: Any = torchstar.solve(
            source, method=method, utility="sum_rate", instantaneous=True, samples=CHANNELS
        )
        kept = (result.snapshot_rates.amin(-1) >= MinimumRate().least).double().mean()
        figures = result.rate, result.simulated_rate_error, kept, 1e3 * result.seconds / CHANNELS
        return [name, *map(float, figures)]

    methods = {"untrained": first, "trained": trained, "solve": None}
    header = ["method", "sum rate", "error", "share that keeps 3 bit/s/Hz", "wall ms for a channel"]
    print_table(header, (row(*each) for each in methods.items()))
    print(f"\nThe training took {seconds:.0f} s.")


def environment() -> None:
    from stable_baselines3 import SAC

    env, steps, updates = torchstar.environment("half_circles"), 2048, 200
    actions = [env.action_space.sample() for _ in range(steps)]
    step = timed(lambda: [(env.reset(), env.step(each)) for each in actions])[1] / steps
    agent = SAC("MlpPolicy", env, seed=0).learn(120)
    update = timed(lambda: agent.train(updates, agent.batch_size))[1] / updates
    header = ["a reset and a step, ms", "an update of SAC, ms", "ratio"]
    print_table(header, [[1e3 * step, 1e3 * update, step / update]])


def batch() -> None:
    steps = 200
    seconds = timed(lambda: [training_batch(Recipe(), step, 0).users for step in range(steps)])[1]
    print_table(["a batch of the default recipe, ms"], [[1e3 * seconds / steps]])


def main() -> None:
    parts = {each.__name__: each for each in (beams, environment, batch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    torch.set_num_threads(1)
    print(hardware())
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
