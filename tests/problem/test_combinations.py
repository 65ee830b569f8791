"""Every source with every part: each pair gives the right rate, or is refused by name."""

import itertools
import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstar
from tests.helpers import (
    FIXTURES,
    assert_feasible,
    channels_by_hand,
    link_arrays,
    small,
    small_street,
    user_rates_by_hand,
)
from torchstar.draws.fading import fading_of
from torchstar.objectives import frozen
from torchstar.problem.channels import scoring_draws
from torchstar.problem.parts import OBJECTIVES, OPTIMIZERS, PRECODERS, PROTOCOLS, STARTS

ARRAYS = link_arrays(12, elements=4)
SOURCES = {
    "scenario": small("paper", 2, 2, base_station__antennas=8),
    "matrices": torchstar.load(FIXTURES / "saved_by_octave.mat"),
    "placed": small_street(rows=2, columns=2),
    "links": torchstar.links_from_arrays(**ARRAYS),
}
CHOICES = [{"objective": o, "protocol": p} for o, p in itertools.product(OBJECTIVES, PROTOCOLS)]
CHOICES += [{"objective": o, "optimizer": m} for o, m in itertools.product(OBJECTIVES, OPTIMIZERS)]
CHOICES += [{"utility": "sum_rate", "objective": name} for name in OBJECTIVES]
CHOICES += [{"precoder": name} for name in PRECODERS] + [{"start": name} for name in STARTS]


def user_rates_of(source, solution):
    """[S, K] on the test draws, from the SINR's definition and without the scorer."""
    surface, settings = solution.coefficients, solution.settings
    if source.snapshots:
        channels = torch.from_numpy(channels_by_hand(ARRAYS, surface)[-3:])
    else:
        channels = torch.cat(
            [each.scored(surface) for each in scoring_draws(fading_of(source, apart=True), 4, 0)]
        )
    slots = [(source.side >= 0, 1)]
    if settings["protocol"] == "ts":
        share = solution.time_share.item()
        slots = [(source.side == 0, share), (source.side == 1, 1 - share)]
    rates, levels = (
        np.zeros((len(channels), source.users)),
        (source.kappa_bs.item(), source.kappa_ue.item()),
    )
    distortion = (0, np.square(levels).sum()) if source.aggregate else np.square(levels)
    for users, share in slots:
        own = channels[..., users].to(torch.complex128)
        if not users.any() or not own.abs().sum(-2).all():  # Rounding may leave a side nothing.
            continue
        best = torchstar.optimal_precoder(
            own,
            source.power.item(),
            priority=source.priority[users],
            weight=source.weight[users],
            kappa_bs=levels[0],
            kappa_ue=levels[1],
            distortion="aggregate" if source.aggregate else "per_antenna",
            utility=settings["utility"],
            precoder=settings["precoder"].replace("mmse", "optimal"),
        )
        rates[:, users.numpy()] = share * user_rates_by_hand(
            own, best.precoders, best.powers, *distortion
        )
    return rates


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning", "ignore:this surface gives")
@pytest.mark.filterwarnings("ignore:sampled uses only")
@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("options", CHOICES, ids=lambda each: "-".join(each.values()))
@pytest.mark.usefixtures("short_searches")
def test_each_pair_works_or_is_refused_by_name(kind, options, monkeypatch):
    monkeypatch.setattr(frozen, "FROZEN_SAMPLES", 4)
    objective = options.get("objective", "")
    beyond = kind in ("placed", "links") or "utility" in options
    underived = objective.startswith(("gaussian", "cascaded")) and beyond
    if underived or (objective == "delivered" and options.get("optimizer", "pgam") != "pgam"):
        with pytest.raises(
            torchstar.InputError, match=f"{objective} does not work .*use .*sampled"
        ):
            torchstar.solve(SOURCES[kind], **options)
        return
    if options.get("protocol") == "ms" and objective != "delivered":
        options = options | {"optimizer": "lbfgs", "tolerance": 0.1}
    source = SOURCES[kind]
    solution = torchstar.solve(source, starts=1, max_iterations=2, samples=4, **options)
    assert_feasible(solution.coefficients, **options)
    assert solution.rate > 0 or options["protocol"] in ("ms_rounded", "reflect")
    rates, priority = user_rates_of(source, solution), source.priority.numpy()

    def least(user_rates):
        return np.log2(1 + ((2**user_rates - 1) / priority).min(-1))

    if (
        options.get("precoder") == "mmse"
    ):  # Its powers are fixed, so no draw beats the optimal ones.
        assert (least(solution.snapshot_rates.numpy()) <= least(rates) + 1e-6).all()
        return
    assert solution.snapshot_rates.numpy() == pytest.approx(rates, rel=1e-4, abs=1e-6)
    assert solution.user_rates.numpy() == pytest.approx(rates.mean(0), rel=1e-4, abs=1e-6)
    if options.get("protocol") == "ts":  # The priorities apply to the SINRs within a slot.
        share = solution.time_share.item()
        shares = np.where(source.side == 0, share, 1 - share)
        slots = np.log2(1 + (2 ** (rates / shares) - 1) / priority) * shares
        expected = slots.mean(0).min()
    else:
        expected = (rates @ priority if "utility" in options else least(rates)).mean()
    assert solution.simulated_rate.item() == pytest.approx(expected, rel=1e-4, abs=1e-6)
    settled = {name: solution.settings[name] for name in ("objective", "protocol")}
    if not OBJECTIVES[settled["objective"]].drawn:
        expected = torchstar.evaluate(
            source, solution.coefficients, samples=0, **settled
        ).rate.item()
    assert solution.rate.item() == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("source", "options", "objective"),
    [
        (small(), {}, "gaussian"),
        (small("paper"), {"optimizer": "ga", "protocol": "ts", "phase_bits": 2}, "gaussian"),
        (SOURCES["matrices"], {"certify": True}, "gaussian"),
        (torchstar.Statistics.stack([small()] * 2), {}, "gaussian"),
        (small(), {"utility": "sum_rate"}, "delivered"),
        (small(), {"precoder": "zf"}, "delivered"),
        (small(noise_dbm=-120), {}, "delivered"),
        (small(users__0__position=[42, 18, 1]), {}, "delivered"),
        (small(base_station__departure="uncorrelated"), {}, "delivered"),
        (SOURCES["links"], {}, "delivered"),
    ],
)
def test_what_release_0_1_accepted_resolves_as_it_did(source, options, objective):
    solution = torchstar.solve(source, max_iterations=0, **options)
    assert solution.settings["objective"] == objective
    assert solution.settings["precoder"] == options.get("precoder", "optimal")
    assert (solution.simulated_rate is None) == (objective == "gaussian")


