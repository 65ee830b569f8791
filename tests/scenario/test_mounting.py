import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchstar
from tests.helpers import FIXTURES, load, random_surface, small, small_street, street_keys
from torchstar.draws.factors import plane_waves
from torchstar.draws.fading import fading_of
from torchstar.networks.site import Site, UserRanges
from torchstar.pictures.beams import beam_pattern
from torchstar.problem.options import Options
from torchstar.scenario.schema import Scenario
from torchstar.sources.from_scenario import Scene
from torchstar.tensors import CPU, device_generator

MOUNTED = {"surface__tilt_deg": -25, "surface__spacing": [0.5, 0.3], "surface__pattern_exponent": 1}


@pytest.mark.parametrize(("name", "rate"), [("ceiling", 27.571), ("unequal_spacing", 19.426)])
def test_lines_of_sight_add_up_to_the_known_rate(name, rate):
    solution = torchstar.solve(FIXTURES / f"{name}.yaml", starts=1, samples=2)
    assert solution.rate.item() == pytest.approx(rate, abs=1e-3)


@pytest.mark.parametrize("degrees", [-90, 35, 150])
def test_turning_the_scene_about_the_surfaces_x_axis_changes_nothing(degrees):
    keys = street_keys()
    centre, facing = np.array(keys["surface"]["position"], float), keys["surface"]["facing_deg"]
    axis = np.array([-np.sin(np.radians(float(facing))), np.cos(np.radians(float(facing))), 0])

    def turned(tilt):
        turn = Rotation.from_rotvec(-np.radians(tilt) * axis)
        nodes = {f"users__{k}": user for k, user in enumerate(keys["users"])}
        moved = {
            f"{key}__position": centre + turn.apply(np.array(node["position"], float) - centre)
            for key, node in (nodes | {"base_station": keys["base_station"]}).items()
        }
        mounting = MOUNTED | {"surface__tilt_deg": tilt, "base_station__facing_deg": facing}
        return small_street(**mounting, **moved)

    upright, tilted = (
        torchstar.evaluate(turned(each), random_surface(12), samples=20) for each in (0, degrees)
    )
    assert tilted.rate.item() == pytest.approx(upright.rate.item(), rel=1e-6)


@pytest.mark.parametrize(
    "scattering",
    ["isotropic", "uncorrelated", {"azimuth_deg": 30, "elevation_deg": -20, "spread_deg": 15}],
)
def test_correlations_and_draws_follow_each_spacing(scattering):
    correlation = small(surface__spacing=[0.2, 0.9], users__0__scattering=scattering).correlation
    row, column = np.divmod(np.arange(12), 4)
    x, y = (each[:, None] - each for each in (0.2 * column, 0.9 * row))
    expected = np.sinc(2 * np.hypot(x, y)) if scattering == "isotropic" else np.eye(12)
    if isinstance(scattering, dict):
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        az, el = np.radians(30 + 15 * nodes)[:, None], np.radians(-20 + 15 * nodes)
        phases = np.multiply.outer(x, np.sin(az) * np.cos(el)) + y[..., None, None] * np.sin(el)
        expected = np.exp(2j * np.pi * phases) @ weights @ weights / weights.sum() ** 2
    np.testing.assert_allclose(correlation.dense().users[0], expected, atol=1e-6)
    factor = plane_waves(correlation.scattering[1:2], correlation.grid)
    rows = factor.project(torch.eye(12, dtype=torch.complex128))
    np.testing.assert_allclose(rows @ rows.mH, expected, atol=1e-3)


@pytest.mark.parametrize("stated", [{}, {"path_gain_db": -60}], ids=["derived", "stated"])
def test_the_pattern_weakens_both_links_by_their_cosines(stated):
    users = [{"position": [0, 4, 1]} | stated, {"position": [0, 0, 7]}]  # below, and above
    even, shaped = (
        load(FIXTURES / "ceiling.yaml", users=users, surface__pattern_exponent=q) for q in (0, 3)
    )
    assert even.side.tolist() == [1, 0]
    cosines = np.array([4 / np.hypot(4, 4), 1]) * 5 / np.hypot(10, 5)
    np.testing.assert_allclose(shaped.path_gain / even.path_gain, cosines**3)


def test_the_pattern_of_beams_is_a_far_users_gain():
    user = {"position": [-3e5, -4e5, 1e5], "rician_db": "inf", "path_gain_db": -64}
    street, surface = small_street(impairments={}, users=[user], **MOUNTED), random_surface(12)
    pattern = beam_pattern(street, surface, *street.correlation.scattering[1, 1:3, None])
    assert pattern[street.side, 0, 0].item() == pytest.approx(street.gains(surface).item(), 1e-4)


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        ("paper", {"surface.tilt_deg": 10}, "tilt_deg: it needs the geometry; add surface.facing"),
        ("paper", {"surface.pattern_exponent": 1}, "pattern_exponent: it needs the geometry"),
        ("street", {"surface.pattern_exponent": -1}, "pattern_exponent: got -1"),
        ("street", {"surface.spacing": [0.5]}, r"spacing: give one number or \[along x, along y\]"),
        ("street", {"surface.spacing": "0.5, 0.4"}, "spacing: give one number or"),
        ("street", {"surface.spacing": [0, 5, 0, 4]}, "decimal comma"),
        ("street", {"surface.spacing": [0.5, 0]}, "surface.spacing.1: got 0"),
        (FIXTURES / "ceiling.yaml", {"surface.tilt_deg": 90}, "behind.* and tilt_deg to -90"),
    ],
)
def test_a_bad_mounting_is_refused(source, overrides, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.load(source, overrides=overrides)


@pytest.mark.parametrize(
    ("key", "value"), [("tilt_deg", -5), ("spacing", [0.5, 0.45]), ("pattern_exponent", 1)]
)
def test_another_mounting_is_another_site(key, value):
    source = load("street", **{f"surface__{key}": value})
    with pytest.raises(torchstar.InputError, match=f"another site: surface.{key} is "):
        torchstar.solve(source, checkpoint="street", max_iterations=0)


@pytest.mark.parametrize("tilt", [-25, -90])
def test_a_mounted_site_trains_on_the_users_that_it_will_serve(tilt):
    station = {"base_station__position": [-25, 40, 2]}
    keys = small_street(**MOUNTED | {"surface__tilt_deg": tilt}, **station).origin["scenario"]
    scene = Scene(Scenario.parse(keys))
    drops = UserRanges().population(scene.layout, 4).drops(5, 0, 3)
    batch = scene.statistics(drops)
    fading = fading_of(scene.example()).with_users(scene.links(drops), scene.grid, coarse=True)
    user_links = fading.users[0].draw(2000, device_generator(CPU, 0, "ascent"))[0, :, 0]
    assert (
        user_links.mT @ user_links.conj() / 2000 - batch.correlation.dense().users[0, 0]
    ).abs().max() < 0.1

    site = Site({"site": keys, "recipe": {"users": {}, "utility": "max_min", "precoder": "zf"}})
    site.warn_of_novelty(batch, Options(precoder="zf"))
    if tilt != -90:  # A ceiling sees its users in nearly all directions.
        high = keys["users"][0] | {"position": [0, 10, 12]}
        other = small_street(**keys | {"users": [high] * 2})
        with pytest.warns(UserWarning, match="distance and height"):
            site.warn_of_novelty(other, Options(precoder="zf"))
