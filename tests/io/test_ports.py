"""Any export of known S-matrices reads back as the chosen ports' values, or is refused."""

import shutil
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstar
from tests.helpers import small
from tests.io.test_exports import OWN, PARTS, assert_states, cells, links_at, written
from torchstar.io.states import load_states

pytest.importorskip("skrf")
HFSS = ("FloquetPort1:1", "FloquetPort1:2", "FloquetPort2:1", "FloquetPort2:2")
CST = ("Zmax(1)", "Zmax(2)", "Zmin(1)", "Zmin(2)")
CARRIER = links_at(3.5)


def matrices(ports, seed=0):
    """[2 states, ports, ports], not reciprocal. No angle is so small as to look like radians."""
    rng, shape = np.random.default_rng(seed), (2, ports, ports)
    return rng.uniform(0.05, 0.24, shape) * np.exp(1j * rng.uniform(0.3, 6, shape))


def sides(s, front, back=None):
    through = 0 * s[:, 0, 0] if back is None else s[:, back, front]
    return np.stack([through, s[:, front, front]], -1)


def folder_of(tmp_path, **files):
    shutil.rmtree(folder := tmp_path / "cell", ignore_errors=True)
    folder.mkdir()
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text, encoding="utf-8")
    return folder


def read(path, ports=None):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(for the source's carrier|modes of one port)")
        return load_states(path, CARRIER, ports)


@st.composite
def touchstone_folders(draw, s):
    """The files' texts by their names, the ports' names, and the matrices that they hold."""
    count, unit = s.shape[-1], draw(st.sampled_from([("GHz", 1), ("mhz", 1e3), ("HZ", 1e9)]))
    word, form = draw(st.sampled_from([("MA", "polar"), ("dB", "db"), ("RI", "cartesian")]))
    kind, second = draw(st.sampled_from("SYZ")), draw(st.booleans())
    shape = draw(st.sampled_from(["Full", "Lower", "Upper"])) if second else "Full"
    order = draw(st.sampled_from(["12_21", "21_12"])) if second else "21_12"
    names = draw(st.sampled_from([(), HFSS, CST]))[:count]
    s = s if shape == "Full" else (s + s.mT) / 2
    head = ["# " + " ".join(draw(st.permutations([unit[0], kind, word, "R 377"])))]
    for at, name in enumerate(names, 1):
        cst = f'Touchstone port {at} = CST MWS port {at} ("{name[:4]}") mode {name[5]}'
        head.append("! " + (cst if name in CST else f"Port[{at}] = {name}"))
    if second:
        head = ["[Version] 2.0", *head, f"[Number of Ports] {count}", "[Number of Frequencies] 2"]
        head += [f"[Two-Port Data Order] {order}"] * (count == 2)
        head += [f"[Matrix Format] {shape}", "[Network Data]"]

    def data(ghz, matrix):
        z = (np.eye(count) + matrix) @ np.linalg.inv(np.eye(count) - matrix) * 377**second
        values = {"S": matrix, "Z": z, "Y": np.linalg.inv(z)}[kind]
        values = values.T if (count, order, shape) == (2, "21_12", "Full") else values
        rows = [
            {"Full": row, "Lower": row[: at + 1], "Upper": row[at:]}[shape]
            for at, row in enumerate(values)
        ]
        between = "\n" if count > 2 else " "
        return f"{ghz * unit[1]:g} " + between.join(cells(row, form, " ") for row in rows)

    suffix = "ts" if second else f"s{count}p"
    files = {
        f"{index}V.{suffix}": [*head, data(3, -each), data(3.5, each), *["[End]"] * second]
        for index, each in enumerate(s)
    }
    return files, names, s


@st.composite
def tables(draw, s):
    """The same for one file, as HFSS, CST or a network analyser writes it."""
    count, form = s.shape[-1], draw(st.sampled_from(list(PARTS)))
    tool, named = draw(st.sampled_from(["hfss", "cst", "pna"])), draw(st.booleans())
    names = {"hfss": HFSS, "cst": CST, "pna": ()}[tool][: count * named]
    pairs = draw(st.permutations(list(np.ndindex(count, count))))
    spelled = [",".join((names or "1234")[port] for port in pair) for pair in pairs]
    bands = [(index, ghz, sign * s[index]) for index in (0, 1) for ghz, sign in ((3, -1), (3.5, 1))]
    if tool == "cst":
        parts = {"polar": "Magnitude", "db": "Magnitude in dB", "cartesian": "Re"}[form]
        parts, lines = (parts, "Im" if form == "cartesian" else "Phase in degrees"), []
        for pair, name in zip(pairs, spelled, strict=True):
            for run in (0, 1):
                header = "\t".join(f'"S{name} ({run + 1}) [{part}]"' for part in parts)
                lines += [f"#Parameters = {{theta=0; Cv={run}}}", f'#"Frequency / GHz"\t{header}']
                rows = (each for each in bands if each[0] == run)
                lines += ["#-----", *(f"{f}\t{cells([m[pair]], form, chr(9))}" for _, f, m in rows)]
        return {"cell.txt": lines}, names, s
    parts = {"polar": ("mag", "ang_deg"), "db": ("dB", "deg"), "cartesian": ("re", "im")}[form]
    column = draw(st.sampled_from(['"{0}(S({1})) []"', "{0}(S({1}))"]))
    if tool == "pna":
        column, spelled = "S{1}({0})", [name.replace(",", "") for name in spelled]
    separator = draw(st.sampled_from(",;\t"))
    header = ["Cv", "Freq(Hz)", *(column.format(part, name) for name in spelled for part in parts)]
    lines = [separator.join(header)]
    for index, ghz, matrix in bands:
        numbers = cells([index + ghz * 1e9j], "cartesian", separator)
        row = separator.join([numbers, cells([matrix[pair] for pair in pairs], form, separator)])
        lines.append(row.replace(".", ",") if separator == ";" else row)
    lines = ["!CSV A.01.01", "", "BEGIN CH1_DATA", *lines, "END"] if tool == "pna" else lines
    return {"cell.csv": lines}, names, s


@st.composite
def exports(draw):
    """The files' bytes by their names, `ports`, and the table that they stand for."""
    s = matrices(count := draw(st.integers(1, 4)), draw(st.integers(0, 99)))
    chosen = draw(st.permutations(range(count)))[: draw(st.integers(1, 2))]
    own = {"own.csv": [f"label,{OWN}", *(f"a{abs(z[1])},{cells(z)}" for z in sides(s, *chosen))]}
    files, names, s = draw(touchstone_folders(s) | tables(s) | st.just((own, (), s)))
    ports = ",".join(names[at] if names and draw(st.booleans()) else str(at + 1) for at in chosen)
    if files is own or (count == 1 or (chosen == [0, 1] and not names and count == 2)):
        ports = None
    end = draw(st.sampled_from(["\n", "\r\n"]))
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))
    files = {name: end.join(lines).encode(encoding) for name, lines in files.items()}
    return files, ports, sides(s, *chosen)


