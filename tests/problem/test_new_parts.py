"""A method, a precoder and a feasible set, each added by its code and one row of the table."""

from dataclasses import dataclass, replace

import pytest
import torch

import torchstar
from tests.helpers import assert_feasible, small, small_street
from torchstar.methods import baselines
from torchstar.precoders.directions import Fixed
from torchstar.problem import parts
from torchstar.problem.design import Design
from torchstar.problem.parts import MethodPart, PrecoderPart, ProtocolPart
from torchstar.surfaces.base import FeasibleSet
from torchstar.surfaces.charts import Sphere
from torchstar.surfaces.feasible import Lossless

pytestmark = [
    pytest.mark.usefixtures("short_searches", "undrawn"),
    pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning"),
]
BRIEF = {"samples": 8, "max_iterations": 4, "starts": 1}


def best_of_eight(problem):
    surfaces = torch.stack([problem.random() for _ in range(8)])
    best = problem.objective(surfaces).argmax(0)
    return Design.given(surfaces[best, torch.arange(problem.count)])


def equal_gain(channels, params):
    return Fixed.along(channels.sgn(), channels, params)


@dataclass(frozen=True)
class Lossy(FeasibleSet):
    def project(self, surface):
        return 0.8 * Sphere().project(surface)


@dataclass(frozen=True)
class EvenSplit(Lossless):
    def unquantised(self, surface):
        return 0.5**0.5 * torch.exp(1j * surface.angle())


@pytest.fixture
def add(monkeypatch):
    def added(table, name, code, row):
        monkeypatch.setattr(baselines, name, code, raising=False)
        monkeypatch.setitem(table, name, replace(row, code=f"methods.baselines:{name}"))

    return added


@pytest.fixture(autouse=True)
def new_parts(add):
    add(parts.METHODS, "eight", best_of_eight, MethodPart("Best of eight"))
    add(parts.PRECODERS, "egt", equal_gain, PrecoderPart("equal gain", interferes=True))
    add(parts.PROTOCOLS, "lossy", Lossy.of, ProtocolPart("lossy elements"))
    add(
        parts.PROTOCOLS,
        "even",
        EvenSplit.of,
        ProtocolPart("an even split", lossless=True, quantises=True),
    )


def paper():
    return small("paper")


def drops():
    return small("half_circles")


SETTINGS = {
    **{name: (paper, {"optimizer": name}) for name in ("pgam", "lbfgs", "ga", "pgam_paper")},
    "fresh draws": (small_street, {}),
    "drops": (drops, {"drops": 2}),
    "instantaneous": (small_street, {"instantaneous": True, "samples": 2}),
    "bits": (paper, {"phase_bits": 2}),
    "bits on fresh draws": (small_street, {"phase_bits": 1}),
    "bits by the GA": (paper, {"phase_bits": 2, "optimizer": "ga"}),
    "amplifiers": (lambda: small_street(amplifier_dbm=10), {}),
}


def solved(setting, **part):
    source, options = SETTINGS[setting]
    if "precoder" in part and "optimizer" in options:  # No equivalent was derived for it.
        options = options | {"objective": "sampled"}
    return torchstar.solve(source(), **BRIEF | options | part), options


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_new_method_reports_nothing_of_our_optimisers(setting):
    result, _ = solved(setting, method="eight")
    assert (result.status, result.algorithm) == ("finished", "The method eight.")
    assert {result.settings[key] for key in ("optimizer", "start", "starts", "tolerance")} == {None}
    assert result.simulated_rate > 0


def test_a_new_methods_settings_repeat_its_run():
    first = torchstar.solve(paper(), method="eight", protocol="ts", seed=3)
    keys = ("method", "protocol", "seed", "optimizer", "start", "starts", "max_iterations")
    assert first.settings["max_iterations"] is None
    again = {key: first.settings[key] for key in keys if key not in first.settings["automatic"]}
    assert torch.equal(torchstar.solve(paper(), **again).coefficients, first.coefficients)


