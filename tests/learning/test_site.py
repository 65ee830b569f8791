import numpy as np
import pytest
import torch

import torchstar
from tests.helpers import FIXTURES, ROOT, assert_feasible, events, link_arrays, load, street_keys
from torchstar.learning.provenance import changes
from torchstar.learning.recipe import SiteRecipe, load_recipe
from torchstar.learning.tasks import OneSource
from torchstar.networks.checkpoint import NAMED, read_checkpoint
from torchstar.networks.site_network import Users
from torchstar.tensors import CPU, tensors_in

pytestmark = pytest.mark.usefixtures("blank_figures")

TASK = OneSource(SiteRecipe(site="street"))


def one_pass(source, checkpoint="street", **options):
    return torchstar.solve(
        source, checkpoint=checkpoint, max_iterations=0, **{"samples": 2} | options
    )


@pytest.mark.parametrize("count", [2, 6])
def test_one_pass_delivers_95_percent_of_a_solve_on_unseen_users(count):
    batch = TASK.instances.drops(6, count, np.random.default_rng(count))
    first = one_pass(batch, samples=100)
    assert_feasible(first.coefficients)
    assert first.rate.mean() > 0.95 * torchstar.solve(batch, starts=1, samples=100).rate.mean()


def test_the_users_order_and_the_batch_do_not_matter():
    backwards = load("street", users=street_keys()["users"][::-1])
    together = one_pass(torchstar.Statistics.stack([load("street"), backwards])).coefficients
    for surface in together:
        torch.testing.assert_close(surface, one_pass("street").coefficients, atol=1e-3, rtol=0)


def test_training_sees_the_users_and_the_rates_of_whole_scenarios():
    batch, deferred = (TASK.instances.drops(2, 4, np.random.default_rng(5), k) for k in (0, 1))
    for ours, theirs in zip(
        list(tensors_in(Users.at(deferred)))[:-1], tensors_in(Users.at(batch)), strict=False
    ):
        torch.testing.assert_close(ours, theirs)
    exact = one_pass(batch, samples=1500)
    torch.testing.assert_close(deferred.gains(exact.coefficients), batch.gains(exact.coefficients))
    TASK.to(CPU)
    problem = TASK.instances.problem.on(deferred.to(torch.float32))
    rates = problem.objective(exact.coefficients, 1500)
    assert ((rates - exact.rate).abs() < 0.01 + 4 * exact.simulated_rate_error).all()


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("surface.rows", 8),
        ("surface.facing_deg", 85),
        ("base_station.position", [-20, 40, 12]),
        ("base_station.path_gain_db", -80),
        ("base_station.departure.spread_deg", 5),
        ("wavelength_m", 0.1),
    ],
)
def test_another_site_is_refused_with_the_key_that_differs(key, value):
    with pytest.raises(torchstar.InputError, match=f"checkpoint street: .*{key} is "):
        one_pass(torchstar.load("street", overrides={key: value}))


def test_a_link_set_has_no_site():
    with pytest.raises(torchstar.InputError, match="one placed site"):
        one_pass(torchstar.links_from_arrays(**link_arrays()))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"users": street_keys()["users"][:1]}, "1 users, not 2 to 6"),
        ({"users.1.path_gain_db": -85}, r"path_gain_db of user 2 \(index 1\) is -85"),
        ({"users.1.position": [20, -60, 1.5]}, "distance and height"),
        ({"users.1.rician_db": None}, "rician_db"),
        ({"power_dbm": 40}, "power_dbm differs"),
    ],
)
def test_users_outside_its_ranges_get_a_warning_and_a_surface(overrides, message):
    with pytest.warns(UserWarning, match=f"outside the ranges.*{message}"):
        assert_feasible(one_pass(torchstar.load("street", overrides=overrides)).coefficients)


def test_the_example_trains_resumes_and_serves_its_site(cli):
    site, recipe = ROOT / "examples/plaza.yaml", ROOT / "examples/plaza_recipe.yaml"
    short = "--json --set steps=200 --set batch_size=16 --set validation_batches=1 --set layers=2"
    short += " --set learning_rate=4e-3 --set starts=1 --set samples=50"
    trained = cli("train", recipe, short).json
    figures = trained["validation_rate"]
    assert 0.85 * figures["full_solve"] < figures["one_pass"] < figures["full_solve"]
    logged = events(trained["logdir"]).Scalars("validation/one_pass")[-1].value
    assert logged == pytest.approx(figures["one_pass"])
    assert cli("train", recipe, short).json["resumed_from_step"] == 200
    rates = [
        cli("solve --json --max-iterations 0 --samples 200", site, start).json["rate"]
        for start in (f"--checkpoint {trained['checkpoint']}", "--start random")
    ]
    assert rates[0] > rates[1] + 1
    cli("solve street --checkpoint", trained["checkpoint"]).refused("another site")
    cli("train --out other --checkpoint street", recipe).refused("another site")


def test_a_site_with_regions_gives_its_ranges_to_the_network():
    short = {"steps": 1, "layers": 1, "validation_batches": 1, "max_iterations": 0, "samples": 2}
    network = torchstar.train("three_users", **short)
    assert_feasible(torchstar.solve("three_users", method=network, drops=2, samples=2).coefficients)
    far = torchstar.load("three_users", overrides={"users.0.position.x": [60, 90]})
    with pytest.warns(UserWarning, match="outside the ranges.*path_gain_db"):
        torchstar.solve(far, method=network, drops=2, samples=2)
    with pytest.raises(torchstar.InputError, match="another site"):
        torchstar.solve("street", start=network)


def test_bad_site_recipes_are_refused(cli):
    cli("train --set site=storefront").refused("site", "not placed")
    cli("train --set site=street --set users.count=[3,2]").refused("count", "low ≤ high")
    cli("train --set site=street --set utility=sum").refused("utility")
    cli("train --set site=street --checkpoint shipped").refused("is for a site's network")
    cli("train three_users --set instantaneous=true").refused("network: site", "instantaneous")
    cli("train street --set protocol=ts").refused("protocol ts", "regions")
    cli("train --checkpoint street").refused("holds a site's network")


def test_the_recipe_file_made_the_shipped_model():
    recipe, about = (
        load_recipe(ROOT / "training/street.yaml", {}),
        read_checkpoint(NAMED["street"]).about,
    )
    assert about["steps_done"] == recipe.steps
    assert changes(about, OneSource(recipe).about()) == []
    default = OneSource(SiteRecipe(site="street", steps=recipe.steps))
    assert default.about() == OneSource(recipe).about()


def test_a_checkpoint_of_format_2_still_gives_its_surface():
    surface = one_pass("street", FIXTURES / "checkpoint_v2.safetensors").coefficients
    assert load("street").gains(surface).tolist() == pytest.approx(
        [129.7355, 266.6364, 45.8133, 383.9319], rel=1e-4
    )
