"""Tables of states as solvers and analysers save them, and their frequencies."""

import sys

import numpy as np
import pytest

import torchstar
from tests.helpers import band_arrays, link_arrays, load, small, small_arrays
from torchstar.io.links import save_links
from torchstar.io.states import check_states, load_states

# Transmission first. The second state is told from the first on both sides.
VALUES = [[0.58, 0.46], [0.81, 0.55]] * np.exp(1j * np.deg2rad([[-60, 20], [123, -145]]))
BANDS = {3.3: VALUES * 0.9j, 3.5: VALUES, 3.7: VALUES * -0.8}
OWN = "transmission_amplitude,transmission_deg,reflection_amplitude,reflection_deg"
PARTS = {
    "polar": lambda z: (abs(z), np.angle(z, deg=True)),
    "db": lambda z: (20 * np.log10(abs(z)), np.angle(z, deg=True)),
    "cartesian": lambda z: (z.real, z.imag),
}


def cells(state, form="polar", separator=","):
    return separator.join(f"{number:.12g}" for z in state for number in PARTS[form](z))


def written(tmp_path, *lines):
    (path := tmp_path / "table.csv").write_text("\n".join(lines), encoding="utf-8")
    return path


def banded(tmp_path, name="freq_ghz", spelled=str):
    rows = [f"{spelled(ghz)},{cells(state)}" for ghz, table in BANDS.items() for state in table]
    return written(tmp_path, f"{name},{OWN}", *rows)


def links_at(carrier):
    return torchstar.links_from_arrays(**link_arrays(), carrier_ghz=carrier)


def assert_states(table, values=VALUES):
    np.testing.assert_allclose(table.coefficients, values, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "spelled"),
    [
        ("freq_ghz", str),
        ("Frequency (MHz)", lambda ghz: round(1e3 * ghz)),
        ("f/Hz", lambda ghz: f"{ghz}E+009"),
        ("Freq []", lambda ghz: f"{ghz}GHz"),
    ],
)
def test_the_rows_at_the_carrier_are_taken(name, spelled, tmp_path):
    with pytest.warns(UserWarning, match="the 2 rows at 3.5 GHz are used"):
        assert_states(load_states(banded(tmp_path, name, spelled), links_at(3.56)))


def test_every_kind_of_source_has_a_carrier(tmp_path):
    np.savez(tmp_path / "links.npz", **link_arrays(), carrier_ghz=3.7)
    np.savez(tmp_path / "statistics.npz", **small_arrays())
    save_links(links_at(3.3), tmp_path / "saved.mat")
    path, arrays = banded(tmp_path), tmp_path / "table.npz"
    both = np.concatenate([*BANDS.values()]).T
    np.savez(arrays, transmission=both[0], reflection=both[1], freq_ghz=np.repeat([*BANDS], 2))
    for source, carrier in (
        (load("street"), 3.5),
        (torchstar.Statistics.stack([small(carrier_ghz=3.3), small(carrier_ghz=3.31)]), 3.3),
        (load(tmp_path / "links.npz"), 3.7),
        (load(tmp_path / "saved.mat"), 3.3),
        (load(tmp_path / "statistics.npz", carrier_ghz=3.7), 3.7),
    ):
        for table in (path, arrays):
            with pytest.warns(UserWarning, match=f"at {carrier} GHz"):
                assert_states(load_states(table, source), BANDS[carrier])


def test_a_design_uses_no_state_of_another_frequency(tmp_path):
    options = {"source": small(carrier_ghz=3.5), "starts": 1, "samples": 0}
    with pytest.warns(UserWarning, match="at 3.5 GHz"):
        solution = torchstar.solve(states=banded(tmp_path), **options)
    assert solution.rate.item() == pytest.approx(torchstar.solve(states=VALUES, **options).rate)


def test_a_carrier_that_is_unknown_or_far_is_refused(tmp_path):
    path = banded(tmp_path)
    check_states(path)
    batch = torchstar.Statistics.stack([small(carrier_ghz=3.3), small(carrier_ghz=3.5)])
    for source, message in (
        (links_at(None), "3.3, 3.5, 3.7 GHz.* unknown; add --set carrier_ghz"),
        (links_at(3.6), "more than 2% from the source's carrier of 3.6"),
        (batch, "solve each carrier apart"),
    ):
        with pytest.raises(torchstar.InputError, match=message):
            load_states(path, source)
    with pytest.raises(torchstar.InputError, match="has no unit"):
        load_states(banded(tmp_path, "frequency"), links_at(3.5))
    with pytest.raises(torchstar.InputError, match="carrier_ghz: got 3500000000.0"):
        links_at(3.5e9)
    single = written(tmp_path, f"freq_ghz,{OWN}", *(f"28,{cells(each)}" for each in VALUES))
    assert_states(load_states(single, links_at(None)))
    with pytest.raises(torchstar.InputError, match="28 GHz, more than 2%"):
        load_states(single, links_at(3.5))


def test_one_table_over_subcarriers_is_said_to_be_flat():
    with pytest.warns(UserWarning, match="taken to be flat.* all 3 subcarriers"):
        load_states(VALUES, torchstar.links_from_arrays(**band_arrays(5, 3)[0]))


@pytest.mark.parametrize(("name", "sign"), [("Theta [deg]", "differ in theta"), ("label", "'0'")])
def test_rows_of_several_measurements_are_warned_of(name, sign, tmp_path):
    rows = [f"{angle},{cells(state)}" for angle in (0, 30) for state in VALUES]
    with pytest.warns(UserWarning, match=sign):
        load_states(written(tmp_path, f"{name},{OWN}", *rows))


