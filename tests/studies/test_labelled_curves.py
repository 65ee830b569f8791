"""Curves with their own options, in `sweep` and `compare`, and labels that stay as typed."""

import io
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import events, link_arrays, small
from tests.studies.test_axes import table
from tests.studies.test_compare import table_row
from torchstar.io.figures import pixels
from torchstar.studies.curves import split_curves

pytestmark = pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
QUICK = {"samples": 4, "max_iterations": 0}
LABELS = ["ddpg (N=16)", r"$\kappa_{\rm BS}$ = 0.1", r"$\wrong{$", "_a/../b", "..", "=1+1", "16"]
FUNCTION = """
import numpy as np, torch, torchstar

def channel(rng, samples, elements=4, gain=1.0):
    def fading(*shape):
        return rng.normal(size=(samples, *shape)) + 1j * rng.normal(size=(samples, *shape))

    links = gain * fading(1, elements), fading(1, elements)
    return torchstar.links_from_arrays(*links, side="r", noise_dbm=0, power_dbm=0)

class Lossy(torch.nn.Module):
    def __init__(self, elements):
        super().__init__()
        self.phase = torch.nn.Parameter(6 * torch.rand(elements))

    def forward(self):
        return None, 0.5 * torch.exp(1j * self.phase)
"""


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def legend(figure):
    (axis,) = figure.axes
    return [text.get_text() for text in axis.get_legend().texts]


def words(command):
    """For the fixture `cli`, which would split a text at its spaces."""
    return map(Path, shlex.split(command))


def test_a_label_ends_at_the_last_colon_that_a_key_follows():
    texts = ["Case: N=16: method=my code.py:f users.0.position=[1, 2], coupled=true", "Plain:"]
    settings = {"method": "my code.py:f", "users.0.position": ["1", "2"], "coupled": True}
    assert split_curves(texts) == {"Case: N=16": settings, "Plain": {}}


def test_each_curve_delivers_what_solve_does_with_its_options_and_keys():
    def mine(problem):
        return problem.random()

    curves = {
        "Default": {},
        "Proposed": {"method": mine},
        "Weak": {"coupled": True, "power_dbm": 0},
    }
    swept = torchstar.sweep(small(), {"elements": [9]}, curves=curves, **QUICK)
    compared = torchstar.compare(small(rows=3, columns=3), curves=curves, **QUICK)
    assert [row["curve"] for row in swept] == list(compared) == list(curves)
    for row, (label, options) in zip(swept, curves.items(), strict=True):
        keys = {key: options.pop(key) for key in options.keys() & {"power_dbm"}}
        alone = torchstar.solve(small(rows=3, columns=3, **keys), **options, **QUICK)
        rates = row["rate"], compared[label][compared[label]["compared_by"]]
        assert rates == pytest.approx([alone.simulated_rate.item()] * 2)


def test_known_and_statistical_curves_are_scored_on_the_same_snapshots():
    def fixed(problem):
        return problem.project(torch.ones_like(problem.random()))

    links = torchstar.links_from_arrays(**link_arrays())
    curves = {str(known): {"method": fixed, "instantaneous": known} for known in (False, True)}
    first, second = torchstar.sweep(links, {}, curves=curves)
    assert first["rate"] == pytest.approx(second["rate"])
    row = torchstar.compare(links, curves=curves)["True"]
    assert (row["simulated_rate"], row["difference"]) == pytest.approx((first["rate"], 0), abs=1e-9)


def test_labels_stay_as_typed_in_rows_legends_spreadsheets_and_logs():
    curves = dict.fromkeys(LABELS, {"method": "random"})
    rows = torchstar.sweep(small(), {"power_dbm": [0]}, curves=curves, out="s.csv", **QUICK)
    assert [row["curve"] for row in rows] == LABELS
    assert [row["curve"] for row in table(Path("s.csv"))] == [*LABELS[:5], "'=1+1", "'16"]
    figure = torchstar.plot(rows)
    assert legend(figure) == [*LABELS[:2], r"\$\wrong{\$", *LABELS[3:]]
    assert pixels(figure).min() == 0


@pytest.mark.usefixtures("blank_figures")
def test_a_label_cannot_lead_out_of_the_log_folder():
    def ddpg(problem):
        return problem.random()

    ddpg.__name__ = "../Proposed (N=16)"
    curves = {"..": {"method": "random"}}
    rows = torchstar.compare(small(), [ddpg], curves=curves, logdir="a/logs", **QUICK)
    assert list(rows) == [ddpg.__name__, ".."]
    assert [each.name for each in Path("a").iterdir()] == ["logs"]
    runs = [each for each in Path("a/logs").iterdir() if each.name != "summary"]
    assert {table_row(events(each))[1]["method"] for each in runs} == set(rows)


