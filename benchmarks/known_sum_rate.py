"""The default sum-rate design on known channels, against restricted designs and more starts."""

import itertools
import warnings
from typing import Any

import numpy as np

import torchstar
from benchmarks.common import print_table

ANTENNAS, ELEMENTS = 4, 24
SCENES, DRAWS = 4, 8  # for each number of users and SNR; of each scene
USERS, SNRS_DB = (2, 4, 6), (-10, 5, 20, 35, 50)
OTHERS: dict[str, dict[str, Any]] = {
    "zf": {"precoder": "zf"},
    "rzf": {"precoder": "rzf"},
    "ms": {"protocol": "ms"},
    "24 starts": {"starts": 24},
}


def scene(users: int, snr_db: float, seed: int) -> Any:
    """Rician links to users on both sides, whose gains lie within 5 dB of `snr_db`.

    That is the SNR of a user who is served alone, through random phases. Scenes of an odd `seed`
    have direct links that are 10 dB weaker.
    """
    rng = np.random.default_rng([1, seed, users, round(snr_db) + 100])

    def rayleigh(*shape: int) -> np.ndarray:
        return rng.normal(size=(DRAWS, *shape, 2)) @ [1, 1j] / np.sqrt(2)

    def waves(count: int, length: int) -> np.ndarray:
        return np.exp(1j * np.pi * rng.uniform(-1, 1, (count, 1)) * np.arange(length))

    def rician(los: np.ndarray) -> np.ndarray:
        factor = 10 ** rng.uniform(-0.5, 1)
        return (factor**0.5 * los + rayleigh(*los.shape)) / (1 + factor) ** 0.5

    amplitude = 10 ** (rng.uniform(-5, 5, (users, 1)) / 20) / ANTENNAS**0.5
    return torchstar.links_from_arrays(
        bs_link=rician(waves(1, ANTENNAS).T * waves(1, ELEMENTS)),
        user_link=amplitude * rician(waves(users, ELEMENTS)) / ELEMENTS**0.5,
        direct_link=amplitude * rayleigh(users, ANTENNAS) / 10**0.5 if seed % 2 else None,
        side="tr" + "".join(rng.choice(["t", "r"], users - 2)),
        bs_link_axes="SMN",
        user_link_axes="SKN",
        noise_dbm=0,
        power_dbm=snr_db,
    )


def _rate(links: Any, **options: Any) -> float:
    return torchstar.solve(links, instantaneous=True, utility="sum_rate", **options).rate.item()


def row(users: int, snr_db: float) -> list[Any]:
    """Means over the scenes. The shortfall is from each scene's best of the other designs."""
    scenes = [scene(users, snr_db, seed) for seed in range(SCENES)]
    default = np.array([_rate(links) for links in scenes])
    others = {
        name: np.array([_rate(links, **options) for links in scenes])
        for name, options in OTHERS.items()
        if name != "zf" or users <= ANTENNAS
    }
    short = (np.max(list(others.values()), 0) - default).clip(0)
    means = [others[name].mean() if name in others else "" for name in OTHERS]
    return [users, snr_db, default.mean(), *means, short.mean(), short.max()]


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchstar.ConvergenceWarning)
    rows = list(itertools.starmap(row, itertools.product(USERS, SNRS_DB)))
    print_table(["K", "SNR, dB", "default", *OTHERS, "mean shortfall", "worst"], rows)
    print(f"\nThe mean shortfall of all scenes is {np.mean([each[-2] for each in rows]):.3f}.")
