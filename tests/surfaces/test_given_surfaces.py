"""What `evaluate` makes of controls, modules and responses, and what it must not guess."""

from functools import partial

import numpy as np
import pytest
import scipy.io
import torch

import torchstar
from examples.surfaces import Coupled, Lossy, Resonant
from tests.helpers import link_arrays, small_street
from tests.surfaces.test_own_surface import giving, one_link, rate_of

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
BRIEF = {"max_iterations": 1, "starts": 1}


def test_a_module_is_scored_at_its_own_controls_or_at_given_ones():
    links, first, second = one_link(4)
    solution = torchstar.solve(links, surface_model=Lossy, **BRIEF)
    module, other = solution.surface_model, Lossy(4)
    for given in (solution, solution.controls):
        assert torchstar.evaluate(links, given, surface_model=other).rate == solution.rate
    assert torchstar.evaluate(links, module).rate == solution.rate
    expected = rate_of((first * other()[1].detach().numpy() * second).sum())
    assert torchstar.evaluate(links, other).rate == pytest.approx(expected, rel=1e-5)


def test_given_controls_are_scored_on_a_model_without_a_gradient():
    links, first, second = one_link(4)
    phases = np.array([0.2, 1.4, 2.7, 5.1])
    rounded = giving(lambda phi, x: (None, torch.exp(1j * x.round())))
    rate = torchstar.evaluate(links, phases, surface_model=rounded).rate
    assert rate == pytest.approx(rate_of((first * np.exp(1j * phases.round()) * second).sum()))


@pytest.mark.parametrize("phase", [np.ones((4, 2)), np.ones(8), 1j * np.ones((2, 4))])
def test_controls_of_another_shape_or_kind_are_refused(phase):
    with pytest.raises(torchstar.InputError, match="needs the control phase|complex numbers"):
        torchstar.evaluate(
            one_link(4)[0], {"phase": phase, "split": np.ones(4)}, surface_model=Lossy
        )


def test_one_results_controls_are_not_cut_into_several_surfaces():
    two = torchstar.draw(small_street(), 2)
    solution = torchstar.solve(small_street(), surface_model=Lossy, samples=2, **BRIEF)
    with pytest.raises(torchstar.InputError, match="needs the control phase"):
        torchstar.evaluate(two, solution, surface_model=partial(Coupled, impedance=torch.eye(12)))


def test_a_file_has_the_controls_under_their_own_names(cli, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import torch\n"
        "class Mine(torch.nn.Module):\n"
        "    def __init__(self, n):\n"
        "        super().__init__()\n"
        "        self.X, self.inner = torch.nn.Parameter(torch.rand(n)), torch.nn.LayerNorm(n)\n"
        "    def forward(self):\n"
        "        return None, torch.exp(1j * self.inner(self.X))\n"
    )
    scene = "three_users --set surface.rows=1 --set surface.columns=6 --samples 4 --drops 1"
    scene += " --surface-model mine.py:Mine --json"
    rate = cli(f"solve {scene} --max-iterations 1 --out r.mat").json["rate"]
    controls = {k: v for k, v in scipy.io.loadmat("r.mat").items() if k.startswith("control_")}
    assert set(controls) == {"control_X", "control_inner_weight", "control_inner_bias"}
    scipy.io.savemat("mine.mat", controls)
    for name in ("r.mat", "mine.mat"):
        assert cli(f"evaluate {scene} --surface {name}").json["rate"] == pytest.approx(rate)


def test_a_response_for_other_frequencies_draws_a_warning():
    links, moved = (one_link(4, 2, frequencies_ghz=[ghz, 2.5])[0] for ghz in (2.4, 2.3))
    solution = torchstar.solve(links, surface_model=Resonant, **BRIEF)
    with pytest.warns(UserWarning, match="that at 2.4 to 2.5 GHz"):
        torchstar.evaluate(moved, solution)


def test_as_many_subcarriers_as_elements_are_not_taken_for_a_matrix(cli):
    links, first, second = one_link(3, 3)
    reflection = np.exp(1j * np.arange(9).reshape(3, 3))
    both = np.stack([0 * reflection, reflection])
    with pytest.raises(torchstar.InputError, match="fits the axes NL and FN"):
        torchstar.evaluate(links, both)
    rate = torchstar.evaluate(links, both, group_size=1).rate
    assert rate == pytest.approx(rate_of((first * reflection * second).sum(-1)))
    axes = {"bs_link_axes": "FN", "user_link_axes": "FN"}
    np.savez("l.npz", bs_link=first, user_link=second, side="r", noise_dbm=0, power_dbm=0, **axes)
    np.savez("s.npz", transmission=0, reflection=reflection)
    cli("evaluate l.npz --surface s.npz").refused("name its axes")


def test_a_column_for_each_snapshot_is_not_taken_for_groups(cli):
    np.savez("l.npz", **link_arrays(snapshots=2, elements=8))
    np.savez("s.npz", transmission=np.full((8, 2), 0.1), reflection=np.full((8, 2), 0.1))
    cli("evaluate l.npz --surface s.npz").refused("a matrix, or 2 diagonals")
    assert cli("evaluate l.npz --surface s.npz --group-size 2 --json").json["rate"] > 0


def test_a_matrix_on_each_subcarrier_is_scored():
    links, first, second = one_link(4, 3)
    reflection = np.random.default_rng(0).uniform(-0.2, 0.2, (3, 4, 4))
    rate = torchstar.evaluate(links, np.stack([0 * reflection, reflection])).rate
    assert rate == pytest.approx(rate_of(np.einsum("fi,fij,fj->f", first, reflection, second)))


def test_a_surface_that_transmits_is_not_scored_as_an_ordinary_ris():
    with pytest.raises(torchstar.InputError, match="nothing passes through"):
        torchstar.evaluate(small_street(), np.full((2, 12), 0.7), protocol="reflect")


def test_randomness_beside_the_seeded_controls_is_reported():
    class Faulty(Lossy):
        def __init__(self, elements):
            super().__init__(elements)
            self.gain = torch.rand(elements)

        def forward(self):
            return None, self.gain * super().forward()[1]

    def unseeded(elements):
        module = Lossy(elements)
        module.split.data[:] = torch.tensor(np.random.default_rng().random(elements))
        return module

    solve = partial(torchstar.solve, one_link(4)[0], **BRIEF)
    with pytest.warns(UserWarning, match="random values beside its controls"):
        solve(surface_model=Faulty)
    with pytest.warns(UserWarning, match="do not follow the seed"):
        solve(surface_model=unseeded)
    with pytest.raises(torchstar.InputError, match="another response at each call"):
        solve(surface_model=giving(lambda phi, x: (None, phi * torch.rand(4))))