@pytest.mark.usefixtures("blank_figures")
def test_a_new_label_solves_nothing_and_a_new_value_is_another_sweep(cli):
    command = "sweep paper --json --samples 4 --max-iterations 0 --vary power_dbm=0,10 --curve A:"
    assert cli(command, *words("--curve 'B: protocol=ms'")).json["resumed"] == 0
    assert cli(command, *words("--curve 'C c: protocol=ms' --xlabel P")).json["resumed"] == 4
    assert [row["curve"] for row in table(Path("sweep.csv"))] == ["A", "C c"] * 2
    cli(command, *words("--curve 'B: protocol=ts'")).refused("curve 2 was", "--overwrite")


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ("A coupled=true", "LABEL: key=value"),
        (": coupled=true", "label is empty"),
        ("A: powr_dbm=3", "did you mean 'power_dbm'"),
        ("A: phase_bits=40", "curve A: phase_bits"),
        ("A: samples=9", "the same for all points"),
        ("A: method=ms protocol=ts", "the method ms sets it"),
    ],
)
def test_a_slip_in_a_curve_is_refused_before_any_other_is_solved(cli, curve, message):
    for command in ("sweep paper --vary seed=0", "compare paper"):
        cli(command, "--curve Good: --curve", Path(curve)).refused(message)
    assert not list(Path().iterdir())


def test_no_axis_is_lost_to_a_result_of_its_name_and_no_curve_silently():
    exec(FUNCTION.replace("gain", "rate"), own := {})
    curves = {"A": {"outage": 1}, "B": {}}
    rows = torchstar.sweep(own["channel"], {"rate": [3]}, curves=curves, method="random", **QUICK)
    assert [row["rate_value"] for row in rows] == [3, 3]
    with pytest.warns(UserWarning, match="leaves out B"):
        assert torchstar.plot(rows).axes[0].lines[0].get_xdata() == [3]


def test_curves_that_cannot_share_a_figure_are_refused():
    with pytest.raises(torchstar.InputError, match="power_dbm is an axis too"):
        torchstar.sweep("paper", {"power_dbm": [0]}, curves={"A": {"power_dbm": 3}})
    with pytest.raises(torchstar.InputError, match="curve B: it gives power_dbm"):
        torchstar.compare("paper", curves={"A": {}, "B": {"target_rate": 1}})


def test_plot_keeps_the_labels_of_the_call_and_calls_a_one_sided_surface_an_ris():
    def ddpg(problem):
        return problem.random()

    vary = {"power_dbm": [0], "method": [ddpg, "es"]}
    rows = torchstar.sweep(small(), vary, overrides={"side": "r"}, xlabel="$P$", **QUICK)
    figure = torchstar.plot(rows, ylabel="Rate")
    assert legend(figure) == ["ddpg", "RIS"]
    assert (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) == ("$P$", "Rate")
    figure.savefig(file := io.BytesIO(), format="pdf")
    assert b"/Type3" not in file.getvalue()
    assert legend(torchstar.plot(torchstar.sweep(small(), vary, **QUICK)))[1] == "Energy splitting"


def test_a_comparison_is_drawn_against_its_iterations(monkeypatch):
    def five(problem):
        for _ in range(5):
            yield problem.random()

    monkeypatch.setattr("torchstar.studies.compare._CURVE_SECONDS", 1e9)
    rows = torchstar.compare(small(), [five, "pgam"], samples=4, max_iterations=6)
    assert rows["five"]["curve_iterations"][:5] == [1, 2, 3, 4, 5]
    assert rows["pgam"]["curve_iterations"][:7] == [0, 1, 2, 3, 4, 5, 6]
    (axis,) = torchstar.plot(rows, against="iterations").axes
    expected = [rows["five"][f"curve_{key}"] for key in ("iterations", "values")]
    np.testing.assert_array_equal(axis.lines[0].get_data(), expected)
    assert axis.get_xlabel() == "Iteration"


@pytest.mark.usefixtures("undrawn")
def test_the_table_fits_100_columns_and_says_where_a_prediction_is_far_off(cli):
    command = "compare storefront --methods pgam,random --samples 30 --max-iterations 5"
    printed = cli(command).out
    assert max(map(len, printed.splitlines()[:-1])) <= 100
    predicted = cli(command, "--json").json["methods"]["pgam"]["rate"]
    assert f"{predicted:.2f} for pgam" in printed
    assert "prediction" not in cli(command.replace("pgam,", "")).out


def test_connected_surfaces_against_n_are_one_sweep_of_delivered_rates():
    rows = torchstar.sweep(small(), {"elements": [12], "group_size": "1,4,all"}, **QUICK)
    assert {row["rate_is"] for row in rows} == {"delivered"}
    names = ["Single connected", "Group connected (size 4)", "Fully connected"]
    assert legend(torchstar.plot(rows)) == names


def test_a_function_is_swept_over_its_keywords_and_own_surfaces_and_resumes_unchanged():
    """With one antenna at each end, the loss of 0.5 in the surface equals that in a link."""
    Path("own.py").write_text(FUNCTION)
    exec(FUNCTION, own := {"__name__": "__main__"})
    curves = {"Weak": {"gain": 0.5}, "Lossy": {"surface_model": own["Lossy"]}}
    options = {"curves": curves, "instantaneous": True, "samples": 2, "starts": 1, "out": "s.csv"}
    weak, lossy = rows = torchstar.sweep("own.py:channel", {"elements": [3]}, **options)
    assert weak["rate"] == pytest.approx(lossy["rate"], rel=1e-2)
    assert torchstar.sweep("own.py:channel", {"elements": [3]}, **options) == rows
    exec(FUNCTION.replace("0.5", "0.6"), own)
    curves["Lossy"]["surface_model"] = own["Lossy"]
    with pytest.raises(torchstar.InputError, match="Lossy has changed"):
        torchstar.sweep("own.py:channel", {"elements": [3]}, **options)
