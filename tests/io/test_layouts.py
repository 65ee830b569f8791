import re
import sys

import numpy as np
import pytest
import scipy.io
import torch

import torchstar
from tests.helpers import link_arrays, load, small_arrays

LINKS = ("bs_link", "user_link", "direct_link")
PLAIN = dict(zip(LINKS, ("SMN", "SKN", "SKM"), strict=True))


def laid_out(arrays, **letters):
    """`arrays` with these links in another order. A letter that is left out is taken at 0."""
    moved = {}
    for name, wanted in letters.items():
        own = PLAIN[name]
        kept = arrays[name][tuple(slice(None) if each in wanted else 0 for each in own)]
        moved[name] = np.einsum(f"{''.join(x for x in own if x in wanted)}->{wanted}", kept)
    return arrays | moved


def without(arrays, *names):
    return {name: value for name, value in arrays.items() if name not in names}


def assert_read_as(links, arrays):
    for name in LINKS:
        assert np.array_equal(getattr(links, name), arrays.get(name)), name


def settings(message):
    """The first run of `--set` options in a message, as overrides."""
    options = re.search(r"(--set \S+=\w+ ?)+", str(message))[0]
    return dict(re.findall(r"(\S+)=(\w+)", options))


@pytest.mark.parametrize(
    "save", [lambda p, a: np.savez(p, **a), scipy.io.savemat], ids=["npz", "mat"]
)
@pytest.mark.parametrize(
    ("sizes", "letters"),
    [
        ((3, 3, 3, 3), ("NMS", "KSN", "MKS")),
        ((5, 1, 6, 1), ("SN", "NS", "S")),
        ((1, 4, 6, 1), ("NM", "N", "M")),
    ],
)
def test_named_axes_are_obeyed(save, sizes, letters, tmp_path):
    arrays, named = link_arrays(*sizes), dict(zip(LINKS, letters, strict=True))
    path = tmp_path / ("links.mat" if save is scipy.io.savemat else "links.npz")
    save(path, laid_out(arrays, **named) | {f"{k}_axes": v for k, v in named.items()})
    assert_read_as(torchstar.load(path), arrays)


@pytest.mark.parametrize("written", ["nms", "N, M, S", "N×M×S", "NxMxS", ["N", "M", "S"], "NMSF"])
def test_one_link_may_be_named_in_any_spelling_beside_usual_ones(written):
    arrays = link_arrays(7)
    given = laid_out(arrays, bs_link="NMS", user_link="KNS", direct_link="KMS")
    assert_read_as(torchstar.links_from_arrays(**given, bs_link_axes=written), arrays)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"bs_link_axes": "SKN"}, r"bs_link_axes: got 'SKN'; .*M \(antennas\)"),
        ({"bs_link_axes": "SNN"}, "a different letter for each axis"),
        ({"user_link_axes": 3}, "user_link_axes: got '3'"),
        ({"bs_link_axes": "MN"}, "bs_link_axes is MN, too few letters"),
        ({"bs_link_axes": "SNM", "user_link_axes": "SKN"}, r"\(N\) number 4 in bs_link .* 6 in"),
        ({"bs_link_axes": "FMN"}, "ambiguous.* --set user_link_axes=FKN or SKN"),
    ],
)
def test_axes_that_cannot_be_are_refused(keys, message):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.links_from_arrays(**link_arrays(7), **keys)


@pytest.mark.parametrize(
    ("sizes", "letters"),
    [
        ((40, 1, 6, 1), ("SN", "SN")),
        ((40, 1, 6, 3), ("SN", "SKN")),
        ((40, 4, 6, 3), ("NMS", "NKS")),
    ],
    ids=["squeezed", "one squeezed", "elements first"],
)
def test_an_uncertain_guess_is_warned_of_with_the_options_that_settle_it(sizes, letters, tmp_path):
    arrays, path = without(link_arrays(*sizes), "direct_link"), tmp_path / "links.npz"
    np.savez(path, **laid_out(arrays, **dict(zip(LINKS, letters, strict=False))))
    with pytest.warns(UserWarning, match="axes are guessed") as caught:
        guessed = torchstar.load(path)
    advice, confirmation = str(caught[0].message).split("confirm")
    assert torch.equal(
        torchstar.load(path, overrides=settings(confirmation)).bs_link, guessed.bs_link
    )
    assert_read_as(torchstar.load(path, overrides=settings(advice)), arrays)


