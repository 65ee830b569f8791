import numpy as np
import pytest
import scipy.io
import torch

import torchstar
from examples.wmmse import alternating
from tests.helpers import assert_feasible, channels_by_hand, link_arrays, user_rates_by_hand
from torchstar.problem.parts import PROTOCOLS, UTILITIES


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.parametrize("utility", UTILITIES)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_the_saved_surfaces_and_precoders_give_the_rate(protocol, utility, tmp_path):
    arrays = link_arrays(5)
    solution = torchstar.solve(
        torchstar.links_from_arrays(**arrays), instantaneous=True, protocol=protocol,
        utility=utility, starts=1, tolerance=1e-2, out=tmp_path / "each.mat",
    )  # fmt: skip
    assert_feasible(solution.coefficients, protocol)
    saved = scipy.io.loadmat(tmp_path / "each.mat")
    channels = channels_by_hand(arrays, np.stack([saved["transmission"], saved["reflection"]], 1))
    rates = user_rates_by_hand(channels, saved["precoders"], saved["powers"])
    if protocol == "ts":
        share = saved["time_share"].T
        slots = (
            user_rates_by_hand(
                channels, saved["precoders"], saved["powers"] * (arrays["side"] == side)
            )
            for side in (0, 1)
        )
        rates = share * next(slots) + (1 - share) * next(slots)
    utilities = rates.sum(-1) if utility == "sum_rate" else rates.min(-1)
    assert solution.rate.item() == pytest.approx(utilities.mean())
    assert solution.user_rates.numpy() == pytest.approx(rates.mean(0))
    loaded = torchstar.load_result(tmp_path / "each.mat")
    for name in ("coefficients", "precoders", "powers", "snapshot_rates", "rate", "history"):
        assert torch.equal(getattr(loaded, name), getattr(solution, name))


def test_one_user_on_one_antenna_gets_every_path_in_phase(monkeypatch):
    arrays = link_arrays(7, antennas=1, users=1)
    amplitudes = np.abs(arrays["bs_link"] * arrays["user_link"]).sum(-1) + np.abs(
        arrays["direct_link"][..., 0]
    )
    monkeypatch.setattr("torchstar.limits.CHUNK_BYTES", 20_000)
    links, sizes = torchstar.links_from_arrays(**arrays), []

    def counting(problem):
        sizes.append(len(problem.random()))
        return problem.random()

    torchstar.solve(links, instantaneous=True, method=counting)
    solution = torchstar.solve(links, instantaneous=True)
    assert solution.snapshot_rates.numpy() == pytest.approx(
        np.log2(1 + amplitudes**2 / 1e-12), rel=1e-4
    )
    assert (sum(sizes), len(sizes) > 1) == (7, True)


def test_the_published_set_up_has_its_rates_and_beats_an_alternating_loop():
    options = {"instantaneous": True, "utility": "sum_rate", "protocol": "ts"}
    links = torchstar.draw("three_users", 400)
    random = torchstar.solve(links, start="random", max_iterations=0, **options)
    assert abs(random.rate - 2.791) < 3 * random.simulated_rate_error
    few = torchstar.draw(links, 12)
    ours, loop = (torchstar.solve(few, method=m, **options).rate for m in (None, alternating))
    assert loop < ours < loop + 0.5
