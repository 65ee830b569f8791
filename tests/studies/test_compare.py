import math

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.plugins.hparams import metadata

import torchstar
from tests.helpers import FIXTURES, events, gain_matrices, link_arrays, random_surface, small
from torchstar.draws.element_estimates import ElementEstimator, dft_patterns, per_element
from torchstar.draws.fading import fading_of
from torchstar.draws.pilots import Sounding
from torchstar.draws.receiver import PilotReceiver
from torchstar.io.tensorboard import COLUMNS
from torchstar.pictures.beams import beam_pattern
from torchstar.studies.compare import METHOD_NAMES
from torchstar.tensors import CPU, device_generator

SMALL = "paper --set surface.rows=3 --set surface.columns=4 --set base_station.antennas=16"


def whole_draws(source, count):
    fading, rng = fading_of(source), device_generator(CPU, 0, "test")
    return fading.with_first_hop(fading.draw(count, rng), rng)


def element_errors(source, draws, energy, at_user=0.0, at_station=0.0):
    """Their squares [S, K, M, N], with that `energy` in a user's pilots of each sub-phase."""
    sounding = Sounding(*torch.tensor([1 / energy, at_user, at_station], dtype=torch.float64))
    receiver = PilotReceiver(draws.apart(), sounding, device_generator(CPU, 0, "pilots"))
    received = receiver.receive(dft_patterns(source))
    estimates = ElementEstimator(source, sounding, 0).estimated(received).first_hop
    return (estimates[:, 0] - per_element(draws)).abs().square()


def table_row(log):
    content = log.PluginTagToContent("hparams")
    cells = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    columns = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).hparam_infos
    values = {name: getattr(cell, cell.WhichOneof("kind")) for name, cell in cells.hparams.items()}
    return [column.name for column in columns], values


def test_every_method_gets_a_row_and_a_run(cli, tmp_path, monkeypatch, blank_figures):
    monkeypatch.setattr("torchstar.studies.compare._CURVE_SECONDS", 1e9)  # whatever the clock says
    monkeypatch.setattr("torchstar.studies.report.surface_figure", lambda *_: Figure((1, 1)))
    result = cli("compare --json --samples 30 --logdir logs", SMALL).json
    rows = result["methods"]
    assert list(result["skipped"]) == [
        "site_one_pass",
        "site_ascent",
        "no_surface",
    ]
    assert list(rows) == [name for name in METHOD_NAMES if name not in result["skipped"]]
    assert (
        rows["icsi"]["simulated_rate"]
        > rows["pgam"]["simulated_rate"]
        > rows["random"]["simulated_rate"]
    )
    # One optimum on the same draws gives one rate, and it is the one that `solve` simulates.
    assert rows["pgam"]["perfect_csi_rate"] == pytest.approx(
        rows["lbfgs"]["perfect_csi_rate"], abs=2e-3
    )
    solved = cli("solve --json --samples 30 --starts 1", SMALL).json
    assert rows["pgam_network"]["perfect_csi_rate"] == pytest.approx(solved["simulated_rate"])
    charts = {}
    for name, row in rows.items():
        pilots = 48 if name == "icsi" else 4
        assert row["net_rate"] == pytest.approx((1 - pilots / 400) * row["simulated_rate"])
        assert row["sum_rate"] >= 4 * row["simulated_rate"]
        assert row["perfect_csi_rate"] >= row["simulated_rate"]

        log = events(tmp_path / "logs" / name)
        for tag in (tag for tag in log.Tags()["scalars"] if "convergence" in tag):
            curve = log.Scalars(tag)
            charts.setdefault(tag, []).append(name)
            assert [event.step for event in curve] == list(range(row["iterations"] + 1))
            assert name == "sampled" or curve[-1].value == pytest.approx(row["rate"], rel=1e-3)
            elapsed = curve[-1].wall_time - curve[0].wall_time
            assert name != "ga" or 0.5 * row["seconds"] < elapsed <= row["seconds"]
        columns, cells = table_row(log)
        assert columns == list(COLUMNS)
        assert (cells["method"], cells[columns[0]]) == (name, row["perfect_csi_rate"])
        assert (cells["net_rate"], cells["coherence"]) == (row["net_rate"], 400)
        assert log.Tags()["images"] == ["surface"]
    assert charts["convergence/gaussian"] == ["pgam", "pgam_spectral", "pgam_network", "lbfgs"]
    assert sorted(events(tmp_path / "logs/summary").Tags()["images"]) == [
        f"comparison/{name}"
        for name in ("all_methods", "by_evaluations", "by_iterations", "by_seconds", "on_gaussian")
    ]
    # The start shows in the work until a method is near the best of its own protocol.
    arrivals = [rows[name]["evaluations_to_best"] for name in ("pgam_network", "pgam", "ga")]
    assert arrivals == sorted(set(arrivals))
    assert rows["conventional"]["seconds_to_best"] is not None
    assert rows["random"]["seconds_to_best"] is None

    length, pair = (
        result["crossing"]["coherence"],
        (rows[result["crossing"]["against"]], rows["icsi"]),
    )
    fixed, adapted = ((1 - row["pilots"] / length) * row["simulated_rate"] for row in pair)
    assert fixed == pytest.approx(adapted)


