"""A user's own surface, and the examples against something independent."""

from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import torch

import torchstar
from examples.noma import Noma
from examples.surfaces import Coupled, Lossy, Resonant, TwoSurfaces
from tests.helpers import ROOT, link_arrays, small_street

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
GAINS = pytest.mark.filterwarnings("ignore:the surface's response gives out")


def one_link(elements, subcarriers=1, **keys):
    """One known channel between single antennas, and its d + gᵀ·Θ·q at unit noise and power."""
    rng = np.random.default_rng(elements)
    first, second = rng.standard_normal((2, subcarriers, elements, 2)) @ [1, 1j] / 2
    axes = {"bs_link_axes": "FN", "user_link_axes": "FN", "direct_link_axes": "F"}
    levels = {"side": "r", "noise_dbm": 30, "power_dbm": 30}
    direct = np.full(subcarriers, 1.5)
    links = torchstar.links_from_arrays(first, second, direct_link=direct, **axes, **levels, **keys)
    return links, first, second


def best_of(rate, bounds):
    """By SciPy's differential evolution."""
    return -scipy.optimize.differential_evolution(lambda x: -rate(x), bounds, seed=0, tol=1e-5).fun


def rate_of(channels):
    return np.log2(1 + np.abs(1.5 + channels) ** 2).mean()


class Ideal(torch.nn.Module):
    def __init__(self, elements, unit=1.0):
        super().__init__()
        self.raw, self.unit = torch.nn.Parameter(unit * torch.randn(2, elements) * (1 + 0j)), unit
        self.raw.data += 1j * unit * torch.randn(2, elements)

    def forward(self):
        return tuple(self.raw / self.raw.norm(dim=0))


@pytest.mark.parametrize("seed", range(3))
def test_an_amplitude_that_depends_on_the_phase_reaches_the_global_optimum(seed):
    """For each direction of the sum, every element's best phase is found on a grid."""
    links, first, second = one_link(16)
    phases = np.linspace(0, 2 * np.pi, 720)
    states = (0.2 + 0.8 * ((np.sin(phases - 1.35) + 1) / 2) ** 1.6) * np.exp(1j * phases)
    turned = np.exp(-1j * phases[::2, None, None]) * (first * second).T * states
    best = np.log2(1 + (1.5 * np.cos(phases[::2]) + turned.real.max(-1).sum(-1)).max() ** 2)
    solution = torchstar.solve(links, surface_model=Lossy, instantaneous=True, seed=seed)
    assert solution.rate == pytest.approx(best, abs=0.03)


def test_mutual_coupling_is_the_network_of_its_impedances():
    links, first, second = one_link(3)
    impedance = 50 * np.eye(3) + 30j * (1 - np.eye(3))

    def rate(phases):
        loaded = impedance + 50j * np.diag(1 / np.tan(phases / 2))
        return rate_of(first @ (np.eye(3) - 100 * np.linalg.inv(loaded)) @ second.T)

    model = partial(Coupled, impedance=impedance)
    solution = torchstar.solve(links, surface_model=model, instantaneous=True)
    assert solution.rate == pytest.approx(rate(solution.controls["phase"][0].numpy()))
    assert solution.rate == pytest.approx(best_of(rate, [(1e-3, 6.28)] * 3), abs=0.03)
    unaware = torchstar.solve(links, instantaneous=True).coefficients[0, 1].angle()
    scored = torchstar.evaluate(links, unaware, surface_model=model).rate
    assert scored == pytest.approx(rate(unaware.numpy()))
    assert scored < solution.rate - 0.05


@GAINS
def test_two_surfaces_give_the_sum_of_all_bounces():
    links, first, second = one_link(4)
    path = torch.tensor([[0.2, 0.1j], [-0.15, 0.1]], dtype=torch.complex128)

    def rate(phases):
        turn, wave, leaving = np.exp(1j * phases), second[0], 0
        for _ in range(30):
            leaving, wave = leaving + turn * wave, turn * wave
            wave = np.r_[path.numpy() @ wave[2:], path.numpy().T @ wave[:2]]
        return rate_of(first @ leaving)

    model = partial(TwoSurfaces, path=path)
    solution = torchstar.solve(links, surface_model=model, instantaneous=True)
    assert solution.rate == pytest.approx(rate(solution.controls["phase"][0].numpy()))
    assert solution.rate == pytest.approx(best_of(rate, [(0, 6.3)] * 4), abs=0.01)