def test_two_columns_are_refused_and_no_order_is_suggested():
    arrays = without(link_arrays(1, 1, 6, 1), "direct_link")
    columns = laid_out(arrays, bs_link="NM", user_link="NK")
    with pytest.raises(torchstar.InputError, match="ambiguous.*bs_link_axes=___.*N for elements"):
        torchstar.links_from_arrays(**columns)
    named = torchstar.links_from_arrays(**columns, bs_link_axes="N", user_link_axes="N")
    assert_read_as(named, arrays)


def test_matrices_with_the_elements_first_are_not_silently_one_element():
    arrays = without(link_arrays(1, 4, 6, 3), "direct_link")
    with pytest.warns(UserWarning, match="surface of one element; name the axes"):
        torchstar.links_from_arrays(**laid_out(arrays, bs_link="NM", user_link="NK"))


def test_fading_links_from_matlab_with_a_long_last_axis_are_warned_of(tmp_path):
    arrays = without(link_arrays(), "direct_link")
    arrays |= {name: arrays[name] - arrays[name].mean(0) for name in LINKS[:2]}
    scipy.io.savemat(
        path := tmp_path / "links.mat", laid_out(arrays, bs_link="NMS", user_link="NKS")
    )
    with pytest.warns(UserWarning, match="snapshots last") as caught:
        torchstar.load(path)
    assert_read_as(torchstar.load(path, overrides=settings(caught[0].message)), arrays)
    assert load(path, snapshot_axis="first").elements == 40


def test_an_export_with_other_names_gets_a_command_with_blanks(cli):
    arrays = link_arrays(40, 2, 16, 1) | {"side": "r", "noise_dbm": -95}
    moved = laid_out(arrays, bs_link="NMS", user_link="KNS", direct_link="KMS")
    export = {"sim": dict(zip("HGD", map(moved.get, LINKS), strict=True))}
    scipy.io.savemat("export.mat", export)
    refusal = cli("solve export.mat --set power_dbm=30")
    assert refusal.code == 2
    assert "sim.H (16×2×40), sim.G (1×16×40), sim.D (1×2×40)" in refusal.err
    assert all(f"\n  {letter}  " in refusal.err for letter in "SFMNK")
    command = re.search("torchstar solve (.*)", refusal.err)[1]
    for value in ("H", "NMS", "G", "KNS", "D", "KMS", "r", "-95"):
        command = command.replace("___", value, 1)
    cli(f"draw {command} --samples 40 --out read.npz")
    assert_read_as(torchstar.load("read.npz"), arrays)

    scipy.io.savemat("my export.mat", export)
    with pytest.raises(torchstar.InputError, match="solve ['\"]my export.mat['\"] --set"):
        torchstar.load("my export.mat")


def test_any_variable_can_stand_for_a_key(cli):
    arrays = small_arrays()
    names = {"bs_correlation": "R", "side": "where", "noise_dbm": "n0", "kappa_ue": "evm"}
    renamed = {names.get(key, key): value for key, value in arrays.items()}
    scipy.io.savemat("own.mat", {"run": renamed, "r": 2.0, "old": {"evm": 0.2}})
    read = load("own.mat", **names | {"kappa_ue": "run.evm", "noise_dbm": "N0"})
    expected = torchstar.statistics_from_matrices(**arrays)
    for name in ("bs_factor", "side", "path_gain", "kappa_ue", "priority"):
        assert torch.equal(getattr(read, name), getattr(expected, name))
    assert read.origin["variables"]["bs_correlation"] == "4×4 (from run.R)"
    for change, message in (
        ({}, "'evm' is ambiguous"),
        ({"kappa_ue": "run.evn"}, "mean 'run.evm'"),
    ):
        with pytest.raises(torchstar.InputError, match=message):
            load("own.mat", **names | change)

    np.savez("channel.npz", H=np.array([[3.0], [4j]]), noise_dbm=30, power_dbm=30)
    cli("precode channel.npz").refused("--set channels=", "H (2×1)")
    assert cli("precode channel.npz --set channels=H --json").json["sinr"] == pytest.approx(25)


