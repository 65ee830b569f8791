import math

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata

import torchstar
from tests.helpers import FIXTURES, events, gain_matrices, random_surface, small
from torchstar.channels.draws import draw_fading
from torchstar.studies.beams import beam_pattern
from torchstar.studies.compare import METHOD_NAMES
from torchstar.studies.pilots import Estimator

SMALL = "paper --set surface.rows=3 --set surface.columns=4 --set base_station.antennas=16"


def test_every_method_gets_a_row_and_a_run(cli, tmp_path):
    result = cli("compare --json --samples 30 --logdir logs", SMALL).json
    rows = result["methods"]
    assert list(rows) == list(METHOD_NAMES)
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
    for name, row in rows.items():
        pilots = 48 if name == "icsi" else 4
        assert row["net_rate"] == pytest.approx((1 - pilots / 400) * row["simulated_rate"])
        assert row["sum_rate"] >= 4 * row["simulated_rate"]
        assert row["perfect_csi_rate"] >= row["simulated_rate"]

        log = events(tmp_path / "logs" / name)
        curves = [
            log.Scalars(f"convergence/rate_by_{x}")
            for x in ("iteration", "evaluations", "milliseconds")
        ]
        for curve in curves:
            assert len(curve) == row["iterations"] + 1
            assert [event.step for event in curve] == sorted(event.step for event in curve)
            assert name == "sampled" or curve[-1].value == pytest.approx(row["rate"], rel=1e-6)
        assert log.Scalars("result/net_rate")[0].value == pytest.approx(row["net_rate"], rel=1e-6)
        content = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        assert (
            metadata.parse_session_start_info_plugin_data(content).hparams["method"].string_value
            == name
        )
        assert set(log.Tags()["images"]) == {
            "surface/amplitudes",
            "surface/phases",
            "surface/beam_pattern",
        }

    length, pair = (
        result["crossing"]["coherence"],
        (rows[result["crossing"]["against"]], rows["icsi"]),
    )
    fixed, adapted = ((1 - row["pilots"] / length) * row["simulated_rate"] for row in pair)
    assert fixed == pytest.approx(adapted)


def test_perfect_csi_with_the_genetic_algorithm(cli):
    common = "compare --json --samples 4 --methods pgam,icsi --perfect-csi --coherence 40"
    by_gradient = cli(common, SMALL).json["methods"]["icsi"]
    by_breeding = cli(common, SMALL, "--icsi-optimizer ga").json["methods"]["icsi"]
    assert by_gradient["simulated_rate"] == pytest.approx(by_gradient["rate"])
    assert by_gradient["net_rate"] == 0
    assert by_breeding["simulated_rate"] == pytest.approx(by_gradient["simulated_rate"], abs=0.1)


def test_the_table_ends_with_the_tensorboard_command_and_keeps_old_runs(cli, tmp_path):
    for _ in range(2):
        outcome = cli(
            "compare --methods pgam --samples 0 --logdir logs", FIXTURES / "saved_by_octave.mat"
        )
    assert outcome.out.splitlines()[-1].endswith("tensorboard --logdir logs")
    assert sorted(path.name for path in (tmp_path / "logs").iterdir()) == ["pgam", "pgam-2"]
    cli("compare paper --methods pgam,gaa").refused("did you mean 'ga'")
    cli("compare paper --methods icsi --samples 0").refused("--samples")


def test_per_element_estimates_equal_lmmse_from_explicit_pilots():
    statistics, power = small(rows=2, columns=2, base_station__antennas=4), 0.02
    draws = next(draw_fading(statistics, 4000, 0, "scoring"))
    truth = draws.per_element()
    surface = random_surface(4)
    torch.testing.assert_close(
        torch.einsum("skmn,kn->smk", truth, surface[statistics.side]), draws.channels(surface)
    )
    error = (
        (Estimator(statistics, power).per_element(truth, np.random.default_rng(0)) - truth)
        .abs()
        .square()
    )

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


def test_overall_estimates_have_the_lmmse_error():
    statistics, surface, power = small(), random_surface(12), 0.002
    truth = next(draw_fading(statistics, 2000, 0, "scoring")).channels(surface)
    error = Estimator(statistics, power).overall(truth, surface, np.random.default_rng(0)) - truth
    prior = statistics.bs_eigenvalues[:, None] * statistics.path_gain * statistics.gains(surface)
    torch.testing.assert_close(
        error.abs().square().sum(1).mean(0),
        (prior / (1 + 6 * power * prior)).sum(0),
        rtol=0.06,
        atol=0,
    )


def test_the_beam_pattern_is_a_narrow_users_gain():
    narrow = {"azimuth_deg": 35, "elevation_deg": -20, "spread_deg": 0}
    statistics, surface = small(impairments={}, users__3__scattering=narrow), random_surface(12)
    azimuth, elevation = torch.tensor([[35.0], [-20.0]], dtype=torch.float64).deg2rad()
    pattern = beam_pattern(statistics.correlation, 0.25, surface, azimuth, elevation)
    torch.testing.assert_close(pattern[1, 0, 0], statistics.gains(surface)[3])


@pytest.mark.filterwarnings("ignore:html5lib:DeprecationWarning")
def test_solve_logs_its_history_and_users_text_as_text(tmp_path):
    source = tmp_path / "<b>*x*[a](b).mat"
    source.write_bytes((FIXTURES / "saved_by_octave.mat").read_bytes())
    solution = torchstar.solve(source, start="random", logdir=tmp_path / "logs")
    log = events(tmp_path / "logs/pgam")
    rates = [event.value for event in log.Scalars("convergence/rate_by_iteration")]
    assert rates == pytest.approx(torch.log2(1 + solution.history).tolist(), rel=1e-6)
    from tensorboard.plugin_util import markdown_to_safe_html

    html = markdown_to_safe_html(log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0])
    assert "&lt;b&gt;*x*[a](b).mat" in html
