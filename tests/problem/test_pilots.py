"""Rates on estimated channels, and the precoder `mmse`."""

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import (
    assert_feasible,
    band_arrays,
    channels_by_hand,
    link_arrays,
    load,
    random_surface,
    small,
    small_street,
    user_rates_by_hand,
)

QUICK = {"starts": 1, "max_iterations": 12, "samples": 50}
unconverged = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")


def simulated(past, channels, pilot, symbols, at_bs, at_ue, beams_of, rng):
    """The users' mean rates, from pilots that are sent symbol by symbol."""
    count, antennas, users = channels.shape

    def normal(*shape):
        return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]

    book = np.fft.fft(np.eye(symbols))[:users]
    sent = pilot**0.5 * (book + at_ue * normal(count, users, symbols))
    spill = at_bs * (pilot * np.sum(np.abs(channels) ** 2, -1, keepdims=True)) ** 0.5
    received = channels @ sent + spill * normal(count, antennas, symbols)
    despread = (
        (received + normal(count, antennas, symbols)) @ book.conj().T / (symbols * pilot**0.5)
    )
    whole = np.einsum("smk,snk->mn", past, past.conj()) / len(past)
    blur = at_ue**2 * whole + at_bs**2 * np.diag(whole.diagonal()) + np.eye(antennas) / pilot
    estimates, errors = np.empty_like(channels), []
    for k in range(users):
        mean, covariance = past[..., k].mean(0), np.cov(past[..., k].T)
        gain = covariance @ np.linalg.inv(covariance + blur / symbols)
        estimates[..., k] = mean + (despread[..., k] - mean) @ gain.T
        errors.append(covariance - gain @ covariance)
    beams, powers = beams_of(estimates, np.array(errors))
    beams = beams / np.linalg.norm(beams, axis=-2, keepdims=True)
    rates = user_rates_by_hand(channels, beams, powers, at_bs**2, at_ue**2).mean(0)
    missed = np.sum(np.abs(estimates - channels) ** 2, (0, 1)) / np.sum(
        np.abs(channels) ** 2, (0, 1)
    )
    return rates, 10 * np.log10(missed)


@pytest.mark.parametrize("precoder", ["mmse", "rzf"])
def test_the_rate_is_that_of_a_numpy_simulation(precoder):
    hardware = {"kappa_bs": 0.2, "kappa_ue": 0.15}
    source = small_street(pilot_dbm=30, pilot_symbols=6, coherence_symbols=60, impairments=hardware)
    surface = random_surface(12)
    result = torchstar.evaluate(source, surface, precoder=precoder, samples=6000)
    links = torchstar.draw(source, 12_000, seed=5)
    arrays = {k: getattr(links, k).numpy() for k in ("bs_link", "user_link", "direct_link", "side")}
    past, channels = np.split(channels_by_hand(arrays | {"noise_dbm": -95}, surface), 2)

    def beams_of(estimates, errors):
        if precoder == "rzf":
            best = torchstar.optimal_precoder(estimates, 10.0, precoder="rzf", **hardware)
            return best.precoders.numpy(), best.powers.numpy()
        duals = result.dual_powers.numpy()
        matrix = (estimates * duals) @ estimates.conj().swapaxes(1, 2) + np.tensordot(
            duals, errors, 1
        )
        return np.linalg.solve(matrix + np.eye(6), estimates), result.powers.numpy()

    rates, errors = simulated(past, channels, 1.0, 6, 0.2, 0.15, beams_of, np.random.default_rng(0))
    np.testing.assert_allclose(result.user_rates, rates, rtol=0.05)
    np.testing.assert_allclose(result.estimation_error_db, errors, atol=0.25)
    assert result.rate.item() == pytest.approx(result.user_rates.min().item())
    assert result.net_rate.item() == pytest.approx(0.9 * result.rate.item())


@pytest.mark.parametrize(("keys", "least"), [({"pilot_dbm": 10}, 1.28), ({}, 3.25)])
def test_street(keys, least):
    solution = torchstar.solve(load("street", **keys), precoder="mmse", samples=8000)
    assert solution.rate > least
    assert solution.user_rates.max() - solution.user_rates.min() < 0.05
    assert solution.powers.sum().item() == pytest.approx(1)


@unconverged
def test_priorities_and_weights_are_kept():
    source = small_street(pilot_dbm=40).replace(priority=[1, 2, 1, 0.5], weight=[1, 1, 3, 2])
    solution = torchstar.solve(source, **QUICK | {"samples": 4000})
    assert (source.weight * solution.powers).sum().item() == pytest.approx(10)
    own = ((2**solution.snapshot_rates - 1) / source.priority).log1p().mean(0) / np.log(2)
    assert solution.rate.item() == pytest.approx(own.min().item())
    assert own.max() < 1.08 * own.min()
    total = torchstar.evaluate(source, solution.coefficients, utility="sum_rate", precoder="mmse")
    assert total.rate.item() == pytest.approx((source.priority * total.user_rates).sum().item())
    assert total.rate > (source.priority * solution.user_rates).sum()


