"""`compare` and `sweep` in Python, with a user's own methods beside ours."""

import csv
import functools
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import ROOT, events, link_arrays, random_surface, small, small_street
from torchstar.io.fingerprint import fingerprint
from torchstar.problem.option_table import OPTIONS
from torchstar.problem.parts import KINDS, METHODS
from torchstar.studies import compare
from torchstar.studies.grid import require_apart

pytestmark = [
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning"),
    pytest.mark.usefixtures("blank_figures"),
]
STEPS = random_surface(6, 12)
MINE = """
def mine(problem):
    for _ in range(3):
        yield problem.random()

def broken(problem):
    return 2 * problem.random()
"""
TINY = "paper --set surface.rows=2 --set surface.columns=2 --set base_station.antennas=8"


@pytest.fixture(autouse=True)
def every_iterate(monkeypatch, tmp_path):
    """No test depends on how many iterates the clock allows."""
    monkeypatch.setattr(compare, "_CURVE_SECONDS", 1e9)
    monkeypatch.chdir(tmp_path)


def listed(problem):
    for surface in STEPS:
        problem.objective(surface[None], samples=2)
        yield surface[None]


def first(problem, index=0):
    return STEPS[index, None]


def test_a_curve_is_each_iterate_as_evaluate_scores_it_and_differences_are_paired():
    source = small_street()
    rows = torchstar.compare(source, [listed, first], samples=30)
    scores = [torchstar.evaluate(source, each, samples=30) for each in STEPS]
    rates, row = [each.rate.item() for each in scores], rows["listed"]
    assert row["curve_values"] == pytest.approx([*rates, rates[-1], rates[-1]])
    assert row["curve_evaluations"] == [1, 2, 3, 4, 5, 6, 6, 6]
    assert row["curve_seconds"] == sorted(row["curve_seconds"])
    assert row["curve_seconds"][-1] == row["seconds"]
    differences = (scores[0].snapshot_rates - scores[-1].snapshot_rates)[:, 0]
    assert rows["first"]["difference"] == pytest.approx(differences.mean().item())
    error = differences.std().item() / math.sqrt(30)
    assert rows["first"]["difference_error"] == pytest.approx(error)
    assert (row["difference"], row["difference_error"]) == (0, 0)
    assert json.loads(json.dumps(rows)) == rows


@pytest.mark.parametrize(
    ("source", "method", "options"),
    [
        (small(), "pgam", {}),
        (small(), "ga", {}),
        (small(), "ts", {"start": "random", "starts": 1, "optimizer": "lbfgs"}),
    ],
)
def test_our_iterates_are_the_runs_that_end_there(source, method, options):
    """Without draws the curve is the objective, so each of its points is in the history."""
    options = options | {"max_iterations": 9}
    row = torchstar.compare(source, [method], samples=0, **options)[method]
    history = torch.log2(1 + torchstar.solve(source, method=method, **options).history)
    values = torch.tensor(row["curve_values"], dtype=torch.float64)
    assert len(values.unique()) > 3
    assert values[-1] == pytest.approx(history[-1].item())
    if method != "ts":  # There the iterates have the result's share of the time.
        assert (values[:, None] - history).abs().amin(1).max() < 1e-6
    assert (values.diff() > -1e-9).all()
    assert row["curve_evaluations"] == sorted(row["curve_evaluations"])


@pytest.mark.parametrize("options", [{}, {"phase_bits": 1}, {"instantaneous": True}])
def test_a_stochastic_or_discrete_or_grouped_run_has_a_rising_curve(options, monkeypatch):
    monkeypatch.setattr("torchstar.problem.case.channels_at_once", lambda problem: 3)
    options |= {"samples": 8, "max_iterations": 8, "precoder": "rzf"}
    values = torchstar.compare(small_street(), ["pgam"], **options)["pgam"]["curve_values"]
    assert len(set(values)) > 4
    assert values[-1] > 1.1 * values[0]


def test_under_a_target_rate_the_curve_is_each_iterates_least_power():
    links = torchstar.links_from_arrays(**link_arrays(3, elements=12), snapshot_axis="first")
    options = {"instantaneous": True, "target_rate": 1, "precoder": "zf"}

    def two(problem):
        yield from (each.expand(3, 2, 12) for each in STEPS[:2])

    rows = torchstar.compare(links, [two, "no_surface"], **options)
    alone = torchstar.solve(links, method=lambda _: STEPS[0].expand(3, 2, 12), **options)
    assert rows["two"]["curve_values"][0] == pytest.approx(alone.power_dbm.item(), abs=1e-3)
    assert rows["no_surface"]["difference"] > 0
    assert rows["no_surface"]["seconds_to_best"] is None


