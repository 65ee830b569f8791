"""What the user meant is used, or they are told."""

import h5py
import numpy as np
import pytest
import scipy.io

import torchstar
from tests.helpers import link_arrays, small_arrays
from torchstar.limits import container_limit

CLEAN = {k: v for k, v in small_arrays().items() if k not in ("kappa_ue", "distortion")}
HARDWARE = {"kappa_bs": 0.1, "kappa_ue": 0.2}
USER = "users: [{side: t, position: [42, 18]}]\n"
shows_warnings = pytest.mark.filterwarnings("default::UserWarning")


def written(tmp_path, content):
    if isinstance(content, str):
        (path := tmp_path / "scenario.yaml").write_text(content)
    else:
        scipy.io.savemat(path := tmp_path / "arrays.mat", content)
    return path


@pytest.mark.parametrize("base", [CLEAN, link_arrays()], ids=["statistics", "links"])
def test_impairments_are_found_at_any_depth(base, tmp_path):
    deep = {"a": {"b": {"c": {"impairments": HARDWARE}}}}
    np.savez(
        tmp_path / "arrays.npz", **base, **{f"cfg/impairments/{k}": v for k, v in HARDWARE.items()}
    )
    for path in (written(tmp_path, base | deep), tmp_path / "arrays.npz"):
        with pytest.warns(UserWarning, match="taken from the struct (a.b.c|cfg).impairments"):
            source = torchstar.load(path)
        assert (source.kappa_bs.item(), source.kappa_ue.item()) == (0.1, 0.2)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"a": {"b": {"c": {"priority": [1, 2, 3]}}}}, "a.b.c.priority: .*ignored"),
        ({"runs": np.array([(0.1,), (0.2,)], dtype=[("kappa_bs", "O")])}, "runs: its kappa_bs"),
        ({"cfg": np.array([HARDWARE, 3], dtype=object)}, "cfg: its kappa_bs, kappa_ue"),
        ({"impairments": [0.1, 0.2]}, "impairments: it cannot be opened"),
        ({"direct_link": np.ones((3, 4))}, "direct_link is ignored"),
        ({"kappa_bs": []}, "kappa_bs is empty, so 0 is used"),
        ({"weight": 0.01}, "multiplies the power budget by 100"),
        ({"noise_dbm": 1e-14}, "no real link has; .*looks like watts; that would be -110.0 dBm"),
        ({"path_gain": [1e-1, 1e-2, 1e-2]}, "SNR is at least 1.. dB.*path loss"),
    ],
)
def test_no_variable_is_passed_over(extra, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        torchstar.load(written(tmp_path, CLEAN | extra))


def test_nor_is_one_in_a_pickle_or_in_an_hdf5_cell(tmp_path):
    np.savez(tmp_path / "pickled.npz", **CLEAN, cfg=HARDWARE)
    with pytest.warns(UserWarning, match="cfg: it cannot be opened"):
        torchstar.load(tmp_path / "pickled.npz")
    with h5py.File(tmp_path / "cell.mat", "w") as file:
        file.update({name: np.transpose(value) for name, value in CLEAN.items()})
        file["#refs#/a/kappa_bs"] = 0.1
        file["cfg"] = np.array([file["#refs#/a"].ref], dtype=h5py.ref_dtype)
    with pytest.warns(UserWarning, match="cfg: its kappa_bs"):
        torchstar.load(tmp_path / "cell.mat")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (USER + "carrier_ghz:", r"carrier_ghz is empty, so a wavelength of 0.1 m \(2.998 GHz\)"),
        (USER + "impairments: {phase_concentration: }", "so no phase noise is used"),
        (USER + "surface:", "surface is empty, so .*'rows': 8"),
        (
            USER.replace("}", ", path_loss_exponent: }"),
            "users.0.path_loss_exponent is empty, so 3 ",
        ),
    ],
)
def test_an_empty_key_names_the_value_used(text, message, tmp_path):
    with pytest.warns(UserWarning, match=message):
        torchstar.load(written(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (USER.replace("42, 18", "42 18"), "position: put commas between the coordinates"),
        (USER.replace("42, 18", "42,5, 18"), "position: .*decimal comma"),
        ('{"users": [{"side": "t", "position": [42,5, 18]}]}', "position: .*decimal comma"),
        (USER + "surface:\n\trows: 3", "line 3: it is indented with a tab"),
        ('{\n // the budget\n "power_dbm": 3}', "line 2: JSON has no comments"),
        ('{"power_dbm": 3, /* dBm */\n "users": []}', "line 1: JSON has no comments"),
    ],
)
def test_slips_of_typing_are_named(text, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=message):
        torchstar.load(written(tmp_path, text))


def test_a_mat_file_of_version_4_is_read(tmp_path):
    flat = CLEAN | {"user_correlation": CLEAN["user_correlation"][0], "side": "trr"}
    scipy.io.savemat(tmp_path / "old.mat", flat, format="4")
    sinrs = [torchstar.solve(path).sinr for path in (tmp_path / "old.mat", written(tmp_path, flat))]
    assert sinrs[0] == sinrs[1]


@shows_warnings
def test_shapes_and_optional_variables_are_printed_and_many_users_noted(cli):
    channels = 1e-6 * np.exp(1j * np.arange(24.0).reshape(3, 8) ** 2)
    scipy.io.savemat(
        "h.mat", {"channels": channels, "noise_dbm": -90, "power_dbm": 30, "weight": 2}
    )
    outcome = cli("precode h.mat")
    assert all(words in outcome.out for words in ("M = 3, K = 8", "channels 3×8", "weight 2"))
    assert all(
        words in outcome.err for words in ("more users (K = 8)", "transpose", "budget by 0.5")
    )
    scipy.io.savemat("s.mat", CLEAN)
    assert cli("solve s.mat --json --samples 0").json["variables"]["priority"] == "1×3"


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step\n", {"job/memory.max": "4000", "job/step/memory.max": "max"}),
        (
            "5:cpu:/x\n4:memory:/job/step\n",
            {"memory/job/memory.limit_in_bytes": "4000", "memory/memory.limit_in_bytes": "9000"},
        ),
    ],
    ids=["v2", "v1"],
)
def test_a_parent_control_groups_limit_counts(membership, files, tmp_path):
    for name, text in {"self": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert container_limit(tmp_path / "self", tmp_path) == 4000