def test_very_strong_pilots_give_the_known_channels_rate():
    surface, ideal = random_surface(12), {"impairments": {}}
    known = torchstar.evaluate(small_street(**ideal), surface, samples=200)
    piloted = small_street(pilot_dbm=130, **ideal)
    result = torchstar.evaluate(piloted, surface, precoder="optimal", samples=200)
    assert result.rate.item() == pytest.approx(known.rate.item(), rel=1e-3)


@unconverged
@pytest.mark.parametrize(
    "options",
    [
        {"protocol": "ts"},
        {"protocol": "ms", "phase_bits": 2},
        {"protocol": "conventional", "precoder": "zf"},
        {"coupled": True, "utility": "sum_rate", "precoder": "mmse"},
        {"precoder": "mrt", "utility": "sum_rate"},
    ],
    ids=str,
)
def test_with_other_parts(options):
    rates = []
    for level in (0, 40):
        solution = torchstar.solve(small_street(pilot_dbm=level), **QUICK | options)
        assert_feasible(solution.coefficients, **options)
        rates.append(solution.rate)
    assert 0 < rates[0] < rates[1]


@unconverged
def test_a_batch_and_float32():
    batch = torchstar.Statistics.stack([small(pilot_dbm=level) for level in (-20, 20)])
    solution = torchstar.solve(batch.to(torch.float32), **QUICK)
    assert solution.powers.shape == solution.estimation_error_db.shape == (2, 6)
    assert solution.rate.dtype == torch.float32
    assert (solution.estimation_error_db[0] > solution.estimation_error_db[1] + 10).all()


@unconverged
@pytest.mark.parametrize("protocol", ["es", "ts"])
def test_no_choice_sees_the_held_out_snapshots(protocol):
    def solved(change):
        arrays = link_arrays(40)
        arrays["user_link"][30:, 0] *= change
        links = torchstar.links_from_arrays(**arrays, pilot_dbm=20)
        return torchstar.solve(links, protocol=protocol, **QUICK)

    plain, turned = solved(1), solved(-1j)
    for name in ("coefficients", "powers", "dual_powers"):
        assert torch.equal(getattr(plain, name), getattr(turned, name))
    assert plain.time_share == turned.time_share
    # An estimator that had learnt the new mean would err as little as before.
    assert turned.estimation_error_db[0] > plain.estimation_error_db[0] + 3


@unconverged
def test_subcarriers():
    arrays = band_arrays(24, 3)[0]
    weak, strong = (
        torchstar.solve(torchstar.links_from_arrays(**arrays, pilot_dbm=level), **QUICK)
        for level in (0, 40)
    )
    assert weak.snapshot_rates.shape[0] == 6
    assert 0 < weak.rate < strong.rate


@pytest.mark.parametrize("ending", ["npz", "mat"])
@unconverged
def test_the_command_stores_the_powers_and_evaluate_uses_them(cli, ending):
    source = (
        "street --set surface.rows=2 --set pilot_dbm=30 --set coherence_symbols=40 --samples 99"
    )
    solved = cli(f"solve {source} --max-iterations 12 --starts 1 --out r.{ending} --json").json
    assert solved["precoder"] == "mmse"
    stored = torchstar.load_result(f"r.{ending}")
    assert stored.dual_powers.tolist() == solved["dual_powers"]
    assert cli(f"evaluate {source} --surface r.{ending} --json").json["rate"] == pytest.approx(
        solved["rate"]
    )
    stored.powers[0] = 0
    torchstar.save_result(stored, f"r.{ending}")
    assert cli(f"evaluate {source} --surface r.{ending} --json").json["user_rates"][0] < 1e-6
    table = cli(f"evaluate {source} --surface r.{ending}").out
    assert all(
        words in table for words in ("on estimates", "net of the pilots", "estimation error")
    )


def test_a_lone_snapshot_is_said_to_be_known():
    links = torchstar.links_from_arrays(**link_arrays(1), snapshot_axis="first", pilot_dbm=0)
    with pytest.warns(UserWarning, match="lone snapshot itself"):
        torchstar.evaluate(links, random_surface(6), precoder="rzf", samples=4)


def test_what_does_not_model_pilots_is_refused(cli):
    cli("solve paper --set pilot_dbm=20 --objective gaussian").refused("pilot_dbm", "delivered")
    cli("solve paper --set pilot_dbm=20 --objective cascaded").refused("pilot_dbm", "delivered")
    cli("solve street --set pilot_dbm=20 --instantaneous --protocol ts").refused("pilots", "ts")
    cli("solve street --precoder mmse --instantaneous").refused("mmse", "optimal")
