"""Statistics estimated from users' samples of the two links."""

import warnings
from typing import Any

import numpy as np

from torchstar.errors import InputError, require_choice
from torchstar.limits import require_memory, require_sizes
from torchstar.scenario.schema import Impairments, PilotKeys
from torchstar.sources.arrays import device_of, numeric, warn_of_cut_gradients
from torchstar.sources.from_matrices import statistics_from_matrices
from torchstar.sources.statistics import Statistics

_STRONG_MEAN = 0.2  # of a link's power
_SAMPLES_PER_ELEMENT = 2
_REQUIRED = ("side", "noise_dbm", "power_dbm")
_SETTINGS = (*_REQUIRED, "priority", "weight", *Impairments.model_fields, *PilotKeys.model_fields)


def _warn_of_poor_fit(name: str, samples: np.ndarray) -> None:
    """`samples` [S, rows, N] of a link are about to be taken as zero-mean fading."""
    count, rows, elements = samples.shape
    power = np.mean(np.abs(samples) ** 2, (0, 2))
    steady = np.mean(np.abs(samples.mean(0)) ** 2, 1)[power > 0] / power[power > 0]
    if not len(steady):
        return
    if steady.max() > 1 - 1e-6:
        fault = "is constant, but is taken as fading"
    elif steady.max() > _STRONG_MEAN + 5 / count:
        fault = f"has {steady.max():.0%} of its power in its mean, but is taken as zero-mean fading"
    elif count * (rows if name == "bs_link" else 1) < _SAMPLES_PER_ELEMENT * elements:
        fault = f"has too few samples ({count}) for the correlations of {elements} elements"
    else:
        return
    warnings.warn(
        f"{name} {fault}; a link file, or links_from_arrays, designs on the samples themselves",
        stacklevel=3,
    )


def statistics_from_samples(bs_link: Any, user_link: Any, **settings: Any) -> Statistics:
    """Statistics estimated from samples of the two links, such as a ray tracer's.

    User k's channel is h_k = G·diag(φ)·q_k, and it receives h_kᴴx. Samples are linear complex
    amplitudes, path loss included. Both links must number the elements alike, and results keep
    that order. Second moments are used, so a line of sight counts as fading of its strength;
    `links_from_arrays` takes the same samples and fits nothing. The result is on the tensors'
    device, and gradients do not flow back to them.

    Args:
        bs_link: [samples, M, N], G: from each element to each antenna.
        user_link: [samples, K, N], q_k: from each user to each element. The counts of samples
            may differ.
        settings: `side`, `noise_dbm`, `power_dbm`, and the optional keys of
            `statistics_from_matrices`.
    """
    links = {"bs_link": bs_link, "user_link": user_link}
    device = device_of(links | settings)
    warn_of_cut_gradients(links, "links_from_arrays keeps the gradients of links")
    first, second = numeric("bs_link", bs_link), numeric("user_link", user_link)
    if first.ndim != 3 or second.ndim != 3 or first.shape[2] != second.shape[2]:
        raise InputError(
            f"bs_link and user_link have shapes {first.shape} and {second.shape}; "
            "give [samples, M, N] and [samples, K, N]"
        )
    (count, antennas, elements), users = first.shape, second.shape[1]
    require_sizes(elements, antennas, users)
    require_memory(80 * (users + 1) * elements**2, "the correlations", "use fewer elements")
    for name in settings:
        require_choice("keyword", name, _SETTINGS)
    missing = [name for name in _REQUIRED if name not in settings]
    if missing:
        raise InputError(f"{missing[0]}: this keyword is missing; add it")
    first, second = first.astype(np.complex128), second.astype(np.complex128)
    strength = np.mean(np.abs(first) ** 2)
    if strength == 0:
        raise InputError("bs_link is all zero, which means zero gain; give the link's samples")
    by_element, by_antenna = first.reshape(-1, elements), np.hstack(list(first))
    statistics = statistics_from_matrices(
        bs_correlation=by_antenna @ by_antenna.conj().T / (count * elements),
        incident_correlation=by_element.conj().T @ by_element / (count * antennas * strength),
        user_correlation=[each.T @ each.conj() / len(second) for each in second.swapaxes(0, 1)],
        path_gain=np.ones(users),
        **settings,
    )
    _warn_of_poor_fit("bs_link", first)
    _warn_of_poor_fit("user_link", second)
    return statistics.to(device)
