"""Random placed scenes, for benchmarks and tests."""

import math
from typing import Any

import numpy as np

from torchstar.scenario.schema import Scenario
from torchstar.sources.from_scenario import statistics_from_scenario
from torchstar.sources.statistics import Statistics


def scene_keys(seed: int, edges: tuple[int, int] = (6, 16)) -> dict[str, Any]:
    """8 to 32 antennas and 2 to 6 users. A quarter of the links to the surface are Rayleigh, and
    half of the users have a direct link."""
    rng = np.random.default_rng([seed, 10])

    def node(near: float, far: float, side: int, height: float, gain_db: float) -> dict[str, Any]:
        distance, angle = rng.uniform(near, far), math.radians(rng.uniform(-60, 60))
        return {
            "position": [side * distance * math.cos(angle), distance * math.sin(angle), height],
            "path_gain_db": gain_db + rng.uniform(-5, 5),
            "rician_db": None if rng.random() < 0.25 else rng.uniform(-3, 12),
            "scattering": {"spread_deg": rng.uniform(5, 30)},
        }

    def departure() -> dict[str, Any]:
        return {"departure": {"spread_deg": rng.uniform(5, 25)}}

    users = [node(5, 25, rng.choice([-1, 1]), 1.5, -64) for _ in range(rng.integers(2, 7))]
    for user in users:
        if rng.random() < 0.5:
            user["direct"] = {"path_gain_db": rng.uniform(-130, -115), **departure()}
    rows, columns = rng.integers(edges[0], edges[1] + 1, 2).tolist()
    array = {"antennas": int(rng.choice([8, 16, 32])), "spacing": 0.5}
    placed = {"position": [0, 0, 4], "facing_deg": 0}
    impaired = {"kappa_bs": 0.03, "kappa_ue": 0.03, "phase_concentration": 10}
    return {
        "carrier_ghz": 3.5,
        "noise_dbm": -95,
        "power_dbm": rng.uniform(25, 40),
        "surface": {"rows": rows, "columns": columns, "spacing": 0.5} | placed,
        "base_station": node(30, 60, 1, 12, -74) | array | departure(),
        "impairments": impaired if rng.random() < 0.5 else {},
        "users": users,
    }


def scene(seed: int, edges: tuple[int, int] = (6, 16)) -> Statistics:
    return statistics_from_scenario(Scenario.parse(scene_keys(seed, edges)))
