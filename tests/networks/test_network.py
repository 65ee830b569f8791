from dataclasses import replace

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import torchstar
from tests.helpers import (
    FIXTURES,
    UNEQUAL,
    as_matrices,
    decibels,
    load,
    low_rank,
    random_batch,
    small,
)
from torchstar.learning.validation import best_known_sinr
from torchstar.networks.checkpoint import SHIPPED


def start(statistics, name="network", **options):
    return torchstar.solve(statistics, start=name, max_iterations=0, **options)


@pytest.mark.parametrize(
    ("sizes", "target"), [({}, 0.1), ({"rows": (32, 32), "columns": (32, 32)}, 0.3)]
)
def test_the_network_alone_meets_its_target_and_beats_its_peers(sizes, target):
    batches = [random_batch(2 if sizes else 6, seed, **sizes) for seed in range(3 if sizes else 8)]
    best = torch.cat([best_known_sinr(batch, 3) for batch in batches])
    network, spectral, random = (
        decibels(best / torch.cat([start(batch, name).sinr for batch in batches])).mean()
        for name in ("network", "spectral", "random")
    )
    assert network < target
    assert 2 * network < spectral < 1 < random


@low_rank
def test_the_spectral_start_does_not_overshoot_under_narrow_scattering():
    batches = [random_batch(8, seed, spread_deg=(0, 3)) for seed in range(6)]
    gaps = [decibels(best_known_sinr(b, 2, 100) / start(b, "spectral").sinr) for b in batches]
    assert torch.cat(gaps).mean() < 1


@pytest.mark.parametrize("name", ["network", "spectral"])
def test_starts_are_feasible_and_ignore_the_users_order(name):
    statistics, order = load("storefront").replace(**UNEQUAL), torch.tensor([4, 2, 0, 5, 1, 3])
    moved = {
        key: getattr(statistics, key)[order] for key in ("path_gain", "side", "priority", "weight")
    }
    shuffled = replace(statistics, correlation=statistics.correlation.pick_users(order), **moved)
    surface = start(statistics, name).coefficients
    torch.testing.assert_close(surface.abs().square().sum(0), torch.ones(120).double())
    torch.testing.assert_close(start(shuffled, name).coefficients, surface)


def test_it_serves_dense_matrices_in_any_element_order():
    arrays, order = as_matrices(load("storefront")), (torch.arange(120) * 49) % 120
    arrays["incident_correlation"] = arrays["incident_correlation"][order][:, order]
    arrays["user_correlation"] = [each[order][:, order] for each in arrays["user_correlation"]]
    assert (
        decibels(229.72517242876157 / start(torchstar.statistics_from_matrices(**arrays)).sinr)
        < 0.15
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"priority": [1, 1, 1, 30, 1, 1]},
        {"weight": [1, 1, 1, 30, 1, 1]},
        {"phase_concentration": 0.5},
    ],
    ids=["priority", "weight", "phase noise"],
)
def test_it_heeds_priorities_weights_and_phase_noise(changes):
    plain = load("storefront", impairments={})
    changed = plain.replace(**changes)
    assert start(changed).sinr > 1.01 * torchstar.evaluate(changed, start(plain).coefficients).sinr


def test_the_networks_start_is_the_default_and_the_first():
    statistics = load("paper")
    assert torchstar.solve(statistics, starts=3).history[0] == pytest.approx(
        start(statistics).sinr.item()
    )


def test_the_shipped_weights_are_small_and_versioned():
    assert SHIPPED.stat().st_size < 2e6
    with safe_open(SHIPPED, "pt") as file:
        assert file.metadata()["format_version"] == "1"


def test_a_checkpoint_of_format_1_still_gives_its_surface():
    sinr = start(small(), checkpoint=FIXTURES / "checkpoint_v1.safetensors").sinr
    assert sinr.item() == pytest.approx(2.398120733124207, rel=1e-6)


@pytest.mark.parametrize("fault", ["missing", "truncated", "flipped", "pickled", "newer"])
def test_a_bad_checkpoint_is_a_clear_error(fault, tmp_path):
    path, data = tmp_path / "weights.safetensors", SHIPPED.read_bytes()
    if fault == "truncated":
        path.write_bytes(data[:-100])
    elif fault == "flipped":
        path.write_bytes(data[:-1] + bytes([data[-1] ^ 1]))
    elif fault == "pickled":
        torch.save(load_file(SHIPPED), path)
    elif fault == "newer":
        save_file(load_file(SHIPPED), path, {"format_version": "2"})
    message = {"missing": "no such", "newer": "upgrade"}.get(fault, "damaged")
    with pytest.raises(torchstar.InputError, match=f"weights.safetensors: .*{message}"):
        start(small(), checkpoint=path)
