"""Connected elements, against closed forms, explicit matrices and orderings."""

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch

import torchstar
from examples.noma import Noma
from tests.helpers import link_arrays, problem_of, small_street

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
KINDS = [("es", False), ("es", True), ("reflect", False), ("reflect", True)]


def whole(rows):
    """The block diagonal [N, N] of one side's `rows` [N, L]."""
    return scipy.linalg.block_diag(*np.split(np.asarray(rows), len(rows) // rows.shape[1]))


def assert_lossless(surface, protocol, reciprocal):
    transmission, reflection = map(whole, surface.detach())
    gram = transmission @ transmission.conj().T + reflection @ reflection.conj().T
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-7)
    assert transmission.any() == (protocol == "es")
    assert np.allclose(reflection, reflection.T, atol=1e-7) == reciprocal


def links(snapshots=3, side="trr", **sizes):
    arrays = link_arrays(snapshots, **sizes)
    return torchstar.links_from_arrays(**arrays | {"side": side})


@pytest.mark.parametrize(("protocol", "reciprocal"), KINDS)
@pytest.mark.parametrize("size", [2, 8])
def test_one_antenna_at_each_end_reaches_the_closed_form(protocol, reciprocal, size):
    first, second = np.random.default_rng(size).standard_normal((2, 3, 1, 8, 2)) @ [1, 1j]
    direct = np.full((3, 1, 1), 1 - 2j)
    source = torchstar.links_from_arrays(
        first, second, direct_link=direct, side="r", noise_dbm=30, power_dbm=30, bs_link_axes="SMN"
    )
    options = {"protocol": protocol, "reciprocal": reciprocal, "group_size": size}
    solution = torchstar.solve(source, instantaneous=True, **options)
    norms = [np.linalg.norm(each.reshape(3, -1, size), axis=-1) for each in (first, second)]
    best = np.log2(1 + (abs(1 - 2j) + (norms[0] * norms[1]).sum(-1)) ** 2)
    np.testing.assert_allclose(solution.snapshot_rates[:, 0], best, atol=1e-3)


@pytest.mark.parametrize(("protocol", "reciprocal"), KINDS)
def test_the_rate_is_that_of_the_explicit_matrices(protocol, reciprocal):
    source = links()
    options = {"protocol": protocol, "reciprocal": reciprocal, "group_size": 3}
    solution = torchstar.solve(source, instantaneous=True, max_iterations=5, **options)
    assert (solution.surface_axes, solution.coefficients.shape) == ("SNL", (3, 2, 6, 3))
    for index, surface in enumerate(solution.coefficients):
        assert_lossless(surface, protocol, reciprocal)
        first, users, direct = (
            each[index].numpy() for each in (source.bs_link, source.user_link, source.direct_link)
        )
        pairs = zip(source.side, users, direct, strict=True)
        channels = np.stack([d + first @ whole(surface[side]) @ q for side, q, d in pairs], -1)
        channels = torch.tensor(channels / source.noise_watts**0.5)
        expected = torchstar.optimal_precoder(channels, float(source.power)).rate
        assert solution.snapshot_rates[index].min() == pytest.approx(float(expected), abs=1e-6)


@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (1, {"instantaneous": True, "utility": "sum_rate"})], ids=str
)
def test_a_freer_surface_is_never_worse(seed, options):
    def rate(**surface):
        samples = 6 if options else 400
        return torchstar.solve(
            small_street(), seed=seed, samples=samples, **options, **surface
        ).rate

    rates = [rate(), rate(group_size=2), rate(group_size=4, reciprocal=True), rate(group_size=4)]
    assert rates[0] < rates[1] < rates[3] < rate(group_size="all")
    assert rates[0] < rates[2] < rates[3] + 0.01  # With two users a side, symmetry costs little.


def test_groups_of_one_are_the_diagonal_surface():
    options = {"samples": 20, "max_iterations": 10}
    single = torchstar.solve(small_street(), group_size=1, reciprocal=True, **options)
    assert torch.equal(single.coefficients, torchstar.solve(small_street(), **options).coefficients)


