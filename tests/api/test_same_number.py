"""Each kind of problem gives one number in `solve`, `evaluate`, `compare` and `sweep`."""

import pytest

import torchstar
from examples.noma import Noma
from tests.helpers import FIXTURES, link_arrays, small, small_street

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Runs this short earn many.
SHORT = {"max_iterations": 3, "starts": 1, "samples": 12}


def gain(channels, system):
    return channels.abs().square().sum(-2).log().mean(-1)


def best_of_three(problem):
    best = None
    for surfaces in (problem.random() for _ in range(3)):
        value = problem.objective(surfaces, samples=4).sum()
        best = (value, surfaces) if best is None or value > best[0] else best
        yield best[1]


def links(snapshots=12, **keys):
    return torchstar.links_from_arrays(**link_arrays(snapshots) | keys)


def street(**keys):
    return small_street(surface__rows=2, surface__columns=2, **keys)


def random_users():
    return small("half_circles", 2, 2, base_station__antennas=4)


# A new kind of problem gets a line: what makes its source, and the options of `solve`.
CASES = {
    "prediction": (small, {"method": "pgam"}),
    "delivered": (street, {"utility": "sum_rate", "precoder": "rzf"}),
    "links": (links, {}),
    "ts": (street, {"method": "ts", "precoder": "zf"}),
    "table": (street, {"states": FIXTURES / "states/diode.csv"}),
    "pilots": (lambda: links(pilot_dbm=20), {}),
    "own utility": (street, {"utility": gain}),
    "constraints": (
        lambda: torchstar.links_from_arrays(**link_arrays(12, users=2)),
        {"utility": Noma(0.01)},
    ),
    "target rate": (links, {"target_rate": 0.5}),
    "instantaneous": (lambda: links(4), {"instantaneous": True}),
    "instantaneous with pilots": (lambda: links(pilot_dbm=20), {"instantaneous": True}),
    "own method": (street, {"method": best_of_three}),
    "active": (lambda: street(amplifier_dbm=0), {"precoder": "zf"}),
    "baseline": (street, {"method": "random"}),
    "drops": (random_users, {"drops": 3, "objective": "delivered"}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_command_finds_the_same_number(case):
    source, options = CASES[case][0](), {"method": "es"} | SHORT | CASES[case][1]
    solution = torchstar.solve(source, **options)
    key = "simulated_rate" if solution.value is None else "value"
    expected = pytest.approx(getattr(solution, key).item(), rel=1e-9)

    again = {name: options[name] for name in ("samples", "utility") if name in options}
    again["holdout"] = solution.settings["holdout"]
    assert getattr(torchstar.evaluate(source, solution, **again), key).item() == expected

    (point,) = torchstar.sweep(source, {"seed": [0]}, **options)
    (row,) = torchstar.compare(source, [options.pop("method")], **options).values()
    assert point[key] == expected
    # `compare` assumes pilots that a source does not state, and then calls this rate the known one.
    assumed = source.pilots is None and "perfect_csi_rate" in row
    assert row["perfect_csi_rate" if assumed else key] == expected
    if solution.power_dbm is not None:
        key, expected = "power_dbm", pytest.approx(solution.power_dbm.item(), rel=1e-9)
        assert [point[key], row[key]] == [expected, expected]
    assert row["curve_values"][-1] == expected
    if (
        solution.settings["objective"] == "gaussian"
    ):  # Without a method a sweep's rate is predicted.
        (point,) = torchstar.sweep(source, {"start": ["random"]}, **options)
        assert [point["rate"], row["rate"]] == pytest.approx([solution.rate.item()] * 2)
