import zipfile
from contextlib import nullcontext

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchstar
from tests.helpers import (
    FIXTURES,
    channels_by_hand,
    link_arrays,
    random_surface,
    small,
    small_street,
)

LINKS = ("bs_link", "user_link", "direct_link")


def rate_by_hand(arrays, surface, part=slice(None)):
    channels = channels_by_hand(arrays, surface)[part]
    return torchstar.optimal_precoder(channels, 1.0).rate.mean().item()


def as_matlab(array):
    """Snapshots last, and no trailing axes of length 1 beyond the second."""
    moved = np.moveaxis(array, 0, -1)
    return moved[..., 0] if moved.shape[-1] == 1 else moved


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            file[name] = np.rec.fromarrays([np.real(value).T, np.imag(value).T], names="real,imag")


@pytest.mark.parametrize(
    "save", [lambda p, a: np.savez(p, **a), scipy.io.savemat, save_hdf5], ids=["npz", "v7", "v7.3"]
)
@pytest.mark.parametrize("arrange", [np.asarray, as_matlab], ids=["first", "last"])
@pytest.mark.parametrize(("snapshots", "users"), [(7, 3), (7, 1), (1, 3), (1, 1)])
def test_every_layout_gives_the_same_rate(save, arrange, snapshots, users, tmp_path):
    arrays = link_arrays(snapshots, users=users)
    path = tmp_path / ("links.mat" if save in (scipy.io.savemat, save_hdf5) else "links.npz")
    save(path, {k: arrange(v) if k in LINKS else np.atleast_2d(v) for k, v in arrays.items()})
    if save is save_hdf5:
        with h5py.File(path, "r+") as file:
            for name in ("side", "noise_dbm", "power_dbm"):
                del file[name]
                file[name] = arrays[name]
    rate = torchstar.evaluate(path, random_surface(6)).rate.item()
    assert rate == pytest.approx(rate_by_hand(arrays, random_surface(6)))


@pytest.mark.parametrize("axes", [(0, 1), (1, 0)], ids=["S, N", "N, S"])
def test_a_fixed_link_and_one_users_dropped_axis(axes):
    arrays = link_arrays(7, users=1)
    arrays["bs_link"] = arrays["bs_link"][0]
    given = arrays | {name: arrays[name][:, 0].transpose(axes) for name in LINKS[1:]}
    # With one side, a matrix S×N might also be K×N.
    with pytest.warns(UserWarning, match="several users") if axes == (0, 1) else nullcontext():
        links = torchstar.links_from_arrays(**given)
    assert links.bs_link.shape == (7, 4, 6)
    assert torchstar.evaluate(links, random_surface(6)).rate.item() == pytest.approx(
        rate_by_hand(arrays, random_surface(6))
    )


def test_two_readings_are_refused_until_one_is_named(cli):
    arrays = link_arrays(3, antennas=3, elements=3)
    np.savez("cube.npz", **arrays | {name: as_matlab(arrays[name]) for name in LINKS})
    cli("solve cube.npz").refused("ambiguous", "snapshot_axis=last")
    links = torchstar.load("cube.npz", overrides={"snapshot_axis": "last"})
    assert np.array_equal(links.user_link, arrays["user_link"])


