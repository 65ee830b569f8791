from dataclasses import replace
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchstar
from tests.helpers import UNEQUAL, problem_of, random_batch, random_surface, small

EQUIVALENTS = {
    "gaussian": torchstar.DeterministicEquivalent,
    "cascaded": torchstar.CascadedEquivalent,
    "corrected": partial(torchstar.CascadedEquivalent, corrected=True),
}
ALL = EQUIVALENTS | {"sampled": partial(torchstar.SampledObjective, samples=4)}
every_objective = pytest.mark.parametrize("make", ALL.values(), ids=ALL)
every_equivalent = pytest.mark.parametrize("make", EQUIVALENTS.values(), ids=EQUIVALENTS)
seeds = st.integers(0, 10_000)


def scenarios(seed, **ranges):
    sizes = {"rows": (1, 4), "columns": (1, 4), "users": (1, 6), "antennas": (1, 24)}
    return random_batch(
        3, seed, plain=False, unequal_share=0.5, impaired_share=0.5, **sizes | ranges
    )


@every_objective
@pytest.mark.parametrize("changes", [{}, UNEQUAL], ids=["equal", "unequal"])
def test_gradcheck(make, changes):
    statistics = small(rows=2, columns=3, power_dbm=30).replace(**changes)
    names = ["power", "path_gain", "kappa_bs", "kappa_ue"]
    names += ["phase_concentration"] * (make is not ALL["sampled"])
    inputs = [random_surface(6), *(getattr(statistics, name).clone() for name in names)]

    def sinr(surface, *values):
        return make(statistics.replace(**dict(zip(names, values, strict=True))))(surface)

    assert torch.autograd.gradcheck(
        sinr, [each.requires_grad_() for each in inputs], atol=1e-6, rtol=1e-4
    )


@every_objective
def test_starts_and_scenarios_batch(make):
    parts = [small(), small(power_dbm=30, users__0__side="r").replace(**UNEQUAL)]
    surfaces = random_surface(3, 2, 12)
    together = make(torchstar.Statistics.stack(parts))(surfaces)
    alone = torch.stack([make(part)(surfaces[:, b]) for b, part in enumerate(parts)], 1)
    torch.testing.assert_close(together, alone)


@every_objective
def test_casting_the_module_keeps_imaginary_parts(make):
    objective, surface = make(small()), random_surface(12)
    double = objective(surface)
    single = objective.to(torch.float32)(surface.to(torch.complex64))
    assert single.dtype == torch.float32
    assert single.item() == pytest.approx(double.item(), rel=1e-4)


@every_objective
def test_a_side_without_energy_gives_zero_and_no_nan(make):
    surface = torch.tensor([[1.0 + 0j], [0]], dtype=torch.complex128).repeat(1, 12).requires_grad_()
    sinr = make(small())(surface)
    sinr.backward()
    assert sinr == 0
    assert surface.grad.isfinite().all()


@pytest.mark.parametrize("name", ["gaussian", "cascaded", "cascaded_corrected", "sampled"])
def test_optimisers_see_a_side_without_energy_as_zero(name):
    surface = torch.tensor([[[1.0 + 0j], [0]]], dtype=torch.complex128).repeat(1, 1, 12)
    objective = problem_of(small(), objective=name).objective_function
    assert objective.sinr(objective.ascent(surface)[0]) == 0


@every_objective
def test_one_module_serves_many_backward_passes(make):
    power = torch.tensor(0.01, dtype=torch.float64, requires_grad=True)
    objective = make(small().replace(power=power))
    first, second = (torch.autograd.grad(objective(random_surface(12)), power)[0] for _ in range(2))
    assert first == second > 0


@pytest.mark.parametrize(
    ("surface", "message"),
    [
        (torch.ones(12, 2), "shape"),
        (torch.ones(2, 3, 2, 12), "batch last"),
        (torch.full((2, 12), torch.nan), "NaN"),
    ],
)
def test_bad_coefficients_are_refused(surface, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.DeterministicEquivalent(torchstar.Statistics.stack([small()] * 2))(surface)


@every_equivalent
@given(seed=seeds, turn=st.floats(-3, 3))
def test_users_order_and_a_common_phase_do_not_matter(make, seed, turn):
    statistics = scenarios(seed)
    surface = random_surface(statistics.elements, seed=seed)
    order = torch.arange(statistics.users).roll(1)
    moved = {
        name: getattr(statistics, name)[:, order]
        for name in ("path_gain", "side", "priority", "weight")
    }
    shuffled = replace(statistics, correlation=statistics.correlation.pick_users(order), **moved)
    turned = surface * torch.exp(1j * torch.tensor([[turn], [-2 * turn]], dtype=torch.float64))
    torch.testing.assert_close(make(shuffled)(turned), make(statistics)(surface), rtol=1e-6, atol=0)


@every_equivalent
@given(seed=seeds)
def test_power_helps_and_distortion_hurts(make, seed):
    statistics = scenarios(seed, snr_db=(-40, 50))
    surface = random_surface(statistics.elements, seed=seed)
    sinr = make(statistics)(surface)
    assert (make(statistics.replace(power=2))(surface) > sinr * (1 - 1e-9)).all()
    for name in ("kappa_bs", "kappa_ue"):
        worse = statistics.replace(**{name: getattr(statistics, name) + 0.1})
        assert (make(worse)(surface) < sinr).all()
