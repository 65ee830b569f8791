"""Exact answers for two users on opposite sides, with one antenna and no direct links."""

from typing import Any

import numpy as np

import torchstar


def rayleigh_links(count: int, elements: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """G [S, 1, N] and the users' links [S, 2, N], of unit variance."""
    links = np.random.default_rng(seed).normal(size=(count, 3, elements, 2)) @ [1, 1j] / 2**0.5
    return links[:, :1], links[:, 1:]


def link_set(first: np.ndarray, second: np.ndarray, power_dbm: float = 30) -> torchstar.LinkSet:
    """The noise is 1 W."""
    axes: dict[str, Any] = {"bs_link_axes": "SMN", "user_link_axes": "SKN"}
    return torchstar.links_from_arrays(
        first, second, side="tr", noise_dbm=30, power_dbm=power_dbm, **axes
    )


def best_gains(first: np.ndarray, second: np.ndarray, points: int = 20_000) -> np.ndarray:
    """The pairs of power gains [S, points, 2] that no surface improves on for both users.

    Each side's phases are aligned, and the amplitudes maximise a weighted sum of the two channels.
    """
    angles = np.linspace(0, np.pi / 2, points + 2)[1:-1]
    paths = np.abs(first * second)[:, None]
    split = np.stack([np.cos(angles), np.sin(angles)], -1)[..., None] * paths
    return (paths * split / np.linalg.norm(split, axis=-2, keepdims=True)).sum(-1) ** 2


def noma_sum_rate(snrs: np.ndarray, least_rate: float) -> np.ndarray:
    """The best [S] over `snrs` [S, points, 2], when user 0 cancels. It is NaN if infeasible.

    The sum rate is monotonic in the share, so one of the users gets exactly the least rate.
    """
    own, worse, sinr = snrs[..., 0], snrs.min(-1), 2**least_rate - 1
    shares = np.stack([sinr / own, (worse - sinr) / (worse * (1 + sinr))])
    feasible, shares = shares[0] <= shares[1], shares.clip(0, 1)
    rates = np.log2((1 + shares * own) * (1 + worse) / (1 + shares * worse)).max(0)
    return np.where(feasible.any(-1), np.where(feasible, rates, 0).max(-1), np.nan)