def test_one_command_gives_a_table_a_figure_and_runs_and_a_failure_costs_one_row(cli):
    Path("my code.py").write_text(MINE)
    methods = "my code.py:mine, my code.py:broken,lbfgs,random"
    outcome = cli(
        f"compare {TINY} --samples 8 --max-iterations 5 --plot c.pdf --logdir logs --methods",
        Path(methods),
    )
    assert outcome.code == 0
    assert "broken failed: broken at my code.py, line 6 gave an infeasible" in outcome.err
    lines = [line.split() for line in outcome.out.splitlines()]
    assert [each[:3] for each in lines[3:5]] == [["Your", "methods", "mine"], ["broken", "-", "-"]]
    assert [each[0] for each in lines[5:7]] == ["Optimisers", "Baselines"]
    assert Path("c.pdf").read_bytes().startswith(b"%PDF")
    for name in ("mine", "lbfgs", "random"):
        log = events(Path("logs", name))
        last = log.Scalars("comparison_curves/by_evaluations")[-1].value
        assert last == log.Scalars("results/delivered_rate")[0].value
    cli(f"compare {TINY} --methods", Path("my code.py:broken")).refused("infeasible")
    cli(f"compare {TINY} --methods", Path("pgam,my code.py:mien")).refused("did you mean 'mine'")
    assert {row.kind for row in METHODS.values()} < set(KINDS)


