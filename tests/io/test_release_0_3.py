"""What release 0.3 stored opens whole. The numbers are those that it reported."""

import shutil

import pytest
import torch

import torchstar
from tests.helpers import FIXTURES

LINKS = FIXTURES / "links_0.3.mat"


def test_a_wideband_link_file_with_pilots_and_a_result_on_a_table():
    links, result = torchstar.load(LINKS), torchstar.load_result(FIXTURES / "result_0.3_pilots.mat")
    assert links.user_link.shape == (16, 2, 3, 6)
    assert (result.rate.item(), result.net_rate.item()) == pytest.approx((1.9518, 1.8347), abs=1e-4)
    assert result.powers.shape == result.dual_powers.shape == result.outage.shape == (3,)
    for side in (0, 1):
        assert torch.equal(
            result.states.coefficients[result.state[side], side], result.coefficients[side]
        )
    again = torchstar.evaluate(links, result)
    assert again.rate.item() == pytest.approx(1.9518, abs=3 * result.simulated_rate_error.item())


def test_an_own_utilitys_parameters():
    result = torchstar.load_result(FIXTURES / "result_0.3_own.npz")
    beam = result.parameters["beam"]
    channels = torchstar.draw_channels(LINKS, result.coefficients)[-4:]
    value = (beam.conj() @ channels).abs().square().sum(-1).mean() / beam.abs().square().sum()
    assert result.value.item() == pytest.approx(value.item()) == pytest.approx(74.87, abs=1e-3)
    assert result.rate is result.utility is None


def test_each_snapshots_least_power():
    result = torchstar.load_result(FIXTURES / "result_0.3_least_power.mat")
    assert result.precoders.shape == (16, 2, 4, 3)
    level = 10 * result.powers.sum(-1).mean().log10() + 30
    assert result.power_dbm.item() == pytest.approx(level.item()) == pytest.approx(25.211, abs=1e-3)


def test_a_controllers_file(cli):
    scored = cli("evaluate", LINKS, "--holdout 0.25 --json --surface", FIXTURES / "surface_0.3.csv")
    assert scored.json["rate"] == pytest.approx(2.3255, abs=3 * scored.json["simulated_rate_error"])


def test_a_journal_resumes(cli, tmp_path):
    shutil.copy(FIXTURES / "sweep_0.3.journal", tmp_path / "sweep.journal")
    assert cli("sweep --vary method=es,random --starts 1 --json", LINKS).json["resumed"] == 2
