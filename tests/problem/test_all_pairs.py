"""Any two parts are refused together at the entrance, or else they work in a whole solve."""

import functools
import itertools
import math
import random

import pytest

import torchstar
from examples.surfaces import Lossy
from tests.helpers import assert_feasible, link_arrays, load
from torchstar.api.entrance import case_of
from torchstar.objectives import frozen
from torchstar.problem.options import Options
from torchstar.problem.parts import OBJECTIVES, OPTIMIZERS, PRECODERS, PROTOCOLS, STARTS
from torchstar.progress import Monitor

# Such short runs on so few draws get several warnings.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TABLE = [[0.6, 0.5j], [-0.75, 0.2 - 0.5j]]
ACTIVE_TABLE = [[3, 0], [-3, 0], [0, 2j], [0, -2j]]


def received(channels, system):
    """Each user's rate if it were served alone, on what the base station knows of the channels."""
    beams = system.estimate(channels)
    beams = beams * (system.power / beams.abs().square().sum((-2, -1), keepdim=True)).sqrt()
    return (1 + system.sinrs(channels, beams)).log2()


def total(channels, system):
    return received(channels, system).sum(-1)


class Floored(torchstar.Utility):
    def forward(self, channels, system):
        return received(channels, system)

    def overall(self, means):
        return means.sum(-1)

    def constraints(self, means):
        return means.sum(-1, keepdim=True) - 1e-6


def two_guesses(problem):
    yield problem.random()
    yield problem.random()


# An option that a row leaves out keeps its default.
PARTS = {
    "source": ["paper", "street", "half_circles", "links"],
    "pilot_dbm": [30],
    "amplifier_dbm": [10],
    "protocol": list(PROTOCOLS),
    "objective": list(OBJECTIVES),
    "optimizer": list(OPTIMIZERS),
    "precoder": list(PRECODERS),
    "start": list(STARTS),
    "utility": ["sum_rate", total, Floored()],
    "method": ["random", two_guesses],
    "max_min": ["ergodic", "per_draw"],
    "phase_bits": [2],
    "coupled": [True],
    "states": ["table"],
    "surface_model": [Lossy],
    "group_size": [2],
    "reciprocal": [True],
    "instantaneous": [True],
    "target_rate": [0.01],
    "outage": [0.1],
    "certify": [True],
}
CHOICES = [(name, value) for name, values in PARTS.items() for value in values]
# Some pairs need another part, as the optimiser `ga` needs another objective on `street`.
THIRD_PARTS = [{}, {"objective": "sampled"}]
SOURCE_KEYS = ("pilot_dbm", "amplifier_dbm")


@functools.cache
def source_of(name, *keys):
    keys = {key: value for key, value in zip(SOURCE_KEYS, keys, strict=True) if value is not None}
    if name == "links":
        return torchstar.links_from_arrays(**link_arrays(12, elements=4), **keys)
    return load(name, surface__rows=2, surface__columns=2, base_station__antennas=8, **keys)


def arguments(row):
    options = dict(row)
    source = source_of(options.pop("source", "paper"), *map(row.get, SOURCE_KEYS))
    options = {name: value for name, value in options.items() if name not in SOURCE_KEYS}
    if "states" in options:
        options["states"] = ACTIVE_TABLE if "amplifier_dbm" in row else TABLE
    if source.random_users and "instantaneous" not in row:
        options["drops"] = 2
    return source, options | {"starts": 1, "max_iterations": 2, "tolerance": 0.1, "samples": 4}


def is_accepted(row):
    source, options = arguments(row)
    try:
        case_of(source, Options.among(options), Monitor())
    except torchstar.InputError:
        return False
    return True


def covering_rows(seed=0):
    """Rows that hold every accepted pair. Each begins with one, and takes what else it can."""
    rng, rows = random.Random(seed), []
    pairs = [pair for pair in itertools.combinations(CHOICES, 2) if pair[0][0] != pair[1][0]]
    missing = set(map(frozenset, pairs))
    for pair in pairs:
        if frozenset(pair) not in missing:
            continue
        row = next(filter(is_accepted, (third | dict(pair) for third in THIRD_PARTS)), None)
        if row is None:
            continue
        left = [each for each in rng.sample(CHOICES, len(CHOICES)) if each[0] != "method"]
        while left := [each for each in left if each[0] not in row]:
            gains = [
                sum(frozenset([each, held]) in missing for held in row.items()) for each in left
            ]
            name, value = left.pop(gains.index(max(gains)))
            if max(gains) and is_accepted(row | {name: value}):
                row[name] = value
        covered = map(frozenset, itertools.combinations(row.items(), 2))
        # A given method replaces the search, so its row does not test the search's own pairs.
        missing -= {each for each in covered if "method" not in row or "method" in dict(each)}
        rows.append(row)
    return rows


def check(row, folder):
    source, options = arguments(row)
    solution = torchstar.solve(source, **options, out=folder / "result.npz")
    assert solution.status != "failed"
    if not row.keys() & {"states", "amplifier_dbm", "surface_model", "group_size"}:
        assert_feasible(solution.coefficients, **options)
    stored = torchstar.load_result(folder / "result.npz")
    own = {"utility": row["utility"]} if callable(row.get("utility")) else {}
    name = "value" if own else "simulated_rate"
    if row.get("method") == "random":  # Each draw builds a new surface.
        own["surface_model"] = row.get("surface_model")
    holdout = stored.settings["holdout"] or None
    again = torchstar.evaluate(source, stored, samples=4, holdout=holdout, **own)
    score = getattr(solution, name).item()
    assert 0 < score < math.inf or row.get("protocol") in ("ms_rounded", "reflect")
    assert getattr(again, name).item() == pytest.approx(score, rel=1e-4, abs=1e-9)


@pytest.mark.usefixtures("short_searches")
def test_every_accepted_pair_gives_a_score_that_its_file_repeats(tmp_path, monkeypatch):
    monkeypatch.setattr(frozen, "FROZEN_SAMPLES", 4)
    for row in covering_rows():
        try:
            check(row, tmp_path)
        except Exception as error:
            error.add_note(f"with {row}")
            raise


@pytest.mark.parametrize(
    "row",
    [
        {"method": "random", "states": "table", "protocol": "ts"},
        {"method": "random", "phase_bits": 2, "coupled": True},
        {"utility": total, "states": "table", "instantaneous": True, "target_rate": 0.01},
    ],
)
def test_larger_combinations(row, tmp_path):
    check(row, tmp_path)
