import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import typer

import torchstar
from tests.helpers import FIXTURES, small
from torchstar.cli.main import app
from torchstar.cli.output import tensorboard_command
from torchstar.io.given_surfaces import load_surface
from torchstar.progress import Monitor


def test_solve_prints_a_table_and_notes_an_overstated_rate(cli):
    outcome = cli("solve storefront --certify --samples 200")
    assert "7.850 bit/s/Hz" in outcome.out
    assert "within 0.00" in outcome.out
    assert "5th percentile" in outcome.out
    assert outcome.err.count("\n") == 1
    assert "--objective delivered" in outcome.err
    assert cli("solve paper").err == ""


@pytest.mark.parametrize(("suffix", "protocol"), [("npz", "es"), ("mat", "ts")])
def test_evaluate_repeats_what_solve_saved(cli, suffix, protocol):
    solved = cli(
        f"solve paper --json --set power_dbm=0 --protocol {protocol} --out r.{suffix}"
    ).json
    assert {"iterations", "status", "seconds", "sinr_upper_bound"} <= solved.keys()
    evaluated = cli(f"evaluate paper --json --set power_dbm=0 --surface r.{suffix}").json
    for key, value in evaluated.items():
        assert value == pytest.approx(solved[key])
    cli(f"evaluate storefront --surface r.{suffix}").refused(
        f"r.{suffix}", "64 coefficients for 120"
    )


def test_evaluate_takes_a_users_own_surface_if_it_is_passive(cli):
    scipy.io.savemat(
        "own.mat",
        {
            "transmission": np.full((64, 1), 0.6597745435267232**0.5),
            "reflection": np.full(64, 0.3402254564732768**0.5),
        },
    )
    assert cli("evaluate paper --surface own.mat --samples 0 --json").json["sinr"] == pytest.approx(
        2437.7830362024356
    )
    np.savez("active.npz", transmission=np.ones(64), reflection=np.ones(64))
    cli("evaluate paper --surface active.npz").refused("active.npz", "2 times the energy")


def test_simulation_is_skipped_by_default_above_1024_elements(cli):
    large = "solve paper --json --set surface.rows=33 --set surface.columns=32 --max-iterations 0"
    assert cli(large).json["simulated_rate"] is None


def test_precode_works_in_watts(cli):
    m, k = np.arange(1, 5)[:, None], np.arange(1, 4)
    channels = 1e-6 * np.exp(0.3j * m**2 * k) / np.sqrt(k)
    scipy.io.savemat(
        "h.mat", {"channels": channels, "noise_dbm": -90, "power_dbm": 40, "kappa_bs": 0.1}
    )
    result = cli("precode h.mat --json --set kappa_ue=0.15 --out f.npz").json
    assert result["sinr"] == pytest.approx(5.307801697075725)
    with np.load("f.npz") as saved:
        assert saved["powers"].sum() == pytest.approx(10)
        assert np.linalg.norm(saved["precoders"], axis=0) == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("solve storefrnt", ["storefrnt", "did you mean 'storefront'"]),
        ("solve paper --set surface.row=4", ["paper", "did you mean 'rows'"]),
        ("solve paper --set power_dbm", ["key.path=value"]),
        ("solve paper --device cuda:99", ["cuda:99", "not available"]),
        ("solve paper --device meta", ["not available"]),
        ("solve paper --device gpu", ["unknown device"]),
        ("solve paper --out result.txt", [".npz or .mat"]),
        ("solve paper --out nowhere/result.npz", ["does not exist"]),
        ("solve paper --seed -1", ["seed"]),
        ("solve paper --samples -5", ["samples"]),
        ("solve paper --checkpoint gone.safetensors", ["gone.safetensors"]),
        ("solve paper --set surface.rows=512 --set surface.columns=512 --starts 100000", ["GB"]),
        ("precode nothing.npz", ["nothing.npz"]),
        ("figures --figure 7", ["figure"]),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, command, words):
    cli(command).refused(*words)


def test_the_input_is_never_overwritten(cli, tmp_path):
    data = (FIXTURES / "saved_by_octave.mat").read_bytes()
    (tmp_path / "mine.mat").write_bytes(data)
    cli("solve mine.mat --out ./mine.mat").refused("that is the input")
    cli("solve mine.mat --logdir mine.mat/logs").refused("cannot write")
    assert (tmp_path / "mine.mat").read_bytes() == data