@pytest.mark.parametrize("instantaneous", [True, False])
def test_a_resonant_element_is_designed_for_its_band(instantaneous, tmp_path):
    band = np.array([2.3, 2.4, 2.5])
    links, first, second = one_link(3, 3, frequencies_ghz=band)

    def rate(farads):
        omega = 2e9 * np.pi * band[:, None]
        series = 1j * omega * 0.7e-9 + 1 / (1j * omega * farads) + 1
        load = 1j * omega * 2.5e-9 * series / (1j * omega * 2.5e-9 + series)
        return rate_of((first * (load - 377) / (load + 377) * second).sum(-1))

    path = tmp_path / "result.mat"
    solution = torchstar.solve(links, surface_model=Resonant, instantaneous=instantaneous, out=path)
    farads = 1e-12 * (1.41 + 0.94 * solution.surface_model.bias.detach().sin().numpy())
    assert solution.rate == pytest.approx(rate(farads))
    assert solution.rate == pytest.approx(best_of(rate, [(0.47e-12, 2.35e-12)] * 3), abs=0.03)
    assert solution.surface_axes == "S" * instantaneous + "FN"
    stored = torchstar.load_result(path)
    assert torchstar.evaluate(links, stored, holdout=0).rate == pytest.approx(float(solution.rate))


@pytest.mark.parametrize("seed", range(2))
def test_a_varactor_is_never_worse_than_a_few_of_its_own_states(seed):
    """Its phase cannot wrap around, so an ascent alone leaves elements at the ends of the range."""
    links, model = one_link(32, carrier_ghz=3)[0], Resonant(4)
    model.bias.data = torch.tensor([-0.66, -0.56, -0.48, 0.84]).asin()
    states = [[0, each] for each in model(torch.tensor(3.0))[1].tolist()]
    few = torchstar.solve(links, states=states, instantaneous=True).rate
    assert torchstar.solve(links, surface_model=Resonant, instantaneous=True, seed=seed).rate > few


@pytest.mark.parametrize("unit", [1e-12, 1, 1e6])
def test_ideal_elements_as_a_model_do_as_well_as_ours_in_any_unit(unit):
    ours = torchstar.solve(small_street()).rate
    own = torchstar.solve(small_street(), surface_model=partial(Ideal, unit=unit))
    assert own.rate == pytest.approx(float(ours), abs=0.03)
    assert torchstar.evaluate(small_street(), own.coefficients).rate == pytest.approx(
        float(own.rate)
    )


def test_a_random_baseline_builds_new_modules():
    ours, own = (
        torchstar.solve(small_street(), method="random", samples=400, surface_model=each)
        for each in (None, Ideal)
    )
    assert own.rate == pytest.approx(float(ours.rate), abs=3 * float(ours.simulated_rate_error))
    with pytest.raises(torchstar.InputError, match="runs no code"):
        torchstar.evaluate(small_street(), own)


def test_an_own_method_chooses_the_controls():
    def climb(problem):
        controls = problem.random().requires_grad_()
        assert (controls.shape, controls.dtype) == ((1, 36), torch.float64)
        optimizer = torch.optim.Adam([controls], 0.2)
        for _ in range(40):
            optimizer.zero_grad()
            (-problem.objective(problem.project(controls), 8).sum()).backward()
            optimizer.step()
            yield controls

    methods = [climb, "random", "no_surface"]
    rows = torchstar.compare(small_street(), methods, surface_model=Lossy, samples=100)
    assert rows["climb"]["rate"] > rows["random"]["rate"] + 0.2 > rows["no_surface"]["rate"] + 0.2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "options"),
    [
        (small_street, {"instantaneous": True, "utility": Noma()}),
        (small_street, {"instantaneous": True, "utility": "sum_rate", "precoder": "rzf"}),
        (lambda: small_street(pilot_dbm=30), {"target_rate": 0.2}),
        (lambda: torchstar.load("half_circles"), {"drops": 2}),
    ],
)
def test_a_result_is_scored_the_same_with_and_without_the_code(tmp_path, source, options):
    options = options | {"surface_model": Lossy, "samples": 8, "max_iterations": 4}
    solution = torchstar.solve(source(), out=tmp_path / "result.mat", **options)
    stored = torchstar.load_result(tmp_path / "result.mat")
    own = {"utility": options["utility"]} if isinstance(options.get("utility"), Noma) else {}
    name = "value" if own else "rate"
    for model in (None, Lossy):
        again = torchstar.evaluate(source(), stored, samples=8, surface_model=model, **own)
        assert getattr(again, name) == pytest.approx(float(getattr(solution, name)), rel=1e-6)


