"""A table's states on each subcarrier of a band."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from torchstar.errors import InputError, warn

Series = tuple[np.ndarray, np.ndarray]
"""One state's frequencies [Q] in GHz, and its coefficients [Q, 2] there."""

_SAME = 1e-6  # of a frequency; single precision stays within it


def series_of(
    values: np.ndarray, ghz: np.ndarray, labels: Sequence[str] | None, rows: Sequence[int]
) -> list[Series]:
    """Of the states in these `rows` of `values` [all rows, 2].

    A state has the same label at each frequency, or without labels the same place among its rows.
    """
    frequencies, seen = ghz.round(9).tolist(), Counter[tuple[float, str]]()
    if not (labels and any(labels)) and len(set(Counter(frequencies).values())) > 1:
        raise InputError("its frequencies have different numbers of rows; add a column label")
    keys, members = [], defaultdict(list)
    for row, pair in enumerate(zip(frequencies, labels or [""] * len(ghz), strict=True)):
        seen[pair] += 1
        keys.append((pair[1], seen[pair]))
        members[keys[-1]].append(row)
    return [(ghz[members[keys[row]]], values[members[keys[row]]]) for row in rows]


def over_band(name: str, states: Sequence[Series], band: Sequence[float]) -> np.ndarray:
    """The coefficients [F, states, 2] at the frequencies `band`, in GHz.

    Between a state's frequencies its amplitude and its phase are interpolated linearly.
    """
    wanted, result = np.array(band), np.zeros((len(band), len(states), 2), complex)
    between = outside = np.zeros(len(band), bool)
    for state, (ghz, values) in enumerate(states):
        ghz, values = np.sort(ghz), values[np.argsort(ghz)]
        apart = np.abs(ghz - wanted[:, None]).min(-1) > _SAME * wanted
        beyond = apart & ((wanted < ghz[0]) | (wanted > ghz[-1]))
        between, outside = between | (apart & ~beyond), outside | beyond
        for side, each in enumerate(values.T):
            phases = np.interp(wanted, ghz, np.unwrap(np.angle(each)))
            result[:, state, side] = np.interp(wanted, ghz, np.abs(each)) * np.exp(1j * phases)
    if between.any():
        warn(f"{name}: {between.sum()} subcarriers are interpolated between its frequencies")
    if outside.any():
        warn(
            f"{name}: {outside.sum()} subcarriers lie outside a state's frequencies, and take its "
            f"nearest; give all states from {wanted.min():g} to {wanted.max():g} GHz"
        )
    return result
