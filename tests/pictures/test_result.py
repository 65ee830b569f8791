import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchstar
from tests.helpers import link_arrays, random_surface, small, small_street
from torchstar.pictures.beams import beam_pattern
from torchstar.pictures.result import result_figure


def test_under_a_line_of_sight_the_pattern_is_a_far_users_gain():
    street = small_street(
        impairments={},
        users=[{"position": [-3e5, -4e5, 1e5], "rician_db": "inf", "path_gain_db": -64}],
    )
    surface, (azimuth, elevation) = random_surface(12), street.correlation.scattering[1, 1:3, None]
    pattern = beam_pattern(street, surface, azimuth, elevation)
    assert pattern[0, 0, 0].item() == pytest.approx(street.gains(surface).item(), rel=1e-4)


def test_the_figure_shows_the_scene_the_surface_and_each_users_rates():
    street, surface = small_street(), random_surface(12)
    rates = torch.arange(4) + torch.linspace(0, 1, 50)[:, None]
    scene, distribution, *panels = result_figure(street, surface, rates).axes
    assert [[-25, 40]] in [line.get_xydata().tolist() for line in scene.lines]
    assert [line.get_xdata()[[0, -1]].tolist() for line in distribution.lines] == [
        [k, k + 1] for k in range(4)
    ]
    assert distribution.get_legend().texts[1].get_text() == "user 2 (index 1)"
    assert np.allclose(panels[3].images[0].get_array(), surface[1].abs().view(3, 4))
    assert np.allclose(panels[1].images[0].get_array(), surface[0].angle().view(3, 4))
    assert [len(panels[place].lines) for place in (2, 5)] == [2, 2]


def test_commands_and_python_write_it(cli, tmp_path):
    cli("solve paper --samples 0 --protocol ms --starts 1 --plot a.png --out a.npz")
    assert imread(tmp_path / "a.png").shape[:2] == (2100, 2148)
    cli("evaluate paper --surface a.npz --samples 20 --plot b.pdf")
    links = torchstar.links_from_arrays(**link_arrays(4))
    torchstar.solve(links, instantaneous=True, plot=tmp_path / "c.pdf")
    assert all((tmp_path / name).read_bytes().startswith(b"%PDF") for name in ("b.pdf", "c.pdf"))
    cli("solve paper --plot a.jpg").refused(".png or .pdf")
    with pytest.raises(torchstar.InputError, match="one scenario"):
        torchstar.solve(torchstar.Statistics.stack([small()] * 2), plot=tmp_path / "d.png")
