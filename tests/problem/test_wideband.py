import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import band_arrays, channels_by_hand, random_surface


def rates_by_hand(whole, surface, **scheme):
    """[S, F], with a precoder for each subcarrier."""
    return torchstar.optimal_precoder(channels_by_hand(whole, surface), 1.0, **scheme).rate


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"utility": "sum_rate", "precoder": "rzf", "protocol": "ms"},
        {"precoder": "zf", "phase_bits": 2},
        {"objective": "sampled"},
    ],
    ids=str,
)
def test_the_rate_is_the_mean_over_the_band_of_the_held_out_snapshots(options):
    arrays, whole = band_arrays(20, 3, ("FMN", "SFKN", "SKM"))
    solution = torchstar.solve(torchstar.links_from_arrays(**arrays), starts=1, **options)
    scheme = {key: options[key] for key in ("utility", "precoder") if key in options}
    each = rates_by_hand(whole, solution.coefficients, **scheme)[15:].mean(1)
    assert solution.rate.item() == pytest.approx(each.mean().item())
    assert solution.simulated_rate_error.item() == pytest.approx(each.std().item() / 5**0.5)


@pytest.mark.parametrize("protocol", ["es", "ts"])
def test_one_snapshot_is_one_known_band(protocol):
    arrays, whole = band_arrays(1, 8, users=1)
    solution = torchstar.solve(torchstar.links_from_arrays(**arrays), protocol=protocol, starts=1)
    expected = rates_by_hand(whole, solution.coefficients).mean()
    assert solution.rate.item() == pytest.approx(expected.item())
    assert solution.simulated_rate_error is None
    assert expected > max(rates_by_hand(whole, each).mean() for each in random_surface(30, 6))


def test_instantaneous_has_a_surface_for_each_snapshot_and_beams_for_each_subcarrier(cli):
    arrays, whole = band_arrays(2, 5)
    np.savez("band.npz", **arrays)
    record = cli("solve band.npz --instantaneous --starts 1 --out result.mat --json").json
    result = torchstar.load_result("result.mat")
    assert (record["subcarriers"], result.coefficients.shape) == (5, (2, 2, 6))
    channels = torch.from_numpy(channels_by_hand(whole, result.coefficients[:, None]))
    received = (channels.mH @ result.precoders).abs().square() * result.powers.unsqueeze(-2)
    signal = received.diagonal(dim1=-2, dim2=-1)
    rates = torch.log2(1 + signal / (1 + received.sum(-1) - signal))
    assert record["rate"] == pytest.approx(rates.amin(-1).mean().item())


def test_evaluate_gives_a_stored_designs_rate_again(cli):
    np.savez("band.npz", **band_arrays(20, 3)[0])
    solved = cli("solve band.npz --starts 1 --out result.npz --json").json
    again = cli("evaluate band.npz --surface result.npz --json").json
    assert again["rate"] == pytest.approx(solved["rate"])