@pytest.mark.parametrize(("protocol", "reciprocal"), KINDS)
def test_the_projection_has_a_gradient_on_the_set_and_off_it(protocol, reciprocal):
    problem = problem_of(links(elements=4), protocol=protocol, reciprocal=reciprocal, group_size=2)
    surface = problem.random()
    torch.testing.assert_close(problem.project(surface), surface)
    for values in (surface, surface + torch.randn_like(surface)):
        assert_lossless(problem.project(values)[0], protocol, reciprocal)
        assert torch.autograd.gradcheck(problem.project, values.requires_grad_(), atol=1e-4)
    for singular in (torch.ones_like(surface), torch.zeros_like(surface)):
        assert torchstar.solve(
            links(elements=4),
            protocol=protocol,
            reciprocal=reciprocal,
            group_size=2,
            instantaneous=True,
            method=lambda problem: problem.project(singular),  # noqa: B023
        ).rate.isfinite()


def test_a_random_unitary_surface_has_the_mean_gain_of_random_phases():
    """E|g·Θ·q|² = ‖g‖²·‖q‖²/N for a uniformly random unitary Θ."""
    first, second = np.random.default_rng(0).standard_normal((2, 1, 8, 2)) @ [1, 1j]
    source = torchstar.links_from_arrays(first, second, side="r", noise_dbm=30, power_dbm=30)
    solution = torchstar.solve(source, method="random", group_size=8, samples=2000)
    expected = (np.linalg.norm(first) * np.linalg.norm(second)) ** 2 / 8
    assert (2**solution.snapshot_rates - 1).mean() == pytest.approx(expected, rel=0.07)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("source", "options"),
    [
        (small_street, {}),
        (small_street, {"method": "random", "reciprocal": True}),
        (small_street, {"instantaneous": True, "utility": Noma()}),
        (lambda: small_street(pilot_dbm=30), {"target_rate": 0.5}),
        (lambda: torchstar.load("half_circles"), {"drops": 2}),
    ],
)
def test_a_stored_result_is_scored_the_same(tmp_path, source, options):
    path = tmp_path / "result.mat"
    options = options | {"group_size": 4, "samples": 8, "max_iterations": 4}
    solution = torchstar.solve(source(), out=path, **options)
    stored = torchstar.load_result(path)
    assert torch.equal(stored.coefficients, solution.coefficients)
    own = {"utility": options["utility"]} if "utility" in options else {}
    again = torchstar.evaluate(source(), stored, samples=8, **own)
    name = "value" if own else "rate"
    assert getattr(again, name) == pytest.approx(float(getattr(solution, name)), rel=1e-6)


def test_a_site_s_network_is_refused_by_the_table_of_parts():
    with pytest.raises(torchstar.InputError, match="site does not work with group_size"):
        torchstar.solve("street", group_size=4, checkpoint="street")


@pytest.mark.filterwarnings("ignore:(only 5|no snapshot)")
def test_a_matrix_from_matlab_is_scored_in_any_layout(cli, tmp_path):
    np.savez("links.npz", **link_arrays(5))
    made = cli("solve links.npz --group-size 3 --holdout 0 --out r.mat --plot r.png --json").json
    sides = {k: v for k, v in scipy.io.loadmat("r.mat").items() if k[:4] in ("tran", "refl")}
    assert scipy.io.loadmat("r.mat")["format_version"] == 2
    square = {name: whole(rows) for name, rows in sides.items()}
    each = {name: np.stack([matrix] * 5, -1) for name, matrix in square.items()}
    for arrays in (sides, square, each | {"surface_axes": "NLS"}):
        scipy.io.savemat("mine.mat", arrays)
        found = cli("evaluate links.npz --surface mine.mat --json").json
        assert found["rate"] == pytest.approx(made["rate"])
    scipy.io.savemat("mine.mat", each)
    cli("evaluate links.npz --surface mine.mat").refused("surface_axes", "NLS")
    cli("evaluate links.npz --surface r.mat --reciprocal").refused("not symmetric")
    cli("solve links.npz --group-size 3 --out r.csv").refused("use .mat")
    with pytest.warns(UserWarning, match="gives out up to 4 times"):
        torchstar.evaluate(
            "links.npz", 2 * np.stack([square["transmission"], square["reflection"]])
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"group_size": 5}, "5 does not divide the 12 elements; use 4 or 6"),
        ({"group_size": 13}, "use 12$"),
        ({"group_size": "some"}, "give a whole number, or all"),
        ({"group_size": 2, "protocol": "ms"}, "use protocol es or reflect"),
        ({"group_size": 2, "phase_bits": 2}, "diagonal surface"),
        ({"group_size": 2, "method": lambda problem: 2 * problem.random()}, "infeasible surface"),
    ],
)
def test_what_cannot_be_connected_is_refused(options, words):
    with pytest.raises(torchstar.InputError, match=words):
        torchstar.solve(small_street(), **options)