@pytest.mark.usefixtures("undrawn")
def test_perfect_csi_with_the_genetic_algorithm(cli):
    common = "compare --json --samples 4 --methods pgam,icsi --perfect-csi --coherence 40"
    by_gradient = cli(common, SMALL).json["methods"]["icsi"]
    by_breeding = cli(common, SMALL, "--icsi-optimizer ga").json["methods"]["icsi"]
    assert by_gradient["simulated_rate"] == pytest.approx(by_gradient["rate"])
    assert by_gradient["net_rate"] == 0
    assert by_breeding["simulated_rate"] == pytest.approx(by_gradient["simulated_rate"], abs=0.1)


@pytest.mark.usefixtures("blank_figures")
def test_the_table_ends_with_the_tensorboard_command_and_keeps_old_runs(cli, tmp_path):
    for _ in range(2):
        outcome = cli(
            "compare --methods pgam --samples 0 --logdir logs", FIXTURES / "saved_by_octave.mat"
        )
    assert outcome.out.splitlines()[-1].endswith("tensorboard --logdir logs")
    assert sorted(path.name for path in (tmp_path / "logs").iterdir()) == [
        "pgam",
        "pgam-2",
        "summary",
        "summary-2",
    ]
    cli("compare paper --methods pgam,gaa").refused("did you mean 'ga'")
    cli("compare paper --methods icsi --samples 0").refused("--samples")


def test_per_element_estimates_equal_lmmse_from_explicit_pilots():
    statistics, power = small(rows=2, columns=2, base_station__antennas=4), 0.02
    draws = whole_draws(statistics, 4000)
    truth = per_element(draws)
    surface = random_surface(4)
    torch.testing.assert_close(
        torch.einsum("skmn,kn->smk", truth, surface[statistics.side]), draws.channels(surface)
    )
    error = element_errors(statistics, draws, 6 * power)

    station = (statistics.bs_factor @ statistics.bs_factor.mH).numpy()
    # After K orthogonal pilots, sub-phase i shows √(pK)·H·v_i in unit noise, with v_i from the DFT.
    sensing = math.sqrt(power * 6 / 2) * np.kron(np.eye(4), np.fft.fft(np.eye(4)))
    for user, matrix in enumerate(gain_matrices(statistics).numpy()):
        prior = statistics.path_gain[user].item() * np.kron(station, matrix.T)
        seen = sensing @ prior
        posterior = prior - seen.conj().T @ np.linalg.solve(
            seen @ sensing.conj().T + np.eye(16), seen
        )
        assert error[:, user].sum((1, 2)).mean().item() == pytest.approx(
            np.trace(posterior).real, rel=0.05
        )


