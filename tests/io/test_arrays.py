import io
import struct
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstar
from tests.helpers import FIXTURES, random_surface, small_arrays

CLEAN = small_arrays()
CUBE = CLEAN["user_correlation"]


def sinr(statistics):
    return torchstar.DeterministicEquivalent(statistics)(random_surface(statistics.elements)).item()


EXPECTED = sinr(torchstar.statistics_from_matrices(**CLEAN))


def saved(folder, arrays, suffix=".mat"):
    path = folder / f"statistics{suffix}"
    arrays = {key: value for key, value in arrays.items() if value is not None}
    scipy.io.savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    return path


def cell(*items):
    array = np.empty(len(items), dtype=object)
    array[:] = items
    return array


@pytest.mark.parametrize(
    "name", ["octave_v7", "octave_struct_v6", "octave_hdf5", "octave_struct_hdf5", "v73_struct"]
)
@pytest.mark.filterwarnings("ignore:notes.weight")
def test_files_from_other_writers(name):
    """From Octave 7.3 (see make_octave_files.m), and v7.3 from the hdf5storage package."""
    assert sinr(torchstar.load(FIXTURES / f"{name}.mat")) == pytest.approx(EXPECTED, rel=1e-9)


def test_a_solve_from_octave():
    assert torchstar.solve(FIXTURES / "saved_by_octave.mat").sinr.item() == pytest.approx(
        60.23, abs=0.005
    )


SAME = {
    "clean": {},
    "users last": {"user_correlation": np.moveaxis(CUBE, 0, -1)},
    "columns": {
        "path_gain": CLEAN["path_gain"][:, None],
        "side": np.array([[0], [1], [1]], np.int8),
    },
    "logical sides": {"side": np.array([False, True, True])},
    "letters": {"side": "trr"},
    "words": {"side": np.array(["Transmission", "reflect", "r"])},
    "single precision": {
        "user_correlation": CUBE.astype(np.complex64),
        "path_gain": CLEAN["path_gain"].astype(np.float32),
    },
    "integers": {
        "power_dbm": np.uint8(20),
        "noise_dbm": np.int16(-110),
        "priority": np.array([1, 2, 3], np.uint8),
    },
    "scale in the matrices": {
        "user_correlation": CUBE * CLEAN["path_gain"][:, None, None] / 8,
        "bs_correlation": 8 * CLEAN["bs_correlation"],
        "path_gain": np.ones(3),
    },
    "other case": {"kappa_ue": None, "Kappa_UE": 0.05},
    "unrelated variables": {"loop_counter": 7, "title": "run 3"},
}


@pytest.mark.parametrize("suffix", [".mat", ".npz"])
@pytest.mark.parametrize("name", SAME)
def test_variants_give_the_clean_result(name, suffix, tmp_path):
    path = saved(tmp_path, CLEAN | SAME[name], suffix)
    assert sinr(torchstar.load(path)) == pytest.approx(EXPECTED, rel=1e-6)
    assert sinr(torchstar.load(path, dtype=torch.float32)) == pytest.approx(EXPECTED, rel=1e-5)


def test_sparse_matrices_in_both_containers(tmp_path):
    sparse = scipy.sparse.csc_matrix(CLEAN["bs_correlation"])
    assert sinr(
        torchstar.load(saved(tmp_path, CLEAN | {"bs_correlation": sparse}))
    ) == pytest.approx(EXPECTED)
    path = tmp_path / "sparse.mat"
    path.write_bytes((FIXTURES / "v73_struct.mat").read_bytes())
    with h5py.File(path, "r+") as file:
        del file["link/bs_correlation"]
        group = file.create_group("link/bs_correlation")
        group.attrs["MATLAB_sparse"] = np.uint64(4)
        group["data"] = sparse.data.view([("real", "f8"), ("imag", "f8")])
        group["ir"], group["jc"] = sparse.indices.astype("u8"), sparse.indptr.astype("u8")
    assert sinr(torchstar.load(path)) == pytest.approx(EXPECTED)