def saved(tmp_path, files):
    folder = folder_of(tmp_path)
    for name, data in files.items():
        (folder / name).write_bytes(data)
    return folder if len(files) > 1 else folder / name


@settings(max_examples=120)
@given(export=exports())
def test_every_export_reads_back_the_same(export, tmp_path):
    files, ports, values = export
    assert_states(read(saved(tmp_path, files), ports), values)


@settings(max_examples=150)
@given(
    export=exports(),
    place=st.floats(0, 1),
    cut=st.integers(0, 40),
    noise=st.binary(max_size=4) | st.text('#!,;"()[]-e09S. \n', max_size=4).map(str.encode),
)
def test_any_damage_gives_a_table_or_an_input_error(export, place, cut, noise, tmp_path):
    files, ports, _ = export
    name, data = next(iter(files.items()))
    at = int(place * len(data))
    path = saved(tmp_path, files | {name: data[:at] + noise + data[at + cut :]})
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            outcome = (read(path, ports).coefficients.abs() <= 1.01).all()
    except torchstar.InputError as error:
        outcome = str(error).startswith(str(path))
    assert outcome


def floquet(tmp_path, names=HFSS):
    s, head = matrices(len(names)), [f"! Port[{at}] = {name}" for at, name in enumerate(names, 1)]
    rows = [cells((each.T if len(names) == 2 else each).ravel(), "cartesian", " ") for each in s]
    texts = ["\n".join(["# GHz S RI R 50", *head, f"3.5 {row}"]) for row in rows]
    return folder_of(
        tmp_path, **{f"{at}V_s{len(names)}p": each for at, each in enumerate(texts)}
    ), s


@pytest.mark.parametrize(
    ("names", "ports", "message"),
    [
        (HFSS[:2], None, "1 = FloquetPort1:1, 2 = FloquetPort1:2; add --ports"),
        ("123", None, "ports are 1, 2, 3; add --ports"),
        (HFSS, "1,5", "'5' is not one port of 1 = Floq"),
        (HFSS, "1,floquetport1:1", "the same port twice"),
    ],
)
def test_ports_are_not_assumed(names, ports, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=message):
        load_states(floquet(tmp_path, names)[0], CARRIER, ports)
    header = ",".join(f"{part}(S({name},{names[0]}))" for name in names for part in ("re", "im"))
    with pytest.raises(torchstar.InputError, match=message):
        load_states(written(tmp_path, header, ",".join(["0.1"] * 2 * len(names))), CARRIER, ports)