@pytest.mark.filterwarnings("default::torchstar.ConvergenceWarning")
def test_not_converging_is_said_beside_clean_json(cli):
    outcome = cli("solve storefront --json --samples 0 --max-iterations 2")
    assert outcome.json["status"] == "max_iterations"
    assert outcome.err.startswith("warning: pgam did not converge")


def test_users_text_is_not_terminal_markup(cli, tmp_path):
    name = "[bold]:smile:\x1b[2J.mat"
    (tmp_path / name).write_bytes((FIXTURES / "saved_by_octave.mat").read_bytes())
    assert "[bold]:smile:\\x1b[2J.mat" in cli("solve --samples 0", name).out


@pytest.mark.parametrize("option", ["--out best.npz", ""])
def test_ctrl_c_saves_the_best_surface_so_far(cli, monkeypatch, tmp_path, option):
    count = Monitor.count

    def interrupted(self, evaluations):
        if self.evaluations == 50:
            os.kill(os.getpid(), signal.SIGINT)
        return count(self, evaluations)

    monkeypatch.setattr(Monitor, "count", interrupted)
    assert cli("solve storefront --start random", option).code == 130
    (path,) = tmp_path.iterdir()
    saved = torchstar.load_result(path)
    assert saved.status == "interrupted"
    assert saved.history[0] < saved.sinr < 229
    assert torchstar.evaluate("storefront", saved.coefficients).sinr.item() == pytest.approx(
        saved.sinr.item()
    )


def test_a_terminal_gets_a_progress_bar(cli, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    outcome = cli("solve paper --json")
    assert outcome.json["status"] == "converged"
    assert "simulating" in outcome.err


@pytest.mark.parametrize(
    ("arguments", "absent"), [("solve --help", "torch"), ("solve paper --samples 0", "lightning")]
)
def test_heavy_libraries_load_only_when_needed(arguments, absent):
    command = [sys.executable, "-X", "importtime", "-m", "torchstar", *arguments.split()]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported
    assert absent not in imported


def test_the_last_setting_of_a_key_wins_over_a_wildcard(cli):
    command = "solve paper --json --samples 0"
    layered = "--set users.0.priority=1 --set users.*.priority=1 --set users.0.priority=10"
    assert (
        cli(command, layered).json["sinr"] == cli(command, "--set users.0.priority=10").json["sinr"]
    )


def test_evaluate_warns_of_a_surface_for_another_grid():
    with pytest.warns(UserWarning, match=r"grid of \(3, 4\)"):
        load_surface(FIXTURES / "result_v1.npz", small(rows=4, columns=3))


def test_each_user_gets_a_row_and_one_may_be_unserved(cli):
    outcome = cli(
        "solve street --utility sum_rate --starts 1 --samples 50 --set users.1.path_gain_db=-110"
    )
    rows = [line.split() for line in outcome.out.splitlines() if line.startswith("user ")]
    assert [row[4] for row in rows] == ["transmission"] * 2 + ["reflection"] * 2
    assert rows[1][5] == "unserved"
    assert sum(float(row[-1].rstrip("%")) for row in rows) == pytest.approx(100, abs=0.2)
    assert outcome.err == ""


def test_help_spells_out_the_protocols_and_shipped_names_a_checkpoint(cli):
    assert "es: energy splitting; ms: mode switching; ts: time switching" in " ".join(
        cli("solve --help").out.split()
    )
    common = "solve paper --json --samples 0 --max-iterations 0"
    assert cli(common, "--checkpoint shipped").json["sinr"] == cli(common).json["sinr"]


@pytest.mark.parametrize("name", ["solve", "evaluate", "compare", "sweep"])
def test_help_lists_each_option_once_with_the_common_ones_first(cli, name):
    text = cli(name, "--help").out
    listed = re.findall(r"^  (--[\w-]+)", text, re.MULTILINE)
    flags = [each.opts[0] for each in typer.main.get_command(app).commands[name].params[1:]]
    assert sorted(listed) == sorted([*flags, "--help"])
    order = ["Common options:", "--set", "--utility", "--samples", "Rarely needed:", "--max-min"]
    places = [re.search(rf"^ *{each}", text, re.MULTILINE).start() for each in order]
    assert places == sorted(places)


def test_a_missing_argument_is_a_usage_error(cli):
    for command in ("solve", "evaluate paper", "sweep paper", "draw paper"):
        outcome = cli(command)
        assert (outcome.code, "Missing" in outcome.err) == (2, True)


def test_the_tensorboard_hint_is_quoted_for_windows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        hint = tensorboard_command(Path("my runs"))
    assert hint.endswith('--logdir "my runs"')