def test_a_new_method_pays_for_the_pilots_that_it_asks_for(add):
    def listening(problem):
        problem.received_pilots(problem.random()[:1].expand(3, -1, -1))
        return Design.given(problem.random())

    add(parts.METHODS, "listening", listening, MethodPart("Listening"))
    source = small_street(pilot_dbm=30)
    result = torchstar.solve(source, method="listening", instantaneous=True, samples=2)
    assert result.pilots == (3 + 1) * source.users


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_new_precoder_goes_with_all_that_mrt_goes_with(setting):
    result, _ = solved(setting, precoder="egt")
    assert 0 < result.simulated_rate < solved(setting, precoder="optimal")[0].simulated_rate
    if result.precoders is not None:
        assert torch.allclose(result.precoders.abs(), torch.tensor(6**-0.5, dtype=torch.float64))


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_new_set_holds_under_every_search(setting):
    result, options = solved(setting, protocol="even")
    surfaces = result.coefficients / result.coefficients.norm(dim=-2, keepdim=True)
    assert torch.allclose(surfaces.abs(), torch.tensor(0.5**0.5, dtype=torch.float64))
    assert_feasible(surfaces if setting == "amplifiers" else result.coefficients, **options)


@pytest.mark.parametrize("optimizer", ["pgam", "lbfgs"])
def test_a_set_with_only_a_projection_reaches_its_optimum(optimizer):
    lossy = torchstar.solve(paper(), protocol="lossy", optimizer=optimizer)
    ideal = torchstar.solve(paper(), optimizer=optimizer)
    expected = torchstar.evaluate(paper(), 0.8 * ideal.coefficients).rate
    assert lossy.status == "converged"
    assert lossy.rate.item() == pytest.approx(expected.item(), abs=1e-3)


@pytest.mark.parametrize(
    "option",
    [
        {"phase_bits": 2},
        {"coupled": True},
        {"states": [[1, 0]]},
        {"overrides": {"amplifier_dbm": 10}},
    ],
)
def test_a_new_set_refuses_what_its_row_does_not_claim(option):
    with pytest.raises(torchstar.InputError, match="does not work with protocol lossy"):
        torchstar.solve("street", protocol="lossy", **option)


def test_the_manuals_table_follows_the_new_rows():
    table = parts.combinations()
    assert "| `amplifier` | precoder optimal, rzf, zf, mrt or egt;" in table
    protocols = "es, ms, ts, reflect, conventional, ms_rounded, uniform_split or even"
    assert f"| `phase_bits` | protocol {protocols}" in table


class WrongChart(Lossy):
    def chart(self, surface, polar):
        return Sphere()


class Amplifying(Lossy):
    def project(self, surface):
        return 2 * Sphere().project(surface)


@pytest.mark.parametrize(
    ("wrong", "options", "words"),
    [
        (Lossy, {"phase_bits": 2}, "the phases that phase_bits and coupled allow"),
        (Lossy, {"coupled": True}, "the phases that phase_bits and coupled allow"),
        (WrongChart, {"optimizer": "ga"}, "the nearest feasible"),
        (Amplifying, {}, "a passive element"),
    ],
)
def test_a_wrong_set_is_not_scored(add, wrong, options, words):
    add(parts.PROTOCOLS, "wrong", wrong.of, ProtocolPart("wrong", quantises=True, couples=True))
    with pytest.raises(torchstar.InputError, match=f"infeasible surface.* from {words}"):
        torchstar.solve(paper(), protocol="wrong", **BRIEF | options)


@pytest.mark.parametrize("options", [{}, {"protocol": "ts"}, {"target_rate": 1}])
def test_a_wrong_method_is_not_scored(add, options):
    add(parts.METHODS, "wrong", lambda p: Design.given(0.9 * p.random()), MethodPart("Wrong"))
    with pytest.raises(torchstar.InputError, match="wrong gave an infeasible surface"):
        torchstar.solve(paper(), method="wrong", **options)


def test_beams_beyond_the_budget_are_not_scored(add):
    def loud(problem):
        beams = torch.ones(problem.count, 1, 6, problem.training.users, dtype=torch.complex128)
        return Design.given(problem.random(), beams=beams)

    add(parts.METHODS, "loud", loud, MethodPart("Loud"))
    with pytest.raises(torchstar.InputError, match="times the budget"):
        torchstar.solve(small_street(), method="loud", instantaneous=True, samples=2)


def test_the_new_parts_run_in_a_comparison_and_a_sweep():
    options = BRIEF | {"protocol": "even", "precoder": "egt"}
    rows = torchstar.compare(small_street(), ["eight", "pgam"], **options)
    assert [row["status"] for row in rows.values()] == ["finished", "max_iterations"]
    vary = {"method": ["eight"], "protocol": ["even", "lossy"], "precoder": ["egt", "mrt"]}
    rows = torchstar.sweep(small_street(), vary, samples=8)
    assert [row["status"] for row in rows] == ["finished"] * 4
    assert len({row["simulated_rate"] for row in rows}) == 4