def test_the_commands_take_a_file_and_controls_from_matlab(cli):
    model = f"--surface-model {ROOT}/examples/surfaces.py:Coupled"
    scene = "three_users --set surface.rows=1 --set surface.columns=6 --samples 8 --drops 1"
    made = cli(f"solve {scene} {model} --max-iterations 3 --out r.npz --plot r.png --json").json
    assert np.load("r.npz")["reflection"].shape == (1, 6, 6)
    scipy.io.savemat("mine.mat", {"control_phase": made["control_phase"]})
    found = cli(f"evaluate {scene} --surface mine.mat {model} --json").json
    assert found["rate"] == pytest.approx(made["rate"])


def test_positions_are_in_wavelengths_row_by_row():
    seen = []

    def make(elements, positions):
        seen.append(positions)
        return Ideal(elements)

    torchstar.solve(
        small_street(surface__spacing=[0.5, 0.25]), surface_model=make, max_iterations=0
    )
    expected = torch.tensor([[0, 0], [0.5, 0], [0, 0.25]], dtype=torch.float64)
    torch.testing.assert_close(seen[0][[0, 1, 4]] - seen[0][0], expected)


def giving(response):
    class Mine(torch.nn.Module):
        def __init__(self, elements):
            super().__init__()
            self.x = torch.nn.Parameter(torch.rand(elements))

        def forward(self):
            return response(torch.exp(1j * self.x), self.x)

    return Mine


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (giving(lambda phi, x: phi), "not two sides"),
        (giving(lambda phi, x: (None, None)), "None for both"),
        (giving(lambda phi, x: (phi, phi[:2])), r"the shape \(2,\)"),
        (giving(lambda phi, x: (None, phi.detach())), "without a gradient"),
        (giving(lambda phi, x: (None, phi * (x - 0.5).sqrt())), "NaN"),
        (
            giving(lambda phi, x: (phi * x.sqrt() / 9, phi * (1 - x).sqrt())),
            "bound them in forward",
        ),
        (giving(lambda phi, x: 1 / 0), "ZeroDivisionError"),
        (Resonant, "give the source carrier_ghz"),
        (Coupled, "give a scenario"),
    ],
)
@GAINS
def test_a_faulty_model_is_refused_with_its_line(model, words):
    with pytest.raises(torchstar.InputError, match=words) as caught:
        torchstar.solve(torchstar.links_from_arrays(**link_arrays()), surface_model=model)
    assert caught.match(r"\.py, line \d+")


def test_a_response_that_gives_out_energy_draws_a_warning():
    with pytest.warns(UserWarning, match="gives out up to 2 times"):
        torchstar.solve(small_street(), surface_model=giving(lambda phi, x: (phi, phi)), samples=2)


def test_a_model_that_vmap_cannot_run_gives_the_same_design():
    rates = [
        torchstar.solve(small_street(), surface_model=giving(each), max_iterations=6).rate
        for each in (
            lambda phi, x: (phi / 2, phi / 2),
            lambda phi, x: (phi / 2, phi / (2 if x[0] < 1e9 else 1)),
        )
    ]
    assert rates[0] == pytest.approx(float(rates[1]))


@pytest.mark.parametrize(
    "options",
    [{"protocol": "reflect"}, {"phase_bits": 1}, {"group_size": 2}, {"method": "pgam_network"}],
)
def test_parts_for_ideal_elements_are_refused(options):
    with pytest.raises(torchstar.InputError, match="does not work with"):
        torchstar.solve(small_street(), surface_model=Lossy, **options)
