"""Tables of states as people save them, and the file with a row for each element."""

import csv
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

import torchstar
from tests.helpers import FIXTURES, link_arrays, small
from torchstar.io.given_surfaces import load_surface
from torchstar.io.states import load_states

DIODE = FIXTURES / "states/diode.csv"
TEXT = DIODE.read_text()
HEADER = TEXT.splitlines()[0]
VALUES = [[0.58, 0.46], [0.81, 0.55]] * np.exp(1j * np.deg2rad([[-60, 20], [123, -145]]))
SMALL = "storefront --set surface.rows=2 --set surface.columns=3 --set base_station.antennas=16"


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return load_states(tmp_path / "table.csv")


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


FORMS = {
    "semicolons": (TEXT.replace(",", ";").replace(".", ","), "utf-8-sig"),
    "tabs": (TEXT.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
    "spaces": (TEXT.replace(",", "   ").replace("\n", "\r"), "utf-8"),
    "quoted": (TEXT.replace("0.580", '"0,580"').replace("-60.0", "\u221260°"), "utf-8"),
    "titled": ("sep=,\nCell A, 3.5 GHz\n\n" + TEXT.replace("\non", "\n,,\n# warm\non"), "utf-8"),
    "spelled": (TEXT.replace(HEADER, HEADER.title().replace("_Deg", " (°)")), "cp1252"),
    "units": (TEXT.replace("\noff", "\n,-,deg,-,deg\noff"), "utf-8"),
    "extra": ("".join(f"x{n},{line},\n" for n, line in enumerate(TEXT.splitlines())), "utf-8"),
    "to 360": (TEXT.replace("-60.0", "300").replace("-145.0", "215"), "utf-8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(form, tmp_path):
    table = read(tmp_path, *FORMS[form])
    np.testing.assert_allclose(table.coefficients, VALUES, atol=1e-14)
    assert torch.equal(table.coefficients, load_states(DIODE).coefficients)
    assert table.labels == ("off", "on")


def test_decibels_are_of_amplitudes_and_a_side_without_columns_is_zero():
    reflection = [10**-0.26, 10**-0.24 * np.exp(1j * np.deg2rad(92))]
    table = load_states(FIXTURES / "states/narrow.csv")
    np.testing.assert_allclose(table.coefficients.T, [[0, 0], reflection], atol=1e-14)


def test_arrays_read_alike(tmp_path):
    both = {"transmission": VALUES[:, 0], "reflection": VALUES[:, 1:]}
    np.savez(tmp_path / "a.npz", **both, label=["off", "on"])
    scipy.io.savemat(tmp_path / "a.mat", both | {"label": np.array(["off", "on"], object)})
    for given in (tmp_path / "a.npz", tmp_path / "a.mat", VALUES, torch.tensor(VALUES)):
        np.testing.assert_array_equal(load_states(given).coefficients, VALUES)
    assert load_states(tmp_path / "a.mat").labels == ("off", "on")
    np.savez(tmp_path / "b.npz", reflection=VALUES[:, 1])
    np.testing.assert_array_equal(load_states(tmp_path / "b.npz").coefficients, VALUES * [0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("0.810", "0.85"), r"row 3: .* 1.02 times the power .* keep"),
        ("reflection_db,reflection_deg\n-1,0\n\n5.2,90", "row 4: reflection_db .* sign"),
        ("reflection_amplitude,reflection_deg\n-5.2,90", "row 2: .* reflection_db"),
        ("reflection_db,reflection_deg\n-1,0\n-1,3.14", "row 3: .* radians; multiply"),
        (TEXT.replace("20.0", ""), "row 2: reflection_deg is missing; fill"),
        (TEXT.replace("20.0", "NaN"), "row 2: reflection_deg is 'NaN'"),
        (TEXT.replace(".", ","), "row 2: .* semicolons"),
        (TEXT + "Total,0.1,0,0.1,0", "row 4: .* summary"),
        ("reflection_db,reflection_deg\n" + "-1,90\n" * 4097, "row 4098: .* more than 4,096"),
        (TEXT.replace("transmission", "transmision"), "rename 'transmision_amplitude'"),
        (TEXT.replace("reflection_deg", "reflection_rad"), "no column reflection_deg"),
        (TEXT.replace("label", "reflection_deg"), "two columns reflection_deg"),
        ("reflection_db,reflection_amplitude,reflection_deg\n-6,0.25,90", "row 2: .* disagree"),
        (HEADER, "nothing below the header"),
        ("0.5,20,0.5,30", "no row names the columns"),
    ],
    ids=lambda each: each[:12],
)
def test_mistakes_name_the_file_the_row_and_the_fix(text, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=f"table.csv: .*{message}"):
        read(tmp_path, text)


def test_ambiguous_files_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="reflection_deg .* radians"):
        read(tmp_path, TEXT.replace("20.0", "0.35").replace("-145.0", "-2.53"))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert read(tmp_path, TEXT.replace("off", "3 µA"), "cp1252").labels[0] == "3 µA"


@pytest.mark.parametrize("given", [np.ones((2, 3)), [[1, 1]], [[np.nan, 0]], [[0, 0]], object()])
def test_bad_arrays_are_refused(given):
    with pytest.raises(torchstar.InputError, match=r"^states: .*; "):
        load_states(given)


@pytest.mark.parametrize(("suffix", "given"), [(".npz", DIODE), (".mat", DIODE), (".mat", VALUES)])
def test_a_result_stores_its_table(suffix, given, tmp_path):
    path = tmp_path / f"result{suffix}"
    solution = torchstar.solve(small(), states=given, max_iterations=0, protocol="ts", out=path)
    again = torchstar.load_result(path)
    assert torch.equal(again.state, solution.state)
    assert again.settings == solution.settings
    for table in (again.states, load_states(path)):
        assert torch.equal(table.coefficients, solution.states.coefficients)
        assert table.labels == solution.states.labels


@pytest.mark.parametrize("protocol", ["es", "ts"])
def test_the_controllers_file_has_each_state_and_scores_the_same(protocol, cli, tmp_path):
    # The second state gives out 1.0125 times the power, as a measurement may.
    (tmp_path / "t.csv").write_text(TEXT.replace("0.810", "0.8426"))
    solved = cli(f"solve {SMALL} --states t.csv --protocol {protocol} --out s.csv --json").json
    rows, prefix = rows_of(tmp_path / "s.csv"), "reflection_" * (protocol == "ts")
    state = solved["state"][1] if prefix else solved["state"]
    assert [int(row[f"{prefix}state"]) for row in rows] == state
    assert [row[f"{prefix}label"] for row in rows] == [("off", "on")[each] for each in state]
    assert [row["reflection_deg"] for row in rows] == [("20.0", "-145.0")[each] for each in state]
    assert [(row["row"], row["column"]) for row in rows[2:4]] == [("0", "2"), ("1", "0")]
    header, *lines = (tmp_path / "s.csv").read_text().splitlines()
    resaved = "\n".join([header, *lines[::-1]]).replace(",", ";").replace(".", ",")
    (tmp_path / "s.csv").write_text(resaved)
    scored = cli(f"evaluate {SMALL} --surface s.csv --json --samples 0").json
    assert scored["rate"] == pytest.approx(solved["rate"], abs=1e-7)
    cli("evaluate storefront --surface s.csv").refused("s.csv", "6 rows for 120 elements")
    cli(f"solve {SMALL} --states t.csv --out t.csv").refused("that is the input")


def test_labels_stay_text(tmp_path):
    labels = ("01", "1-2", "=A1", "-5 V", "1E3", "3 Mar", "TRUE", "0.15 pF", "t0r1", "on")
    table = replace(load_states(np.outer(np.arange(1, 11), [0.05, 0.05])), labels=labels)
    start = table.surface(torch.arange(10))
    source = small(rows=2, columns=5)
    torchstar.solve(source, states=table, start=start, max_iterations=0, out=tmp_path / "s.csv")
    written = [row["label"] for row in rows_of(tmp_path / "s.csv")]
    assert written == [*("'" + each for each in labels[:7]), *labels[7:]]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_phase_level_has_one_spelling(dtype, tmp_path):
    source, path = small(rows=6, columns=6).to(dtype=dtype), tmp_path / "s.csv"
    options = {"protocol": "ms", "phase_bits": 2, "start": "random", "max_iterations": 0}
    solution = torchstar.solve(source, **options, out=path)
    spelled = {(row["reflection_level"], row["reflection_deg"]) for row in rows_of(path)}
    assert spelled == {("0", "0.0"), ("1", "90.0"), ("2", "180.0"), ("3", "-90.0")}
    read_back = load_surface(path, source)[0].to(solution.coefficients.dtype)
    torch.testing.assert_close(read_back, solution.coefficients)


def test_snapshots_follow_each_other(tmp_path):
    links, path = torchstar.links_from_arrays(**link_arrays(3)), tmp_path / "s.csv"
    solution = torchstar.solve(links, states=DIODE, instantaneous=True, starts=1, out=path)
    found = [[int(row[key]) for key in ("snapshot", "element", "state")] for row in rows_of(path)]
    assert found == [[s, n, solution.state[s, n]] for s in range(3) for n in range(6)]
    assert "row" not in rows_of(path)[0]
    torch.testing.assert_close(load_surface(path, links)[0], solution.coefficients)
