"""A sweep's axes that are neither a key of the source nor a plain option."""

import csv

import numpy as np
import pytest

import torchstar
from tests.helpers import link_arrays, load
from torchstar.studies.arguments import grid_for


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_elements_take_the_grid_nearest_to_square():
    grids = {count: tuple(grid_for(count).values()) for count in (1, 36, 120, 128)}
    assert grids == {1: (1, 1), 36: (6, 6), 120: (10, 12), 128: (8, 16)}
    with pytest.warns(UserWarning, match="1×17"):
        grid_for(17)


def test_methods_give_delivered_rates_and_plot_again_without_solving(cli, tmp_path):
    grid = "sweep paper --json --vary elements=6,9 --vary method=es,ts,no_surface --samples 20"
    outcome = cli(grid)
    assert (outcome.json["failed"], outcome.json["unconverged"]) == (0, 0)
    assert "no user has a direct link" in outcome.err
    rows = table(tmp_path / "sweep.csv")
    assert {row["rate_is"] for row in rows} == {"delivered"}
    source = load("paper", surface__rows=2, surface__columns=3)
    rates = [torchstar.solve(source, protocol=p, samples=20).simulated_rate for p in ("es", "ts")]
    assert [float(row["rate"]) for row in rows[:3]] == pytest.approx([*map(float, rates), 0])
    assert cli(grid, "--plot n.pdf").json["resumed"] == 6
    assert table(tmp_path / "sweep.csv") == rows  # with the same seconds
    assert (tmp_path / "n.pdf").read_bytes().startswith(b"%PDF")


def test_on_a_link_file_every_method_meets_the_held_out_snapshots(cli, tmp_path):
    arrays = link_arrays(8)
    np.savez("links.npz", **arrays)
    np.savez("last.npz", **{k: v[6:] if k.endswith("link") else v for k, v in arrays.items()})
    cli("sweep links.npz --vary method=instantaneous,no_surface")
    adapted, direct = (float(row["rate"]) for row in table(tmp_path / "sweep.csv"))
    alone = torchstar.solve("last.npz", instantaneous=True, optimizer="lbfgs")
    assert adapted == pytest.approx(alone.rate.item())
    assert direct == pytest.approx(
        torchstar.evaluate(
            "last.npz", np.zeros((2, alone.coefficients.shape[-1]), complex)
        ).rate.item()
    )
    cli("sweep links.npz --vary elements=4 --overwrite").refused("elements", "scenario")


def test_an_axis_that_something_overrides_is_refused(cli):
    cli("sweep paper --vary elements=4 --set surface.rows=3").refused("drop surface.rows")
    cli("sweep paper --vary method=ms --vary protocol=es,ts").refused("the method ms sets it")
    cli("sweep paper --vary method=icis").refused("icsi")
    cli("sweep paper --vary elements=0").refused("elements")
    cli("sweep paper --vary elements=4 --plot n.jpg").refused(".pdf")
