"""The released interface may grow, but nothing in it may go or change."""

import ast
import dataclasses
import inspect
import json
import re

import numpy as np
import pytest
import torch
import typer.main

import torchstar
from tests.helpers import FIXTURES, ROOT
from torchstar.cli.main import app
from torchstar.problem import parts
from torchstar.studies.compare import METHOD_NAMES

LAYERS = ["version", "errors", "user_code", "limits", "progress", "tensors", "threads", "scenario"]
LAYERS += ["propagation", "sources", "surfaces", "draws", "precoders"]
LAYERS += ["objectives", "search", "problem", "io", "networks", "methods"]
LAYERS += ["pictures"]
LAYERS += ["api", "learning", "studies", "cli"]
INTERNAL_FIELDS = ("correlation", "bs_factor", "bs_eigenvalues", "aggregate", "origin")
INTERNAL_FIELDS += ("classic", "levels_db", "los", "first_hop", "noise_watts", "rate_scale")
INTERNAL_FIELDS += ("second_hop", "direct_hop", "extent", "pilots", "kind", "is_classic", "grid")
INTERNAL_FIELDS += ("response", "receivers", "columns")
INTERNAL_FIELDS += ("has_direct_links", "random_users", "first_hop_amplitude", "other_layout")


def parameters(function):
    described = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = f"{place}:" if each.kind == each.POSITIONAL_OR_KEYWORD else ""
        described.append(position + str(each.replace(annotation=each.empty)))
    return described


def interface():
    """Every public name, with what a program can rely on in it."""
    found = {}
    for name in torchstar.__all__:
        value = getattr(torchstar, name)
        if inspect.isfunction(value):
            found[name] = parameters(value)
            continue
        own = [kind for kind in value.__mro__ if kind.__module__.startswith("torchstar")]
        members = {key for kind in own for key in vars(kind) if not key.startswith("_")}
        if dataclasses.is_dataclass(value):
            members |= {each.name for each in dataclasses.fields(value)}
        elif hasattr(value, "forward"):
            members |= set(parameters(value))
        if value is torchstar.Problem:  # The rest is for the built-in methods.
            members &= set(re.findall(r"`(\w+)`", value.__doc__.partition("public members")[2]))
        found[name] = sorted(members - set(INTERNAL_FIELDS))
        for key in found[name]:
            if inspect.isfunction(getattr(value, key, None)):
                found[f"{name}.{key}"] = parameters(getattr(value, key))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"torchstar {name}"] = [f"{each.opts[0]}={each.default}" for each in command.params]
    for name in ("PROTOCOLS", "OBJECTIVES", "OPTIMIZERS", "STARTS", "UTILITIES", "PRECODERS"):
        found[name.lower()] = list(getattr(parts, name))
    return found | {"methods": list(METHOD_NAMES)}


def test_public_names_and_flags_are_pinned():
    """After a deliberate addition, add its line to the file. Keywords and flags have no order."""
    found, pinned = interface(), json.loads((ROOT / "tests/public_interface.json").read_text())
    for name in found:
        if name in ("solve", "evaluate") or name.startswith("torchstar "):
            found[name], pinned[name] = sorted(found[name]), sorted(pinned[name])
    assert found == pinned


def test_imports_flow_one_way():
    for path in (ROOT / "torchstar").rglob("*.py"):
        layer = path.relative_to(ROOT / "torchstar").parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("torchstar."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(layer), path


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: torchstar.load("paper", overrides=["power_dbm=3"]),
        lambda: torchstar.load("paper", dtype=torch.float16),
        lambda: torchstar.solve(None),
        lambda: torchstar.solve("paper", out=3),
        lambda: torchstar.solve("paper", coupled="false"),
        lambda: torchstar.solve("paper", start=np.outer([1, 0], np.ones(64))),
        lambda: torchstar.save_result(torchstar.evaluate("paper", np.full((2, 64), 0.5)), "e.npz"),
        lambda: torchstar.Statistics.stack([torchstar.load("paper")])[0:0],
        lambda: torchstar.statistics_from_samples(
            np.ones((2, 2, 2)), np.ones((2, 2, 2)), path_gain=1
        ),
        lambda: torchstar.load_result(None),
        lambda: torchstar.DeterministicEquivalent("paper"),
    ],
)
def test_mistakes_in_python_are_input_errors(mistake):
    with pytest.raises(torchstar.InputError, match="; "):
        mistake()


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3", "0.4", "0.5"])
def test_all_that_a_release_had_is_still_there(release):
    """`auto` may stand for an old default: tests/methods holds that old calls resolve alike."""
    now = interface()
    for name, entries in json.loads((FIXTURES / f"interface_{release}.json").read_text()).items():
        kept = set(now[name])
        for option, default in (("objective", "gaussian"), ("precoder", "optimal")):
            kept |= {re.sub(rf"({option}='?)auto", rf"\1{default}", each) for each in now[name]}
        assert set(entries) <= kept, name