def test_a_word_that_is_a_value_is_not_taken_for_a_variable(tmp_path):
    arrays = link_arrays(7, users=1)
    np.savez(path := tmp_path / "links.npz", **arrays, r=0, SMN=1, t=np.arange(7.0))
    assert load(path, side="r", bs_link_axes="SMN").side.tolist() == [1]


def test_an_unused_array_of_a_links_shape_is_warned_of(tmp_path):
    arrays, path = link_arrays(7), tmp_path / "links.npz"
    np.savez(path, **without(arrays, "direct_link"), Hd=arrays["direct_link"], xyz=np.ones((3, 4)))
    with pytest.warns(UserWarning, match="Hd .* is not used.*--set direct_link=Hd"):
        torchstar.load(path)
    assert_read_as(load(path, direct_link="Hd"), arrays)
    assert load(path, direct_link=None).direct_link is None


@pytest.mark.parametrize("direct", [11 - 4j, -11 - 4j, 15.0, 30 + np.arange(9) * (1 + 1j)])
def test_strong_links_at_unit_noise_are_not_taken_for_decibels(direct):
    hop, levels = np.full((1, 4), 12.0), {"side": "r", "noise_dbm": 0, "power_dbm": 0}
    links = torchstar.links_from_arrays(hop, hop / 12, direct_link=direct, **levels)
    surface = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=torch.complex128)
    expected = np.mean(np.log2(1 + np.abs(48 + direct) ** 2))
    assert torchstar.evaluate(links, surface, holdout=0).rate.item() == pytest.approx(expected)


def test_decibels_with_a_phase_or_at_unit_noise_are_still_found():
    arrays = link_arrays()
    levels = 20 * np.log10(np.abs(arrays["bs_link"]))
    with pytest.raises(torchstar.InputError, match="look like dB"):
        torchstar.links_from_arrays(
            **arrays | {"bs_link": levels + 1j * np.angle(arrays["bs_link"])}
        )
    with pytest.warns(UserWarning, match="look like dB"):
        torchstar.links_from_arrays(**arrays | {"bs_link": levels, "noise_dbm": 0})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wavelength_m: null", "wavelength_m is empty, so a wavelength of 0.1 m"),
        ("Noise_dBm: ~", "noise_dbm is empty, so a noise of -121.0 dBm"),
        ("base_station: {path_gain_db: NULL}", "base_station.path_gain_db is empty"),
        ("surface: null", "surface is empty"),
    ],
)
def test_a_null_in_a_scenario_is_warned_of(text, message, tmp_path):
    (path := tmp_path / "own.yaml").write_text("users: [{side: t, position: [42, 18]}]\n" + text)
    with pytest.warns(UserWarning, match=message):
        torchstar.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")
@pytest.mark.parametrize(("limit", "flag"), [("RLIMIT_AS", "-v"), ("RLIMIT_DATA", "-d")])
def test_the_memory_guard_heeds_the_limits_of_the_process(limit, flag, cli, monkeypatch):
    import resource

    def limited(kind):
        return (2**31 if kind == getattr(resource, limit) else resource.RLIM_INFINITY,) * 2

    monkeypatch.setattr(resource, "getrlimit", limited)
    cli("draw street --samples 20000 --out a.npz").refused(f"ulimit {flag} leaves", "draw fewer")


def test_a_failed_allocation_ends_in_a_message(cli, monkeypatch):
    monkeypatch.setattr(torchstar, "draw", lambda *_, **__: torch.empty(2**58))
    cli("draw street --out a.npz").refused("not enough memory")
