"""An ordinary RIS, and a table of states over a band."""

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import link_arrays, small_street

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchstar.ConvergenceWarning", "ignore:.*for the source's carrier"
)
BAND = np.array([2.9, 3.0, 3.1])
STATES = np.exp(1j * (np.array([0, 2.0, 4.0]) + np.array([[-0.5], [0], [0.9]]) * [1, 2, -1]))
STATES *= [[0.9], [1], [0.7]]  # [frequencies, states]


def one_antenna(subcarriers=1, **keys):
    first, second = np.random.default_rng(0).standard_normal((2, 4, subcarriers, 5, 2)) @ [1, 1j]
    axes = {"bs_link_axes": "SFN", "user_link_axes": "SFN"}
    levels = {"side": "r", "noise_dbm": 30, "power_dbm": 30}
    return torchstar.links_from_arrays(first, second, **axes, **levels, **keys), first * second


def test_an_ordinary_ris_aligns_all_its_elements():
    links, products = one_antenna()
    solution = torchstar.solve(links, protocol="reflect", instantaneous=True)
    best = np.log2(1 + np.abs(products).sum(-1) ** 2)
    np.testing.assert_allclose(solution.snapshot_rates, best, atol=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "random"},
        {"phase_bits": 1},
        {"states": [[0.6, 0.7], [0.1, -0.9]]},
        {"overrides": {"amplifier_dbm": 10}},
        {"overrides": {"pilot_dbm": 30}, "method": "icsi"},
    ],
    ids=str,
)
def test_nothing_passes_through_an_ordinary_ris(options):
    short = {"max_iterations": 4, "samples": 4}
    solution = torchstar.solve(
        small_street(), protocol="reflect", utility="sum_rate", **short | options
    )
    assert not solution.coefficients[..., 0, :].any()
    assert solution.coefficients[..., 1, :].any()
    assert not solution.user_rates[:2].any()  # Those behind it have no direct link.
    assert solution.rate > 0


def test_users_behind_an_ordinary_ris_keep_their_direct_links():
    links = torchstar.links_from_arrays(**link_arrays() | {"side": "ttt"})
    alone = torchstar.solve(links, method="no_surface").rate
    assert torchstar.solve(links, protocol="reflect").rate == pytest.approx(float(alone))


def test_a_rate_of_zero_behind_an_ordinary_ris_is_explained_on_known_channels():
    with pytest.warns(UserWarning, match="only its direct link"):
        torchstar.solve(small_street(), protocol="reflect", instantaneous=True, samples=2)


def table(path, frequencies=slice(None), labels=True):
    rows = [
        f"{'s' + str(state) if labels else ''},{ghz},{abs(value)},{np.angle(value, deg=True) + 360}"
        for ghz, values in zip(BAND[frequencies], STATES[frequencies], strict=True)
        for state, value in enumerate(values)
    ]
    rows = rows[::-1][:3] + rows[:-3] if labels else rows  # Labels, not places, tell the states.
    path.write_text("\n".join(["label,freq_ghz,reflection_amplitude,reflection_deg", *rows]))
    return path


@pytest.mark.parametrize("labels", [True, False])
@pytest.mark.parametrize("protocol", ["es", "ts", "reflect"])
def test_each_subcarrier_is_scored_with_its_own_row(tmp_path, labels, protocol):
    links, products = one_antenna(3, frequencies_ghz=BAND, carrier_ghz=3)
    options = {"states": table(tmp_path / "t.csv", labels=labels), "protocol": protocol}
    solution = torchstar.solve(links, instantaneous=True, out=tmp_path / "r.mat", **options)
    state = solution.state[:, 1] if protocol == "ts" else solution.state
    channels = (products * STATES[:, state].swapaxes(0, 1)).sum(-1)
    assert solution.rate == pytest.approx(np.log2(1 + np.abs(channels) ** 2).mean())
    stored = torchstar.load_result(tmp_path / "r.mat")
    assert torchstar.evaluate(links, stored).rate == pytest.approx(float(solution.rate))


@pytest.mark.filterwarnings("ignore:.* has a mean gain")
def test_an_active_table_spends_its_budget_at_each_subcarrier_s_own_gain(tmp_path):
    links, products = one_antenna(
        3, frequencies_ghz=BAND, carrier_ghz=3, amplifier_dbm=27, amplifier_noise_dbm=-100
    )
    solution = torchstar.solve(links, instantaneous=True, states=table(tmp_path / "t.csv"))
    responses = STATES[:, solution.state].swapaxes(0, 1)
    output = (np.abs(links.bs_link[:, :, 0].numpy() * responses) ** 2).sum(-1)
    snr = np.abs((products * responses).sum(-1)) ** 2 * np.minimum(1, 10**-0.3 / output)
    assert solution.rate == pytest.approx(np.log2(1 + snr).mean(), rel=1e-4)


def test_subcarriers_that_the_table_lacks_are_reported(tmp_path):
    def solve(band, rows):
        links = one_antenna(3, frequencies_ghz=band, carrier_ghz=3)[0]
        states = table(tmp_path / "t.csv", rows, labels=False)
        return torchstar.solve(links, instantaneous=True, states=states, max_iterations=0).states

    with pytest.warns(UserWarning, match="1 subcarriers are interpolated"):
        halfway = solve([2.95, 3.0, 3.1], slice(None)).band[0, :, 1]
    expected = 0.95 * np.exp(1j * (np.array([0, 2.0, 4.0]) - 0.25 * np.array([1, 2, -1])))
    torch.testing.assert_close(halfway, torch.tensor(expected))
    with pytest.warns(UserWarning, match="1 subcarriers lie outside"):
        solve(BAND, slice(2))
    with pytest.warns(UserWarning, match="flat.*give the links frequencies_ghz"):
        solve(None, slice(None))


def test_without_a_carrier_the_design_is_for_the_middle_of_the_band(tmp_path):
    links = one_antenna(3, frequencies_ghz=BAND)[0]
    states = table(tmp_path / "t.csv", labels=False)
    used = torchstar.solve(links, instantaneous=True, states=states, max_iterations=0).states
    np.testing.assert_allclose(used.coefficients[:, 1], STATES[1])
    with pytest.warns(UserWarning, match="far from the carrier"):
        one_antenna(3, frequencies_ghz=1000 * BAND, carrier_ghz=3)


def test_a_table_of_elements_says_that_it_loses_the_band(tmp_path):
    options = {"states": table(tmp_path / "t.csv"), "out": tmp_path / "elements.csv"}
    with pytest.warns(UserWarning, match="those at the carrier"):
        torchstar.solve(one_antenna(3, frequencies_ghz=BAND)[0], instantaneous=True, **options)


def test_without_labels_a_state_is_known_by_what_the_solver_varied(tmp_path):
    """Each frequency's rows are sorted by their phase, and the loss is a result."""
    rows = [
        f"{ghz},{state},{ghz * state},{abs(values[state])},{np.angle(values[state], deg=True)}"
        for ghz, values in zip(BAND, STATES, strict=True)
        for state in np.argsort(np.angle(values))
    ]
    head = "freq_ghz,volts,loss,reflection_amplitude,reflection_deg"
    (path := tmp_path / "t.csv").write_text("\n".join([head, *rows]))
    links = one_antenna(3, frequencies_ghz=BAND)[0]
    used = torchstar.solve(links, instantaneous=True, states=path, max_iterations=0).states
    np.testing.assert_allclose(used.band[..., 1], STATES[:, np.argsort(np.angle(STATES[1]))])
