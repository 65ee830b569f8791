import numpy as np
import pytest
import torch
from matplotlib.image import imread

import torchstar
from tests.helpers import link_arrays, random_surface, small, small_street
from torchstar.io.states import load_states
from torchstar.pictures.beams import beam_pattern
from torchstar.pictures.result import result_figure
from torchstar.pictures.surface import surface_figure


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
    assert np.allclose(panels[1].images[0].get_array(), surface[1].abs().view(3, 4))
    assert np.allclose(panels[3].images[0].get_array(), surface[0].angle().rad2deg().view(3, 4))
    assert [len(panels[place].lines) for place in (6, 7)] == [2, 2]


def colours_by_name(column):
    """What the legend of a figure's column says of each element of its last map."""
    (legend,), image = column.legends, column.axes[-1].images[0]
    names = {patch.get_facecolor(): patch.get_label() for patch in legend.get_patches()}
    cells = image.to_rgba(image.get_array()).reshape(-1, 4)
    return [names[tuple(cell) if cell[3] else (1, 1, 1, 1)] for cell in cells]


def test_every_colour_in_a_map_of_levels_or_states_is_in_its_legend():
    reflection = torch.tensor([1, -1, 0, complex(-1, -1e-17)] * 3, dtype=torch.complex128)
    surface = torch.stack([1 - reflection.abs(), reflection])
    levels = surface_figure(small_street(), surface).subfigs[1]
    assert colours_by_name(levels) == ["0°", "180°", "off", "180°"] * 3
    table = load_states(np.array([[0.6, 0.6j], [0.1, 0.9], [0.9j, 0.1]]))
    state = torch.tensor([2, 0, 0] * 4)
    states = surface_figure(small_street(), table.surface(state), (state, table)).subfigs[1]
    assert colours_by_name(states) == ["2", "0", "0"] * 4


def test_commands_and_python_write_it(cli, tmp_path):
    cli("solve paper --samples 0 --protocol ms --starts 1 --plot a.png --out a.npz")
    assert imread(tmp_path / "a.png").shape[:2] == (2100, 2148)
    cli("evaluate paper --surface a.npz --samples 20 --plot b.pdf")
    links = torchstar.links_from_arrays(**link_arrays(4))
    torchstar.solve(links, instantaneous=True, plot=tmp_path / "c.pdf")
    assert all((tmp_path / name).read_bytes().startswith(b"%PDF") for name in ("b.pdf", "c.pdf"))
    cli("solve paper --plot a.jpg").refused(".png or .pdf or .svg")
    with pytest.raises(torchstar.InputError, match="one scenario"):
        torchstar.solve(torchstar.Statistics.stack([small()] * 2), plot=tmp_path / "d.png")