@pytest.mark.parametrize("mark", ["# ", "% ", "! ", "// ", "  # ", "## "])
def test_a_row_that_is_commented_out_is_no_state(mark, tmp_path):
    rows = [f"off,{cells(VALUES[0])}", f"{mark}broken,0.85,-55,0.5,35", f"on,{cells(VALUES[1])}"]
    old = ",".join(reversed(OWN.split(",")))
    assert_states(load_states(written(tmp_path, f"{mark}label,{old}", f"label,{OWN}", *rows)))
    bare = [cells(VALUES[0]), f"{mark.strip()}0.85,-55,0.5,35", cells(VALUES[1])]
    assert_states(load_states(written(tmp_path, OWN, *bare)))


def test_a_label_may_start_like_a_comment(tmp_path):
    first, second = map(cells, VALUES)
    for lines in ((f"#1,{first}", f"#2,{second}"), (f"'#1,{first}", f"on,{second}")):
        assert_states(load_states(written(tmp_path, f"label,{OWN}", *lines)))
    with pytest.warns(UserWarning, match="row 2 starts with #, so it is left out"):
        table = load_states(written(tmp_path, f"label,{OWN}", f"#1,{first}", f"on,{second}"))
    assert_states(table, VALUES[1:])
    with pytest.warns(UserWarning, match="'# old' is used"):
        load_states(written(tmp_path, f"{OWN},label", f"{first},# old", f"{second},on"))


def test_a_spreadsheets_error_is_no_comment_and_a_comment_may_span_lines(tmp_path):
    first, second = map(cells, VALUES)
    lines = f"#DIV/0!,{first}", '"# broken', 'on Monday",0.85,-55,0.5,35', f"2,{second}"
    assert_states(load_states(written(tmp_path, f"bias,{OWN}", *lines)))


@pytest.mark.parametrize(
    ("form", "first", "second"),
    [
        ("polar", '"mag(S({0},1)) []"', '"ang_deg(S({0},1)) [deg]"'),
        ("db", "dB(S({0},1))", "cang_deg(S({0},1))"),
        ("cartesian", '"re(S({0},1)) []"', '"im(S({0},1)) []"'),
        ("db", "S{0}1(DB)", "S{0}1(DEG)"),
        ("db", "S{0}1 Log Mag(dB)", "S{0}1 Phase(°)"),
        ("polar", "S{0}1 Lin Mag(U)", "S{0},1 [Phase in degrees]"),
        ("cartesian", "re:Trc{0}_S{0}1", "im:Trc{0}_S{0}1"),
    ],
)
def test_the_columns_of_solvers_and_analysers_are_read(form, first, second, tmp_path):
    names = [name.format(port) for port in (2, 1) for name in (first, second)]
    rows = [f"{pf},{cells(state, form)},-3" for pf, state in zip((0.3, 1.5), VALUES, strict=True)]
    table = load_states(written(tmp_path, ",".join(["Cv [pF]", *names, "S22 (dB)"]), *rows))
    assert_states(table)
    assert table.labels == ("cv_pf=0.3", "cv_pf=1.5")


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("S11 (dB),S11 (deg),S12 (dB),S12 (deg)", "'S.1,2. db' is not understood"),
        ("S11 (dB),S11 (deg),|S21|,S21 (rad)", "'S.2,1.' is not understood"),
        ("S11 (dB),S11 (deg),S21 (dB),S21 phase", "no column transmission_deg"),
        ("re(S11),S22 (deg),re(S21),im(S21)", "no column reflection_im"),
    ],
)
def test_a_side_that_is_not_understood_does_not_become_zero(header, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=message):
        load_states(written(tmp_path, header, "-6,20,-6,90"))


def touchstone(folder, ports):
    """Two states in two of the format's spellings. A two-port file has S11, S21, S12 and S22."""
    forms = (("-2V", "GHz S MA", "polar", 1), ("10V", "MHz S RI", "cartesian", 1000))
    for index, (name, options, form, scale) in enumerate(forms):
        lines = ["! a made-up cell", f"# {options} R 50"]
        for ghz, table in BANDS.items():
            row = [*table[index, ::-1], 0.1, 0.2j][: ports**2]
            lines.append(f"{ghz * scale:g} {cells(row, form, ' ')}")
        (folder / f"{name}.s{ports}p").write_text("\n".join(lines) + "\n")


@pytest.mark.parametrize("ports", [1, 2])
def test_a_folder_of_touchstone_files_is_a_table(ports, tmp_path):
    pytest.importorskip("skrf")
    touchstone(tmp_path, ports)
    (tmp_path / "notes.txt").write_text("measured twice")
    (tmp_path / "._10V.s1p").write_bytes(b"\0\5\26\7")
    check_states(tmp_path)
    with pytest.warns(UserWarning, match="values at 3.5 GHz"):
        table = load_states(tmp_path, links_at(3.5))
    assert_states(table, VALUES * [ports - 1, 1])
    assert table.labels == ("-2V", "10V")
    with pytest.raises(torchstar.InputError, match=r"-2V.s.p: .* unknown"):
        load_states(tmp_path, links_at(None))
    with pytest.raises(torchstar.InputError, match="give a folder"):
        load_states(tmp_path / f"10V.s{ports}p")
    (tmp_path / f"10V.s{ports}p").write_text("# GHz S MA R 50\n3.5 0.5 x\n")
    with pytest.raises(torchstar.InputError, match=r"10V.s.p: .*save it again"):
        check_states(tmp_path)


def test_without_scikit_rf_the_way_to_install_it_is_given(tmp_path, monkeypatch):
    touchstone(tmp_path, 1)
    monkeypatch.setitem(sys.modules, "skrf.io.touchstone", None)
    with pytest.raises(torchstar.InputError, match="pip install scikit-rf"):
        load_states(tmp_path)
