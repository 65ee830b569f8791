"""A published sum-rate set-up as a link file, solved with a surface for each known channel.

The set-up is that of T. Jiang, H. V. Cheng and W. Yu, "Learning to Reflect and to Beamform for
Intelligent Reflecting Surface with Implicit Channel Estimation", IEEE JSAC, 2021. They have
2.791 bit/s/Hz for random phases, and 5.446 for block coordinate descent.

Usage: python known_channels.py [DRAWS]
"""

import sys
from typing import Any

import numpy as np

import torchstar

STATION, KAPPA, USERS = np.array([100.0, -100, 0]), 10, 3
# Positions in half wavelengths: 10×10 elements in the y-z plane, and 8 antennas along x.
ELEMENTS = np.array([[0, y, z] for z in range(10) for y in range(10)])
ANTENNAS = np.array([[x, 0, 0] for x in range(8)])


def link_file(draws: int, seed: int = 0) -> dict[str, Any]:
    """The variables of the file. The surface is at the origin, and only reflects."""
    rng = np.random.default_rng(seed)

    def length(path: np.ndarray) -> np.ndarray:
        return np.linalg.norm(path, axis=-1, keepdims=True)

    def plane_wave(array: np.ndarray, path: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * (path / length(path)) @ array.T)

    def fading(*shape: int) -> np.ndarray:
        return rng.normal(size=(draws, *shape, 2)) @ [1, 1j] / np.sqrt(2)

    def hop(los: np.ndarray, path: np.ndarray) -> np.ndarray:
        mixed = (KAPPA**0.5 * los + fading(*los.shape[-2:])) / (1 + KAPPA) ** 0.5
        return 10 ** (-(30 + 22 * np.log10(length(path))) / 20) * mixed

    users = rng.uniform([5, -35, -20], [35, 35, -20], (draws, USERS, 3))
    first = np.outer(plane_wave(ANTENNAS, -STATION), plane_wave(ELEMENTS, STATION))
    direct_db = 32.6 + 36.7 * np.log10(length(users - STATION))
    return {
        "bs_link": hop(first, STATION),
        "user_link": hop(plane_wave(ELEMENTS, users), users),
        "direct_link": 10 ** (-direct_db / 20) * fading(USERS, len(ANTENNAS)),
        "side": "r" * USERS,
        "noise_dbm": -85,
        "power_dbm": 20,
    }


if __name__ == "__main__":
    np.savez("known_channels.npz", **link_file(int(sys.argv[1]) if sys.argv[1:] else 1000))
    # With users on one side only, time switching is a plain reflecting surface.
    options: dict[str, Any] = {"instantaneous": True, "utility": "sum_rate", "protocol": "ts"}
    unoptimised: dict[str, Any] = {"start": "random", "max_iterations": 0}
    for name, more in (("random phases", unoptimised), ("optimised", {})):
        solution = torchstar.solve("known_channels.npz", **options, **more)
        print(f"{name}: {solution.rate:.3f} ± {solution.simulated_rate_error:.3f} bit/s/Hz")
