"""Targets, outages, tables, pilots and own utilities, in `sweep` and `compare`."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import events, load
from tests.studies.test_axes import table
from torchstar.io.sources import read_source
from torchstar.studies import worker
from torchstar.studies.job import Job, named_files

pytestmark = pytest.mark.usefixtures("blank_figures")

SMALL = "street --set surface.rows=2 --set surface.columns=2"
STATES = "transmission_amplitude,transmission_deg,reflection_amplitude,reflection_deg\n"
STATES += "0.6,0,0.6,90\n0.6,180,0.6,270\n"
UTILITY = """
import torch, torchstar
open("imported", "w").close()

class Aimed(torchstar.Utility):
    def __init__(self):
        super().__init__()
        self.x = torch.nn.Parameter(torch.zeros(()))

    def forward(self, channels, system):
        return 1e-9 * channels.abs().sum((-2, -1)) + 5 - (self.x - 1) ** 2
"""


def one_user(**changes):
    """One antenna and two elements, with links of unit size and a direct one of 0.5."""
    links = {"bs_link": np.ones((1, 2)), "user_link": np.ones((1, 2)), "direct_link": [[0.5]]}
    arrays = {name: np.asarray(link, complex) for name, link in links.items()}
    np.savez("one.npz", **arrays, side="r", noise_dbm=0, power_dbm=10, **changes)
    return "one.npz"


def test_least_powers_match_closed_forms_and_a_ceiling_is_no_number(cli, tmp_path):
    grid = "--vary target_rate=2,9 --vary method=instantaneous,no_surface --json --logdir logs"
    outcome = cli("sweep", one_user(kappa_ue=0.1), grid)
    assert (outcome.json["unreachable"], outcome.json["unconverged"]) == (2, 0)
    rows = table(tmp_path / "sweep.csv")
    snr = 3 / (1 - 3 * 0.1**2)  # since γ = x/(1 + κ²·x)
    expected = [10 * math.log10(snr / gain**2) for gain in (2.5, 0.5)] + [math.inf] * 2
    assert [float(row["power_dbm"]) for row in rows] == pytest.approx(expected, abs=0.02)
    logged = events(tmp_path / "logs/point-1").Scalars("results/power_dbm")
    assert logged[0].value == pytest.approx(expected[1], abs=0.02)
    assert '"least_power"' in (tmp_path / "sweep.journal").read_text()  # as in release 0.4
    assert cli("sweep one.npz", grid).json["resumed"] == 4
    assert table(tmp_path / "sweep.csv") == rows
    cli("sweep paper --vary power_dbm=1,2 --target-rate 1").refused("it is the result")


def test_random_takes_a_new_surface_of_the_table_for_each_draw(cli, tmp_path):
    """The channel is 0.5 + 1.2j, 0.5 or 0.5 − 1.2j, and the middle one is twice as likely."""
    Path("states.csv").write_text(STATES)
    options = "--vary method=random --vary outage=2 --states states.csv --samples 2000"
    cli("sweep", one_user(), options)
    (row,) = table(tmp_path / "sweep.csv")
    low, high = (math.log2(1 + 10 * gain) for gain in (0.25, 0.25 + 1.44))
    assert float(row["rate"]) == pytest.approx((low + high) / 2, abs=0.1)
    assert float(row["simulated_rate_error"]) == pytest.approx((high - low) / 2 / 2000**0.5, 0.01)
    assert (row["outage_rate"], float(row["outage"])) == ("2.0", pytest.approx(0.5, abs=0.04))
    Path("states.csv").write_text(STATES.replace("0.6", "0.5"))
    cli("sweep one.npz", options).refused("states.csv has changed", "--overwrite")


def test_a_utility_runs_only_to_solve_and_a_changed_one_is_not_resumed(cli, tmp_path):
    Path("own.py").write_text(UTILITY)
    grid = f"sweep {SMALL} --vary method=no_surface --utility own.py:Aimed --samples 8 --json"
    cli(grid)
    (row,) = table(tmp_path / "sweep.csv")
    assert (float(row["value"]), row["rate"]) == (pytest.approx(5, abs=0.01), "")  # 4 unclimbed
    Path("imported").unlink()
    assert cli(grid).json["resumed"] == 1
    Path("own.py").write_text(UTILITY + "# edited\n")
    cli(grid).refused("own.py has changed")
    cli("sweep", SMALL, "--vary method=no_surface").refused("--utility was own.py:Aimed")
    assert not Path("imported").exists()


def test_a_job_brings_its_files_to_a_machine_that_lacks_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text("def gain(h, system):\n    return h.abs().sum((-2, -1))\nbad = abs\n")
    Path("states.csv").write_text(STATES)
    options = {"utility": "own.py:gain", "states": "states.csv", "max_iterations": 0, "samples": 8}
    expected = torchstar.solve(one_user(), **options).value.item()
    job = Job(*read_source("one.npz"), {}, options, "cpu", 1, named_files({}, options))
    for name in ("own.py", "states.csv", "one.npz"):
        Path(name).unlink()
    job = pickle.loads(pickle.dumps(job))
    assert worker.run_task(job, [(0, {"seed": 0})])[0]["value"] == pytest.approx(expected)
    (failed,) = worker.run_task(job, [(0, {"utility": "own.py:gian"})])
    assert failed["error"].startswith("utility: own.py: ")


@pytest.mark.usefixtures("undrawn")
def test_coherence_lengths_share_one_design_and_compare_agrees(cli, tmp_path):
    common = f"{SMALL} --set pilot_dbm=23 --set pilot_symbols=5 --samples 12"
    cli("sweep", common, "--vary coherence_symbols=3,20,100 --vary method=random,icsi")
    *refused, short, short_icsi, fixed, icsi = table(tmp_path / "sweep.csv")
    assert all("cannot hold" in row["error"] for row in refused)
    assert (fixed["rate"], fixed["seconds"]) == (short["rate"], "0.0")
    shares = [float(x["net_rate"]) / float(x["rate"]) for x in (short, short_icsi, fixed, icsi)]
    assert shares == pytest.approx([1 - 5 / 20, 0, 1 - 5 / 100, 1 - 5 * 5 / 100])

    compared = cli(
        "compare", common, "--set coherence_symbols=100 --methods random,icsi --json"
    ).json
    assert (compared["precoder"], compared["coherence"]) == ("mmse", 100)
    assert (compared["pilot_dbm"], compared["pilots_assumed"]) == (pytest.approx(23), False)
    for row in (fixed, icsi):
        assert compared["methods"][row["method"]]["net_rate"] == pytest.approx(
            float(row["net_rate"])
        )
        # A user codes across draws: the rate is the least mean, and not the mean of the least.
        assert float(row["rate"]) == pytest.approx(min(map(float, row["user_rates"].split())))


def test_known_channels_are_a_value_of_the_pilots_axis(cli, tmp_path):
    cli("sweep", one_user(), "--vary method=no_surface --vary pilot_dbm=none --samples 8")
    assert float(table(tmp_path / "sweep.csv")[0]["rate"]) == pytest.approx(math.log2(3.5))
    assert load("paper", pilot_dbm="None").pilots is None


@pytest.mark.usefixtures("undrawn")
def test_the_random_baseline_is_the_mean_over_surfaces(cli):
    source = load("street", surface__rows=2, surface__columns=2)
    links = torchstar.draw(source, 1500, seed=5)
    surfaces = torch.randn(1500, 2, 4, dtype=torch.complex128, generator=torch.manual_seed(0))
    own = (surfaces / surfaces.norm(dim=1, keepdim=True))[:, source.side] * links.user_link
    channels = (own @ links.bs_link.mT + links.direct_link).mT / links.noise_watts**0.5
    rates = torchstar.optimal_precoder(channels, 1.0, kappa_bs=0.02, kappa_ue=0.02).rate
    result = cli("compare", SMALL, "--methods random --samples 1500 --json").json
    row = result["methods"]["random"]
    assert abs(row["rate"] - rates.mean()) < 5 * row["perfect_csi_rate_error"]
    assert (result["pilot_dbm"], result["pilots_assumed"]) == (30, True)


def test_tensorboard_shows_an_own_utility_by_its_value(tmp_path, monkeypatch):
    def loss(channels, system):
        return -1e-6 / channels.abs().sum((-2, -1))

    monkeypatch.chdir(tmp_path)
    with pytest.warns(torchstar.ConvergenceWarning):
        solution = torchstar.solve(one_user(), utility=loss, max_iterations=3, logdir="logs")
    log, value = events(tmp_path / "logs/pgam"), solution.value.item()
    assert log.Scalars("results/value")[0].value == pytest.approx(value, rel=1e-5)
    assert log.Scalars("convergence/delivered_loss")[-1].value == pytest.approx(value, rel=1e-5)
