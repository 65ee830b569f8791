"""Soft actor-critic chooses a surface of 8 elements for each known channel of two fixed users.

It needs `pip install gymnasium stable-baselines3`. See its curve with `tensorboard --logdir runs`.

Usage: python agent.py [STEPS]
"""

import sys

import numpy as np
from stable_baselines3 import SAC

import torchstar

if __name__ == "__main__":
    places = {"users.0.position": [1.8, 52.4, 0], "users.1.position": [-2.4, 48.2, 0]}
    sizes = {"surface.rows": 2, "surface.columns": 4}
    source = torchstar.load("half_circles", overrides=sizes | places)
    env = torchstar.environment(source, utility="sum_rate")
    agent = SAC("MlpPolicy", env, learning_rate=1e-3, seed=0, tensorboard_log="runs")
    agent.learn(int(sys.argv[1]) if sys.argv[1:] else 10_000, log_interval=100)

    def sac(observation: np.ndarray) -> np.ndarray:
        return agent.predict(observation, deterministic=True)[0]

    methods = [env.as_method(sac), "pgam", "ga", "random"]
    rows = torchstar.compare(
        source, utility="sum_rate", instantaneous=True, samples=200, methods=methods
    )
    for name, row in rows.items():
        print(f"{name}: {row['rate']:.2f} ± {row['simulated_rate_error']:.2f} bit/s/Hz")