def test_over_drops_the_pairs_are_drops():
    source, options = small("half_circles", 2, 2), {"drops": 5, "samples": 6, "precoder": "rzf"}
    methods = [lambda problem: problem.random(), "random"]
    rows = torchstar.compare(source, methods, **options, logdir="logs")
    own, random = (torchstar.solve(source, method=each, **options) for each in methods)
    error = (own.drop_rates - random.drop_rates).std().item() / math.sqrt(5)
    assert rows["random"]["difference_error"] == pytest.approx(error)
    assert events(Path("logs/lambda")).Tags()["images"] == ["surface"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_higher_value_that_breaks_a_constraint_is_not_the_best():
    class Capped(torchstar.Utility):
        def forward(self, channels, system):
            return channels.abs().square().sum((-2, -1))[..., None]

        def overall(self, means):
            return means[..., 0]

        def constraints(self, means):
            return cap - means

    source = small()
    cap = 1.2 * torchstar.draw_channels(source, STEPS[0]).abs().square().sum((1, 2)).mean()

    def focused(problem):
        return torchstar.solve(source, starts=1).coefficients[None]

    rows = torchstar.compare(source, [first, focused], utility=Capped(), samples=100)
    assert rows["focused"]["value"] > 1.5 * rows["first"]["value"]
    assert (rows["focused"]["status"], rows["focused"]["difference"]) == ("infeasible", None)
    assert rows["first"]["seconds_to_best"] is not None


def test_names_are_kept_apart_and_a_shared_design_is_run_once():
    def ga(problem):
        return problem.random()

    told = set()
    methods = [first, functools.partial(first, index=1), ga, first, "lbfgs", "sampled", "pgam"]
    options = {"samples": 4, "max_iterations": 0, "callback": lambda name, *_: told.add(name)}
    rows = torchstar.compare(small_street(), methods, **options)
    assert list(rows) == ["first", "first-2", "own_ga", "lbfgs", "sampled", "pgam"]
    assert {name: row["same_as"] for name, row in rows.items() if row["same_as"]} == {
        "sampled": "lbfgs"
    }
    assert set(rows) - told == {"sampled"}


def test_ctrl_c_keeps_the_last_iterate_in_compare_and_no_point_in_a_sweep():
    def stopped(problem):
        yield from listed(problem)
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        rows = torchstar.compare(small(), [listed, stopped, "ga"], samples=4)
    assert list(rows) == ["listed", "stopped"]
    assert (rows["stopped"]["status"], rows["stopped"]["difference"]) == ("interrupted", 0)
    with pytest.raises(KeyboardInterrupt):
        torchstar.sweep(small(), {"method": [listed, stopped]}, samples=4, out="s.csv")
    assert Path("s.journal").read_text().count('"point"') == 1
    assert len(Path("s.csv").read_text().splitlines()) == 2


def test_a_sweep_gives_plain_rows_and_resumes_only_over_the_same_code():
    calls = []

    def made(index):
        def mine(problem):
            calls.append(index)
            return problem.random() * (1 + index)

        return mine

    def run(method):
        vary = {"elements": np.array([9, 6]), "method": [method, "random"]}
        return torchstar.sweep(small(), vary, samples=4, out="n.csv")

    rows = run(mine := made(0))
    assert [(row["elements"], row["method"]) for row in rows] == [
        (count, name) for count in (9, 6) for name in ("mine", "random")
    ]
    alone = torchstar.solve(small(rows=2, columns=3), method=lambda p: p.random(), samples=4)
    assert rows[2]["rate"] == pytest.approx(alone.simulated_rate.item())
    with open("n.csv", newline="", encoding="utf-8") as file:
        assert [list(row) for row in csv.DictReader(file)] == [list(row) for row in rows]
    assert (run(mine), len(calls)) == (rows, 2)
    with pytest.raises(torchstar.InputError, match="mine has changed"):
        run(made(1))
    with pytest.warns(UserWarning, match="1 points failed"):
        failed, random = torchstar.sweep(small(), {"method": [made(1), "random"]}, samples=4)
    assert "infeasible" in failed["error"]
    assert (failed["rate"], random["status"]) == (None, "not_designed")


def test_the_command_and_the_function_resume_each_other(cli):
    Path("mine.py").write_text(MINE)
    command = "sweep paper --json --vary power_dbm=0,10 --method mine.py:mine --samples 4"
    options = {"method": "mine.py:mine", "samples": 4, "out": "sweep.csv"}
    rows = torchstar.sweep("paper", {"power_dbm": range(0, 20, 10)}, **options)
    assert [row["iterations"] for row in rows] == [3, 3]
    assert cli(command).json["resumed"] == 2
    Path("mine.py").write_text(MINE.replace("3", "4"))
    cli(command).refused("mine.py has changed")


def test_loaded_arrays_are_swept_over_the_power_and_over_tables():
    arrays = link_arrays(4)
    table = torch.tensor([[0.6, 0.8], [0.6, -0.8j]])
    options = {"method": "random", "instantaneous": True}
    links = torchstar.links_from_arrays(**arrays)
    rows = torchstar.sweep(links, {"power_dbm": [10], "states": [None, table]}, **options)
    weaker = torchstar.links_from_arrays(**arrays | {"power_dbm": 10})
    rates = [torchstar.solve(weaker, states=each, **options).rate.item() for each in (None, table)]
    assert [row["rate"] for row in rows] == pytest.approx(rates)
    with pytest.raises(torchstar.InputError, match="only power_dbm can change"):
        torchstar.sweep(links, {"kappa_bs": [0.1]})


CODE = """
import functools, torch, numpy as np
RATE, TABLE = 0.1, {"a": np.ones(2), "b": {"x", "y"}}
def helper(x, power=2):
    return x ** power
class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(2))
    def forward(self, problem):
        return [helper(each) * RATE + TABLE["a"] for each in problem]
@torch.no_grad()
def wrapped(problem, network, steps):
    return network(problem)
method = functools.partial(wrapped, network=Network(), steps=5)
"""


def test_a_fingerprint_follows_all_that_a_method_uses_and_is_the_same_in_another_process():
    def digest(code):
        exec(code, scope := {"__name__": "__main__"})
        return fingerprint(scope["method"])

    edits = {"0.1": "0.2", "np.ones": "np.zeros", "power=2": "power=3", "**": "*", "=5": "=6"}
    edits |= {"torch.ones": "torch.zeros", '"y"': '"z"', "network(problem)": "problem"}
    assert len({digest(CODE), *(digest(CODE.replace(*each)) for each in edits.items())}) == 9
    script = f"# A comment changes nothing.\n{CODE}import torchstar.io.fingerprint as f\n"
    script += "print(f.fingerprint(method))"
    other = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert other.stdout.strip() == digest(CODE), other.stderr


# The axes that release 0.3 refused beside each method.
REFUSED = {
    "start starts": "pgam pgam_spectral pgam_network",
    "optimizer starts": "lbfgs",
    "optimizer start": "ga",
    "objective optimizer": "cascaded cascaded_corrected sampled",
    "objective": "delivered",
    "objective max_iterations": "site_one_pass",
    "objective starts": "site_ascent",
    "protocol": "es ms ms_rounded ts conventional",
    "start max_iterations": "random",
    "instantaneous": "instantaneous",
    "": "no_surface icsi",
}


def test_every_axis_that_release_0_3_took_beside_a_method_is_still_taken():
    for refused, names in REFUSED.items():
        for name in names.split():
            for key in set(METHODS[name].options) - set(refused.split()):
                if key in OPTIONS and OPTIONS[key].axis:
                    require_apart({"method": [name], key: [None]}, {}, ())
    vary = {"method": "'pgam',no_surface,", "optimizer": ["pgam", "ga"]}
    with pytest.warns(UserWarning, match="pgam sets optimizer itself"):
        rows = torchstar.sweep(small_street(), vary, samples=2, max_iterations=0)
    assert [row["status"] for row in rows] == ["not_designed"] * 4
