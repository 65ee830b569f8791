"""Other tools' array files: struct arrays, nested cells, and formats that must be converted."""

import pathlib
import pickle

import h5py
import numpy as np
import pytest
import safetensors.numpy
import scipy.io
import torch

import torchstar
from tests.helpers import link_arrays, load
from torchstar.io.states import load_states

ARRAYS = link_arrays(5, 4, 6, 3)
FIRST, USERS = ARRAYS["bs_link"][0], ARRAYS["user_link"]
KEYS = {"bs_link": "G", "side": "trr", "noise_dbm": -95, "power_dbm": 30}


def structs(values, shape=(1, -1)):
    return np.array([(each,) for each in values], [("channel", object)]).reshape(shape)


def cells(values):
    array = np.empty((1, len(values)), object)
    array[0, :] = values
    return array


def save_v73(path, variables):
    """As MATLAB does: axes reversed, and the entries of cells and struct arrays by reference."""

    def references(group, name, array):
        made = [put(store, f"r{next(numbers)}", each).ref for each in array.T.flat]
        return group.create_dataset(
            name, data=np.reshape(made, array.T.shape), dtype=h5py.ref_dtype
        )

    def put(group, name, value):
        if isinstance(value, dict) or value.dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value.dtype.names:
                (put if isinstance(value, dict) else references)(node, field, value[field])
        elif value.dtype == object:
            node, kind = references(group, name, value), "cell"
        else:
            pairs = np.atleast_2d(value).T.copy().view([("real", "f8"), ("imag", "f8")])
            node, kind = group.create_dataset(name, data=pairs), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w") as file:
        store, numbers = file.create_group("#refs#"), iter(range(1000))
        for name, value in variables.items():
            put(file, name, value)


both_formats = pytest.mark.parametrize("save", [scipy.io.savemat, save_v73], ids=["v7", "v7.3"])


@both_formats
@pytest.mark.parametrize(
    ("field", "content", "shape", "expected"),
    [
        ("user.channel", structs(USERS[0]), "3×6", USERS[:1]),
        ("user.channel", structs(USERS.reshape(15, 6), (5, 3)), "5×3×6", USERS),
        ("user.channel", structs([USERS[:, k].T for k in range(3)]), "3×6×5", USERS),
        (
            "site.user.channel",
            cells([{"user": cells([{"channel": each} for each in USERS[0]])}]),
            "3×6",
            USERS[:1],
        ),
    ],
    ids=["users", "snapshots by users", "snapshots inside", "nested cells"],
)
def test_a_field_is_gathered(save, field, content, shape, expected, tmp_path):
    save(path := tmp_path / "a.mat", {"G": FIRST, field.split(".")[0]: content})
    with pytest.raises(torchstar.InputError, match=rf"holds .*{field} \({shape}\)"):
        torchstar.load(path)
    links = load(path, **KEYS, user_link="user.channel", bs_link_axes="MN")
    np.testing.assert_array_equal(links.user_link, expected)


@both_formats
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (structs([USERS[0, 0], USERS[0, 1, :5]]), "entry 2 .* is 1×5 and the first is 1×6"),
        (cells([{"channel": USERS[0, 0]}, {"other": USERS[0, 1]}]), "entry 2 .* lacks this field"),
    ],
)
def test_uneven_entries_are_refused(save, content, message, tmp_path):
    save(path := tmp_path / "a.mat", {"G": FIRST, "user": content})
    with pytest.raises(torchstar.InputError, match=f"user.channel: {message}"):
        load(path, **KEYS, user_link="user.channel")


def test_cells_of_matrices_are_listed_as_they_are_read(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"G": FIRST, "Q": cells([*USERS])})
    with pytest.raises(torchstar.InputError, match=r"Q \(5×3×6\)"):
        torchstar.load(path)
    np.testing.assert_array_equal(load(path, **KEYS, user_link="Q").user_link, USERS)


@pytest.mark.parametrize(
    ("name", "save", "kind"),
    [
        ("g.npy", lambda path: np.save(path, FIRST), "NumPy .npy"),
        ("g.pt", lambda path: torch.save(torch.tensor(FIRST), path), "PyTorch"),
        ("g.npz", lambda path: torch.save(torch.tensor(FIRST), path), "PyTorch"),
        ("g.pkl", lambda path: path.write_bytes(pickle.dumps(FIRST)), "pickle"),
    ],
)
def test_another_format_is_named_with_a_line_that_converts_it(
    name, save, kind, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / name)
    for reader in (load_states, torchstar.load):
        with pytest.raises(torchstar.InputError, match=kind) as caught:
            reader(name)
    line = str(caught.value).rpartition(": ")[2]
    exec(line, {"numpy": np, "torch": torch, "pickle": pickle, "pathlib": pathlib})
    with np.load("arrays.npz") as converted:
        np.testing.assert_array_equal(converted["NAME"], FIRST)


def test_more_formats_are_named(tmp_path):
    safetensors.numpy.save_file({"G": FIRST.real.copy()}, tmp_path / "g.safetensors")
    save_v73(tmp_path / "g.h5", {"G": FIRST})
    scipy.io.savemat(tmp_path / "g.dat", {"G": FIRST}, appendmat=False)
    for name, kind in (("g.safetensors", "safetensors"), ("g.h5", "HDF5"), ("g.dat", "MAT-file")):
        with pytest.raises(torchstar.InputError, match=f"this is an? {kind}"):
            torchstar.load(tmp_path / name)


def test_cascaded_channels_are_needed_apart(tmp_path):
    np.savez(path := tmp_path / "a.npz", H_cascaded=FIRST * USERS[0, :, None])
    with pytest.raises(
        torchstar.InputError, match="products of the two links; they are needed apart"
    ):
        torchstar.load(path)
