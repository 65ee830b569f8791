"""Sources from users' tensors: their gradients, their device, and snapshots without a path."""

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import link_arrays, random_surface, small_arrays
from torchstar.sources.arrays import device_of

LINKS = ("bs_link", "user_link", "direct_link")


def tracked(values):
    return torch.tensor(values, requires_grad=True)


def test_links_keep_their_gradients():
    arrays, surface = link_arrays(3), random_surface(6)
    # Snapshots that are equal, and axes that must be moved, still get their own gradients.
    first = np.broadcast_to(arrays["bs_link"][:1], (3, 4, 6)).T
    given = [tracked(each * 1e3) for each in (first, arrays["user_link"], arrays["direct_link"])]

    def channels(*links):
        scaled = {name: link / 1e3 for name, link in zip(LINKS, links, strict=True)}
        source = torchstar.links_from_arrays(**arrays | scaled, bs_link_axes="NMS")
        return torchstar.draw_channels(source, surface)

    assert torch.autograd.gradcheck(channels, given, fast_mode=True)
    assert all(each.any() for each in torch.autograd.grad(channels(*given).abs().sum(), given))


def test_a_gradient_that_is_cut_is_warned_of():
    links, matrices = link_arrays(), small_arrays()
    fading = {name: links[name] - links[name].mean(0) for name in LINKS[:2]}
    samples = fading | {key: links[key] for key in ("side", "noise_dbm", "power_dbm")}
    for make, arguments, name, value in (
        (torchstar.links_from_arrays, links, "kappa_ue", tracked(0.1)),
        (torchstar.links_from_arrays, links, "user_link", [*map(tracked, links["user_link"])]),
        (torchstar.statistics_from_matrices, matrices, "path_gain", tracked(matrices["path_gain"])),
        (torchstar.statistics_from_samples, samples, "bs_link", tracked(samples["bs_link"])),
    ):
        with pytest.warns(UserWarning, match=f"no gradient flows back to {name};"):
            make(**arguments | {name: value})
        with torch.no_grad():
            make(**arguments | {name: value})


def test_one_tensor_off_the_cpu_decides_the_device():
    there = torch.zeros(2, device="meta")
    assert device_of({"a": torch.zeros(2), "b": [there], "c": 1}) == there.device
    assert device_of({"a": torch.zeros(2), "b": np.zeros(2)}).type == "cpu"


@pytest.mark.parametrize(
    ("part", "message", "served"),
    [
        (slice(30, None), "10 of the 10 held-out snapshots, so", False),
        (slice(27, 32), "2 of the 10 held-out snapshots and in 3 of the 30 snapshots for", True),
    ],
)
def test_snapshots_without_a_path_are_counted(part, message, served):
    arrays = link_arrays()
    arrays["user_link"][part, 1] = arrays["direct_link"][part, 1] = 0
    arrays["user_link"][:, 2] = 0  # Its direct link is left.
    links = torchstar.links_from_arrays(**arrays)
    with pytest.warns(
        UserWarning, match=rf"user 2 \(index 1\) are all zero in {message}"
    ) as caught:
        result = torchstar.evaluate(links, random_surface(6), holdout=0.25)
    assert len(caught) == 1  # The surface is not blamed.
    assert (result.rate > 0) == served