def test_distorted_pilots_err_as_explicit_sub_phases_do():
    """Without noise the estimate is near least squares, whose error is the distortion alone."""
    statistics = small(rows=2, columns=2, base_station__antennas=2, impairments={})
    draws, shares = whole_draws(statistics, 2000), (2e-5, 1e-5)
    error = element_errors(statistics, draws, 1e12, *shares)
    patterns = torch.fft.fft(torch.eye(4, dtype=torch.complex128)) / math.sqrt(2)
    received = (per_element(draws) @ patterns).abs().square().sum(1).mean()
    # Undoing the patterns takes the mean of 4 sub-phases, and doubles the power. The paper's
    # channel has half the antennas' dimensions, so half of the base station's share is rejected.
    expected = (shares[0] + shares[1] / 2) * received.item() * 2 / 4
    assert error.mean().item() == pytest.approx(expected, rel=0.05)


def test_the_beam_pattern_is_a_narrow_users_gain():
    narrow = {"azimuth_deg": 35, "elevation_deg": -20, "spread_deg": 0}
    statistics, surface = small(impairments={}, users__3__scattering=narrow), random_surface(12)
    azimuth, elevation = torch.tensor([[35.0], [-20.0]], dtype=torch.float64).deg2rad()
    pattern = beam_pattern(statistics, surface, azimuth, elevation)
    torch.testing.assert_close(pattern[1, 0, 0], statistics.gains(surface)[3])


@pytest.mark.filterwarnings("ignore:html5lib:DeprecationWarning")
def test_solve_logs_its_history_and_users_text_as_text(tmp_path):
    source = tmp_path / "<b>*x*[a](b).mat"
    source.write_bytes((FIXTURES / "saved_by_octave.mat").read_bytes())
    solution = torchstar.solve(source, start="random", logdir=tmp_path / "logs")
    log = events(tmp_path / "logs/pgam")
    rates = [event.value for event in log.Scalars("convergence/gaussian")]
    assert rates == pytest.approx(torch.log2(1 + solution.history).tolist(), rel=1e-6)
    from tensorboard.plugin_util import markdown_to_safe_html

    html = markdown_to_safe_html(log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0])
    assert "&lt;b&gt;*x*[a](b).mat" in html


@pytest.mark.filterwarnings("ignore:this lies outside the ranges")
@pytest.mark.usefixtures("undrawn")
def test_street_has_its_network_its_direct_links_and_its_own_utility(cli):
    methods = "site_one_pass,site_ascent,random,no_surface,icsi"
    options = "--json --samples 16 --utility sum_rate --max-iterations 40"
    result = cli("compare street", options, "--methods", methods).json
    rows = result["methods"]
    delivered = {name: row["perfect_csi_rate"] for name, row in rows.items()}
    assert sorted(delivered, key=delivered.get) == [
        "no_surface",
        "random",
        *methods.split(",")[:2],
        "icsi",
    ]
    assert rows["no_surface"]["user_rates"][:2] == [0, 0]
    assert rows["icsi"]["pilots"] == 4 * 121
    for row in rows.values():
        assert row["perfect_csi_rate"] == pytest.approx(sum(row["user_rates"]))
        assert 0.7 * row["perfect_csi_rate"] < row["simulated_rate"] <= row["perfect_csi_rate"]


@pytest.mark.usefixtures("undrawn")
@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_a_link_file_is_scored_on_held_out_snapshots_and_skips_what_cannot_apply(cli):
    np.savez("links.npz", **link_arrays())
    options = "links.npz --json --starts 2 --max-iterations 10"
    result = cli("compare", options).json
    rows, solved = result["methods"], cli("solve", options).json
    assert rows["delivered"]["perfect_csi_rate"] == pytest.approx(solved["rate"])
    assert (result["samples"], rows["ga"]["objective"]) == (10, "sampled")
    assert max(rows, key=lambda name: rows[name]["perfect_csi_rate"]) == "icsi"
    assert set(result["skipped"]) == {
        "cascaded",
        "cascaded_corrected",
        "site_one_pass",
        "site_ascent",
    }
    assert "not derived" in result["skipped"]["cascaded"]


def test_measured_priors_estimate_as_well_as_exact_ones():
    statistics = small(impairments={})
    draws, links = whole_draws(statistics, 500), torchstar.draw(statistics, 600, seed=3)
    errors = [element_errors(source, draws, 0.012).mean() for source in (statistics, links)]
    torch.testing.assert_close(*errors, rtol=0.06, atol=0)