def matlab_string(name):
    """The bytes of a double-quoted MATLAB string, which is an opaque object."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    pointer = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    names = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    return element(14, flags(17) + names + element(14, pointer))


def test_matlab_objects_are_skipped_unless_they_are_ours(tmp_path):
    path = saved(tmp_path, CLEAN)
    path.write_bytes(path.read_bytes() + matlab_string("title") + matlab_string("author"))
    assert sinr(torchstar.load(path)) == pytest.approx(EXPECTED)
    path = saved(tmp_path, CLEAN | {"distortion": None})
    path.write_bytes(path.read_bytes() + matlab_string("distortion"))
    with pytest.raises(torchstar.InputError, match="distortion: .*single quotes"):
        torchstar.load(path)


def test_rounding_is_accepted_and_scale_is_respected():
    steering = np.exp(0.7j * np.arange(6))
    exact = np.outer(steering, steering.conj())
    rounded = exact.round(4) + 1e-6 * np.triu(np.ones((6, 6)))
    assert np.linalg.eigvalsh(rounded)[0] < -1e-6

    def value(**changes):
        return sinr(torchstar.statistics_from_matrices(**CLEAN | changes))

    assert value(user_correlation=rounded) == pytest.approx(value(user_correlation=exact), rel=1e-3)
    assert value(incident_correlation=10 * CLEAN["incident_correlation"]) == pytest.approx(
        value(power_dbm=30)
    )


def test_a_cube_with_k_equal_to_n_must_be_given_as_a_list(tmp_path):
    square = CLEAN | {"incident_correlation": np.eye(3), "user_correlation": CUBE[:, :3, :3]}
    with pytest.raises(torchstar.InputError, match="user_correlation: .*ambiguous"):
        torchstar.load(saved(tmp_path, square))
    parts = list(CUBE[:, :3, :3])
    expected = sinr(torchstar.statistics_from_matrices(**square | {"user_correlation": parts}))
    numbered = {f"user_correlation_{k}": part for k, part in enumerate(parts, 1)}
    assert (
        sinr(torchstar.load(saved(tmp_path, square | {"user_correlation": cell(*parts)})))
        == expected
    )
    assert (
        sinr(
            torchstar.load(saved(tmp_path, square | {"user_correlation": None} | numbered, ".npz"))
        )
        == expected
    )


REFUSED = [
    ({"side": [1, 2, 2]}, "side: 1 and 2 are ambiguous"),
    ({"side": [0, 1]}, "side: got 2 sides for 3 users"),
    ({"side": cell("t", "left", "r")}, "side: got 'left'"),
    ({"path_gain": [-120, -117, -114]}, "path_gain: .*looks like dB"),
    ({"path_gain": [120, 117, 114]}, "path_gain: .*looks like dB"),
    ({"path_gain": [1e-12, 0, 1e-12]}, r"path_gain: user 2 \(index 1\) has zero gain"),
    ({"path_gain": [1e-12, np.nan, 1e-12]}, "path_gain: .*NaN"),
    ({"path_gain": None, "pathgain": [1e-12] * 3}, "path_gain: .*missing; rename 'pathgain'"),
    ({"bs_correlation": np.triu(np.ones((4, 4)))}, "bs_correlation is not Hermitian"),
    (
        {"incident_correlation": np.ones((6, 6)) - 0.05 * np.eye(6)},
        "incident_correlation is not positive",
    ),
    ({"user_correlation": CUBE * np.array([1, 1, -1])[:, None, None]}, "user 3 .* not positive"),
    ({"user_correlation": CUBE * np.array([1, 0, 1])[:, None, None]}, "user 2 .*zero gain"),
    ({"user_correlation": CUBE[:, :5, :5]}, "user_correlation: .*give shape"),
    ({"bs_correlation": np.ones((4, 3))}, "bs_correlation: .*square"),
    ({"bs_correlation": scipy.sparse.csc_matrix((10**6, 10**6))}, "bs_correlation.*GB"),
    ({"bs_correlation": scipy.sparse.identity(4097, format="csc")}, "4,097 antennas"),
    ({"priority": [1, -1, 1]}, "priority of user 2"),
    ({"path_gain": [120, 117, 114], "noise_dbm": 0}, "path_gain: .*looks like dB"),
    ({"bs_correlation": np.diag([1e4, -1, 1, 1])}, "bs_correlation is not positive"),
    ({"hw": {"kappa_bs": 0.3}}, "hw.kappa_bs: .*ambiguous"),
    ({"impairments": {"kappa": 0.3}}, "impairments: unknown value 'kappa'"),
    ({"user_correlation_2": CUBE[1]}, "user_correlation_2: give either"),
    (
        {"user_correlation": None, "user_correlation_1": CUBE[0], "user_correlation2": CUBE[1]},
        "give either",
    ),
    (
        {
            "incident_correlation": np.diag([1, 1, 1, 0, 0, 0]),
            "user_correlation": np.diag([0, 0, 0, 1, 1, 1]),
        },
        "user 1 .*zero gain",
    ),
    ({"power_dbm": [1, 2]}, "power_dbm: got 2 values"),
    ({"kappa_ue": np.inf}, "kappa_ue"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED, ids=range(len(REFUSED)))
def test_mistakes_are_refused_by_name(changes, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=f"statistics.mat: .*{message}"):
        torchstar.load(saved(tmp_path, CLEAN | changes))


def test_ambiguous_places_and_near_misses_are_not_silent(tmp_path):
    for arrays in ({"a": CLEAN, "b": CLEAN}, {"a": CLEAN, "kappa_bs": 0.1}):
        with pytest.raises(torchstar.InputError, match="ambiguous"):
            torchstar.load(saved(tmp_path, arrays))
    with pytest.warns(UserWarning, match="params.power_dbm: .*ignored"):
        torchstar.load(saved(tmp_path, {"a": CLEAN, "params": {"power_dbm": 0}}))
    with pytest.warns(UserWarning, match="did you mean 'weight'"):
        torchstar.load(saved(tmp_path, CLEAN | {"weights": [1, 2, 3]}))


def test_overrides_apply_to_array_files(tmp_path):
    path = saved(tmp_path, CLEAN | {"power_dbm": 0, "kappa_ue": None})
    overrides = {"power_dbm": "20", "impairments.kappa_ue": "0.05"}
    assert sinr(torchstar.load(path, overrides=overrides)) == pytest.approx(EXPECTED)


def test_pickles_are_never_opened_and_huge_arrays_never_allocated(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    assert (
        sinr(torchstar.load(saved(tmp_path, CLEAN | {"notes": cell(Trap())}, ".npz"))) == EXPECTED
    )
    with pytest.raises(torchstar.InputError, match="side: .*pickled"):
        torchstar.load(saved(tmp_path, CLEAN | {"side": cell(Trap())}, ".npz"))
    assert not (tmp_path / "sprung").exists()

    path, header = saved(tmp_path, CLEAN | {"user_correlation": None}, ".npz"), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("user_correlation.npy", header.getvalue())
    with pytest.raises(torchstar.InputError, match="user_correlation.*GB"):
        torchstar.load(path)


@pytest.mark.parametrize(
    "name", ["npz", "octave_struct_v6.mat", "v73_struct.mat", "octave_hdf5.mat"]
)
@settings(max_examples=15)
@given(share=st.floats(0, 0.9))
def test_a_truncated_file_is_refused(name, share, tmp_path):
    whole = saved(tmp_path, CLEAN, ".npz") if name == "npz" else FIXTURES / name
    data, path = whole.read_bytes(), tmp_path / f"cut{whole.suffix}"
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(torchstar.InputError, match=path.name):
        torchstar.load(path)
