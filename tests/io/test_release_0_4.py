"""What release 0.4 stored opens whole. The numbers are those that it reported."""

import shutil

import pytest
import torch

import torchstar
from tests.helpers import FIXTURES

LINKS, DROPS = FIXTURES / "links_0.4.mat", FIXTURES / "drops_0.4.yaml"


def test_an_active_surfaces_link_file_and_result():
    result = torchstar.load_result(FIXTURES / "result_0.4_active.mat")
    gain = result.coefficients.abs().square().sum(0).mean()
    assert result.gain_db.item() == pytest.approx(10 * gain.log10().item())
    assert result.binding_shares.tolist() == [0.25, 1.0]
    assert result.surface_power_dbm.item() == pytest.approx(-15, abs=0.01)
    again = torchstar.evaluate(LINKS, result)
    assert (result.rate.item(), again.rate.item()) == pytest.approx((4.9194, 4.9194), abs=1e-3)


def test_an_active_surfaces_controller_file(cli):
    scored = cli("evaluate", LINKS, "--holdout 0.25 --json --surface", FIXTURES / "surface_0.4.csv")
    assert scored.json["rate"] == pytest.approx(4.9194, abs=1e-3)


def test_a_result_on_drops_is_scored_on_the_same_drops():
    result = torchstar.load_result(FIXTURES / "result_0.4_drops.npz")
    assert result.drop_rates.tolist() == pytest.approx([5.8703, 5.6936, 5.8588], abs=1e-4)
    again = torchstar.evaluate(DROPS, result)
    assert torch.allclose(again.positions, result.positions)
    assert again.rate.item() == pytest.approx(5.8076, abs=3 * result.simulated_rate_error.item())


def test_a_result_on_known_channels_is_scored_on_the_same_channels():
    again = torchstar.evaluate(
        DROPS, result := torchstar.load_result(FIXTURES / "result_0.4_known.npz")
    )
    assert again.drop_rates.tolist() == pytest.approx(result.drop_rates.tolist(), abs=1e-3)


def test_a_result_with_constraints():
    result = torchstar.load_result(FIXTURES / "result_0.4_constraints.npz")
    assert result.value.item() == pytest.approx(5.1264, abs=1e-4)
    assert result.constraint_values.tolist() == pytest.approx([2.4653, 0.1314, 0], abs=1e-4)
    assert torch.equal(result.constraint_values, result.snapshot_constraints.amin(0))
    assert torch.allclose(result.terms - 1, result.snapshot_constraints.mean(0))
    assert (result.infeasible.item(), result.constraint_failures.tolist()) == (0, [0, 0, 0])
    assert result.parameters["share"].shape == (4,)


def test_a_network_for_pilots():
    source = torchstar.load(DROPS, overrides={"pilot_dbm": 30})
    checkpoint = FIXTURES / "checkpoint_v3_pilots.safetensors"
    result = torchstar.solve(source, instantaneous=True, checkpoint=checkpoint, samples=200)
    assert result.pilots.item() == 9
    assert result.rate.item() == pytest.approx(3.9317, abs=2 * result.simulated_rate_error.item())


def test_a_journal_on_drops_resumes(cli, tmp_path):
    shutil.copy(FIXTURES / "sweep_0.4.journal", tmp_path / "sweep.journal")
    assert cli("sweep --drops 3 --vary method=es,random --json", DROPS).json["resumed"] == 2