def test_the_defaults_of_release_0_1_stand():
    settings = torchstar.solve(small()).settings
    assert [settings[key] for key in ("starts", "max_iterations", "tolerance")] == [5, 2000, 1e-8]


def test_what_was_not_derived_for_a_channel_names_what_to_use(cli):
    cli("solve street --certify").refused("certify", "line of sight")
    cli("figures street").refused("line of sight", "sweep")
    cli("solve paper --instantaneous --objective gaussian").refused("known channels", "delivered")
    cli("solve street --holdout 0.5").refused("holdout", "link set")
    for module in (torchstar.DeterministicEquivalent, torchstar.CascadedEquivalent):
        for kind in ("placed", "links"):
            with pytest.raises(torchstar.InputError, match="use DeliveredRate"):
                module(SOURCES[kind])
        with pytest.raises(torchstar.InputError, match="pilot"):
            module(small(pilot_dbm=20))


@settings(max_examples=40)
@given(
    sizes=st.tuples(st.integers(1, 3), st.integers(2, 4), st.integers(1, 8), st.integers(1, 4)),
    power=st.integers(-60, 120),
    distance=st.sampled_from([12, 200, 3000]),
    spread=st.sampled_from([0, 0.5, 5, 60]),
    kappa=st.sampled_from([0, 0.1]),
    design=st.sampled_from(
        [
            *({"objective": name} for name in OBJECTIVES),
            {"utility": "sum_rate"},
            {"precoder": "mrt"},
        ]
    ),
    protocol=st.sampled_from(["es", "ms", "ts", "conventional"]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_a_result_is_finite_and_feasible_or_says_why_not(
    sizes, power, distance, spread, kappa, design, protocol, dtype, monkeypatch
):
    monkeypatch.setattr(frozen, "FROZEN_SAMPLES", 4)
    rows, columns, antennas, count = sizes
    users = [
        {
            "side": "tr"[k % 2],
            "position": [50, 10 + (12 if k else distance)],
            "scattering": {"azimuth_deg": 30 * k - 50, "spread_deg": spread},
        }
        for k in range(count)
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        statistics = small(
            rows=rows, columns=columns, base_station__antennas=antennas, power_dbm=power,
            users=users, impairments={"kappa_bs": kappa, "kappa_ue": kappa},
            base_station__scattering__spread_deg=spread + 1,
        )  # fmt: skip
        solution = torchstar.solve(
            statistics.to(dtype), protocol=protocol, starts=1, max_iterations=4, tolerance=0.01,
            samples=4, **design,
        )  # fmt: skip
    assert_feasible(solution.coefficients, protocol)
    if solution.status == "failed":
        assert math.isnan(solution.rate)
        assert "could not be computed" in str(caught[-1].message)
    else:
        assert 0 < solution.rate < math.inf
        assert 0 < solution.simulated_rate < math.inf
        with warnings.catch_warnings(action="ignore"):  # It repeats those of the solve.
            rates = user_rates_of(statistics.to(dtype), solution)
        assert solution.snapshot_rates.numpy() == pytest.approx(rates, rel=1e-3, abs=1e-6)
