import math

import pytest
import torch

import torchstar
from tests.helpers import (
    assert_feasible,
    link_arrays,
    load,
    low_rank,
    random_surface,
    small,
    small_street,
    street_probe,
)

RAYS = [
    {
        "side": side,
        "position": [55, 15],
        "path_loss_exponent": 2.5,
        "scattering": {"azimuth_deg": angle, "spread_deg": 0},
    }
    for side, angle in zip("trtr", (-50, -17, 17, 50), strict=True)
]


def test_street_gets_the_best_known_rate_on_draws_that_it_never_saw():
    solution = torchstar.solve("street", samples=4000)
    assert (solution.settings["objective"], solution.status) == ("delivered", "converged")
    assert 3.12 < solution.rate < 3.145 + 0.04
    assert solution.rate.item() == pytest.approx(solution.simulated_rate.item())
    assert solution.user_rates.tolist() == pytest.approx([solution.rate.item()] * 4)
    assert solution.history.shape == (solution.iterations + 1,)
    assert (solution.history.diff() >= 0).all()
    assert solution.history[-1].item() == pytest.approx(solution.sinr.item())
    start = torchstar.solve("street", max_iterations=0).rate.item()
    assert math.log2(1 + solution.history[0]) == pytest.approx(start, abs=0.25)


def test_single_rays_are_kept_apart_where_the_gaussian_design_delivers_one_bit():
    statistics = small(
        "paper", 4, 4, power_dbm=40, surface__spacing=0.5, users=RAYS, base_station__antennas=8,
        base_station__scattering={"azimuth_deg": -20, "spread_deg": 30},
    )  # fmt: skip
    assert torchstar.solve(statistics, objective="delivered", starts=2).rate > 14


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_a_link_set_tries_more_starts_unless_told_otherwise():
    links = torchstar.links_from_arrays(**link_arrays())
    ways = [{}, {"starts": 2}, {"max_iterations": 0}, {"objective": "sampled"}]
    counts = [
        torchstar.solve(links, **{"max_iterations": 2} | way).settings["starts"] for way in ways
    ]
    assert counts == [32, 2, 1, 1]


def test_a_seed_repeats_it():
    first, again, other = (
        torchstar.solve(small_street(), starts=1, seed=seed, samples=50) for seed in (1, 1, 2)
    )
    assert torch.equal(first.coefficients, again.coefficients)
    assert first.rate == again.rate != other.rate


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_it_keeps_a_start_that_a_short_run_cannot_beat():
    statistics = load("paper", surface__rows=12, surface__columns=12)
    start = torchstar.solve(statistics, max_iterations=0).coefficients
    solution = torchstar.solve(
        statistics, objective="delivered", start=start, starts=2, max_iterations=20, samples=2
    )
    torch.testing.assert_close(solution.coefficients, start)


@pytest.mark.parametrize("source", [load("street"), small("paper", 6, 6)], ids=["street", "paper"])
def test_more_freedom_never_delivers_less(source):
    es, ms, conventional = (
        torchstar.solve(source, objective="delivered", protocol=name, starts=2)
        for name in ("es", "ms", "conventional")
    )
    error = es.simulated_rate_error
    assert es.rate + error > ms.rate > conventional.rate - error


@pytest.mark.parametrize(
    "options",
    [
        {"coupled": True},
        {"phase_bits": 1},
        {"coupled": True, "phase_bits": 2},
        {"protocol": "ms", "phase_bits": 2},
        {"protocol": "ts", "phase_bits": 2},
        {"protocol": "conventional", "phase_bits": 3},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_constraints_hold_and_beat_rounding(options):
    street = small_street(rows=5, columns=5).replace(priority=[1, 2, 1, 1], weight=[1, 1, 2, 1])
    common = {"starts": 1, "samples": 300}
    solution = torchstar.solve(street, **common, **options, max_iterations=100)
    assert_feasible(solution.coefficients, **options)
    start = torchstar.solve(street, **common, **options, max_iterations=0)
    assert solution.rate > start.rate + 0.1


@low_rank
@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_a_batch_mixes_channels_and_limits():
    rayleigh = small("paper", base_station__antennas=6)
    parts = [small_street(), rayleigh, small_street(power_dbm=30, users__0__position=[4, 9, 1])]
    batch = torchstar.Statistics.stack(parts).to(torch.float32)
    together = torchstar.solve(batch, starts=3, samples=400)
    assert (together.coefficients.dtype, together.user_rates.shape) == (torch.complex64, (3, 4))
    for rate, part in zip(together.rate, parts, strict=True):
        alone = torchstar.solve(part, objective="delivered", starts=3, samples=400)
        assert abs(rate - alone.rate) < 0.05 + 4 * alone.simulated_rate_error
    limited = torchstar.solve(batch, max_iterations=torch.tensor([7, 0, 3]), samples=2)
    assert limited.iterations.tolist() == [7, 0, 3]


def test_an_interrupted_run_returns_its_best_surface():
    solution = torchstar.solve(
        small_street(), samples=200, callback=lambda stage, done, total: done > 150
    )
    assert solution.status == "interrupted"
    assert solution.rate > torchstar.solve(small_street(), samples=200, max_iterations=0).rate


def test_each_design_wins_on_its_own_score():
    schemes = [{}, {"utility": "sum_rate"}, {"precoder": "mrt"}]
    street = small_street(rows=5, columns=6, base_station__antennas=8)
    surfaces = [
        torchstar.solve(street, starts=1, samples=2, **each).coefficients for each in schemes
    ]
    for own, scheme in enumerate(schemes):
        rates = [torchstar.evaluate(street, each, samples=300, **scheme).rate for each in surfaces]
        assert torch.stack(rates).argmax() == own


def test_time_switching_gives_the_sum_rate_to_the_better_side():
    surface = torch.exp(1j * random_surface(12).angle())
    street, options = small_street(), {"utility": "sum_rate", "protocol": "ts", "samples": 200}
    result = torchstar.evaluate(street, surface, **options)
    assert result.time_share.item() in (0, 1)
    assert (result.user_rates > 0).tolist() == (street.side != result.time_share).tolist()
    assert result.rate.item() == pytest.approx(result.user_rates.sum().item())


def test_the_module_draws_afresh_repeats_by_seed_and_trains():
    rate, surface = torchstar.DeliveredRate("street", 500), street_probe()
    first, second = rate(surface), rate(surface)
    assert first == torchstar.DeliveredRate("street", 500)(surface) != second
    assert first.item() == pytest.approx(1.678, abs=0.06)
    assert rate.to(torch.float32)(surface.expand(3, 2, -1)).shape == (3,)
    power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    torchstar.DeliveredRate(load("street").replace(power=power), 8)(surface).backward()
    assert power.grad > 0
