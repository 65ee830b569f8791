"""What release 0.5 stored opens whole. The numbers are those that it reported."""

import shutil

import pytest

import torchstar
from examples.surfaces import Resonant
from tests.helpers import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # These sources are tiny.
LINKS, SCENE = FIXTURES / "links_0.5.mat", FIXTURES / "scene_0.5.yaml"


def test_connected_elements_for_several_antennas_and_a_node_that_is_not_served():
    result = torchstar.load_result(FIXTURES / "result_0.5_groups.mat")
    assert (result.surface_axes, result.coefficients.shape) == ("SNL", (3, 2, 4, 2))
    assert result.owner.tolist() == [0, 0, 1, 2]
    assert torchstar.evaluate(SCENE, result).rate.item() == pytest.approx(6.4957, abs=1e-3)


@pytest.mark.parametrize("model", [None, Resonant])
def test_an_own_surface_over_a_band(model):
    result = torchstar.load_result(FIXTURES / "result_0.5_own_surface.npz")
    assert (result.surface_axes, result.controls["bias"].shape) == ("SFN", (3, 4))
    again = torchstar.evaluate(LINKS, result, surface_model=model)
    assert again.rate.item() == pytest.approx(7.5792, abs=1e-3)


def test_a_table_over_a_band():
    result = torchstar.load_result(FIXTURES / "result_0.5_band.mat")
    assert result.states.band_ghz == (2.3, 2.5)
    assert torchstar.evaluate(LINKS, result).rate.item() == pytest.approx(6.6633, abs=1e-3)


def test_a_journal_with_curves_resumes(cli, tmp_path):
    shutil.copy(FIXTURES / "sweep_0.5.journal", tmp_path / "sweep.journal")
    curves = "--curve Groups:group_size=2 --curve RIS:protocol=reflect"
    assert (
        cli("sweep --vary power_dbm=20,30 --samples 10 --json", curves, SCENE).json["resumed"] == 4
    )