def test_a_doubtful_choice_of_ports_is_not_silent(tmp_path):
    with pytest.warns(UserWarning, match="modes of one port"):
        load_states(floquet(tmp_path)[0], CARRIER, "1,2")
    with pytest.warns(UserWarning, match="ports 1,3 are not used"):
        load_states(written(tmp_path, OWN, "0.5,20,0.5,90"), CARRIER, "1,3")
    path = written(tmp_path, "re(S21),im(S21)", "0.5,0.1")
    with pytest.warns(UserWarning, match="the reflection is 0"):
        load_states(path, CARRIER, "1,2")
    with pytest.raises(torchstar.InputError, match=r"no columns of S\(1,2\)"):
        load_states(path, CARRIER, "2,1")
    with pytest.raises(torchstar.InputError, match="ports: they belong to a table"):
        torchstar.solve("street", ports=1)


def test_admittances_are_normalised_in_version_1(tmp_path):
    folder = folder_of(tmp_path, a_s1p="# Y RI R 50\n3.5 1 0", b_s1p="# Y RI R 50\n3.5 2 0")
    assert_states(read(folder), [[0, 0], [0, -1 / 3]])


def test_an_export_of_cst_may_be_saved_again_by_a_spreadsheet(tmp_path):
    block = '#Parameters = {{Cv={0}}};;\n"#""Frequency / GHz""";S1,1 ({0}) [Re];S1,1 ({0}) [Im]'
    table = read(written(tmp_path, block.format(1), "3,5;0,3;0,5", block.format(2), "3,5;0,6;0"))
    assert_states(table, [[0, 0.3 + 0.5j], [0, 0.6]])
    assert table.labels == ("cv=1", "cv=2")


V2 = "[Version] 2.0\n# RI\n[Number of Ports] 2\n{}\n[Network Data]\n3.5 .1 0 .2 0 .3 0 .4 0"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a_s1p": "# R 50\n3.5 .5 0", "b_s1p": "# R 377\n3.5 .5 9"}, "50 Ω and b.s1p of 377 Ω"),
        ({"a_s1p": "#\n3.5 .5 0", "b_s1p": "#\n3.5 .5 9\n! Port Impedance 377 0"}, "377 Ω"),
        ({"a_s1p": "#\n3.5 .5 0", "b_s2p": "#\n3.5" + " .5 0" * 4}, "ports 1 and b.s2p 1,2"),
        ({"a_s2p": "#\n3.5 .5 0"}, "do not fit its ports"),
        ({"a_s1p": "#\n3.5 .5 0\n3.5 .5 90"}, "frequencies repeat"),
        ({"a_s2p": "#" + "".join(f"\n{ghz}" + " .5 0" * 4 for ghz in (3.52, 3.5))}, "or fall"),
        ({"a_s1p": "# GHz MHz\n3.5 .5 0"}, "no option line"),
        ({"a_ts": V2.format("[Two-Port Data Order] 21-12")}, "give 12_21 or 21_12"),
        ({"a_ts": V2.format("[Mixed-Mode Order] D1,2 C1,2")}, "single-ended"),
    ],
)
def test_touchstone_files_that_would_be_misread_are_refused(files, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=message):
        read(folder_of(tmp_path, **files))


@pytest.mark.parametrize("name", ["scan_phi", "ScanPhi", "phi", "theta0", "inc_angle"])
def test_angles_of_incidence_are_not_states_in_silence(name, tmp_path):
    table = written(tmp_path, f"{name} [deg],re(S11),im(S11)", "0,0.5,0", "30,0,0.5")
    files = {f"{at}_s1p": f"! {name} = {at}deg\n#\n3.5 .5 {at}" for at in (0, 30)}
    for path in (table, folder_of(tmp_path, **files)):
        with pytest.warns(UserWarning, match=f"differ in {name.lower()}"):
            read(path)


def test_a_design_takes_the_chosen_ports(tmp_path):
    folder, s = floquet(tmp_path)
    options = {"states": folder, "max_iterations": 0, "samples": 2}
    solution = torchstar.solve(small(carrier_ghz=3.5), ports=(2, "FloquetPort2:2"), **options)
    assert_states(solution.states, sides(s, 1, 3))
    assert solution.settings["ports"] == "2,FloquetPort2:2"


@pytest.mark.usefixtures("blank_figures")
def test_a_sweep_is_not_resumed_with_other_ports(cli, tmp_path):
    floquet(tmp_path)
    sweep = "sweep storefront --set surface.rows=1 --set carrier_ghz=3.5 --vary states=none,cell"
    sweep += " --max-iterations 0 --json --ports"
    assert cli(sweep, "1,3").json["failed"] == 0
    cli(sweep, "2,4").refused("--ports was 1,3 and is now 2,4")