def spoiled(name, index, value):
    array = link_arrays()[name]
    array[index] = value
    return {name: array}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoiled("user_link", (17, 1, 2), np.nan), r"user_link: .*NaN.*\[17, 1, 2\]"),
        ({"bs_link": 20 * np.log10(np.abs(link_arrays()["bs_link"]))}, "bs_link: .*look like dB"),
        ({"user_link": -20 * np.log10(np.abs(link_arrays()["user_link"]))}, "user_link: .*like dB"),
        (
            spoiled("user_link", np.s_[:, 2], 0) | spoiled("direct_link", np.s_[:, 2], 0),
            r"user 3 \(index 2\) has no path at all",
        ),
        ({"user_link": link_arrays()["user_link"][:30]}, "do not fit together"),
        ({"side": "tr"}, "side: got 2 sides for 3 users"),
    ],
)
def test_bad_links_are_refused(change, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.links_from_arrays(**link_arrays() | change)


def test_a_file_too_large_for_memory_is_refused_unread(cli):
    np.savez("huge.npz", **{k: v for k, v in link_arrays().items() if k != "bs_link"})
    with zipfile.ZipFile("huge.npz", "a") as archive, archive.open("bs_link.npy", "w") as file:
        header = {"descr": "<c16", "fortran_order": False, "shape": (10**9, 64, 1024)}
        np.lib.format.write_array_header_1_0(file, header)
    cli("solve huge.npz").refused("bs_link", "GB of memory", "fewer snapshots")


def test_the_last_snapshots_are_held_out_and_reported_on(cli):
    arrays = link_arrays()
    np.savez("links.npz", **arrays)
    table = cli("solve links.npz --out surface.mat").out
    assert "M = 4, N = 6, K = 3" in table
    assert "40, of which the last 10 are held out" in table
    result = torchstar.load_result("surface.mat")
    assert result.rate.item() == pytest.approx(
        rate_by_hand(arrays, result.coefficients, slice(30, None))
    )
    assert cli("evaluate links.npz --surface surface.mat --json").json["rate"] == pytest.approx(
        result.rate.item()
    )
    arrays["user_link"][30:] *= 1j * np.arange(1, 7)
    assert torch.equal(
        torchstar.solve(torchstar.links_from_arrays(**arrays)).coefficients, result.coefficients
    )


def test_few_snapshots_and_none_held_out_are_warned_of():
    with pytest.warns(UserWarning, match="only 3 snapshots .* fit their noise"):
        torchstar.solve(torchstar.links_from_arrays(**link_arrays(6)), starts=1, holdout=0.5)
    with pytest.warns(UserWarning, match="no snapshot is held out"):
        torchstar.solve(torchstar.links_from_arrays(**link_arrays()), starts=1, holdout=0)


def test_one_snapshot_of_one_user_on_one_antenna_has_the_closed_form():
    arrays = link_arrays(1, antennas=1, users=1)
    amplitude = (
        np.abs(arrays["bs_link"] * arrays["user_link"]).sum() + np.abs(arrays["direct_link"]).sum()
    )
    solution = torchstar.solve(torchstar.links_from_arrays(**arrays, snapshot_axis="first"))
    assert solution.sinr.item() == pytest.approx(amplitude**2 / 1e-12, rel=1e-4)
    assert solution.simulated_rate_error is None


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "source",
    [
        small_street(users__0__priority=2),
        small(impairments__distortion="aggregate"),
        torchstar.load(FIXTURES / "saved_by_octave.mat"),
    ],
    ids=["placed", "rayleigh", "matrices"],
)
def test_a_drawn_file_delivers_what_its_source_does(source, suffix, tmp_path):
    links, surface = (
        torchstar.draw(source, 1000, out=tmp_path / f"links.{suffix}"),
        random_surface(source.elements),
    )
    in_file, drawn = (
        torchstar.evaluate(each, surface) for each in (tmp_path / f"links.{suffix}", links)
    )
    torch.testing.assert_close(in_file.rate, drawn.rate)
    simulated = torchstar.evaluate(source, surface, samples=1000).simulated_rate
    assert abs(drawn.rate - simulated) < 3 * 2**0.5 * drawn.simulated_rate_error


def test_draw_as_a_command_and_from_a_link_file(cli):
    assert cli("draw street --samples 9 --out a.mat --json").json["snapshots"] == 9
    cli("draw a.mat --samples 4 --out b.npz")
    assert torch.equal(torchstar.load("b.npz").bs_link, torchstar.load("a.mat").bs_link[:4])
    cli("draw a.mat --samples 10 --out b.npz").refused("9 snapshots")


@pytest.mark.parametrize("side", ["r", "reflection", 1])
def test_one_side_is_that_of_all_users(side):
    links = torchstar.links_from_arrays(**link_arrays() | {"side": side})
    assert links.side.tolist() == [1, 1, 1]


def test_one_side_for_a_matrix_that_may_hold_users_or_snapshots_is_warned_of():
    arrays = {"bs_link": np.ones((4, 6)), "user_link": np.ones((3, 6))}
    keys = {"side": "r", "noise_dbm": 0, "power_dbm": 0}
    with pytest.warns(UserWarning, match="several users.*user_link_axes=KN"):
        assert torchstar.links_from_arrays(**arrays, **keys).users == 1
    assert torchstar.links_from_arrays(**arrays, **keys, user_link_axes="KN").users == 3
