import json
import re

import pytest
import torch
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import torchstar
from tests.helpers import load, probe
from torchstar.io.sources import PRESETS

TEXT = PRESETS["storefront"].read_text()
USER = "users: [{side: t, position: [40, 20]}]\n"


def sinr(source):
    return torchstar.DeterministicEquivalent(torchstar.load(source))(probe())


def saved(folder, data, name="scenario.yaml"):
    (folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / name


SAME = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Windows code page": ("# façade – 25° …\n" + TEXT).encode("cp1252"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "exponent": TEXT.replace("200000", "2e5"),
    "leading zero": TEXT.replace("rows: 10", "rows: 010"),
    "quoted numbers": re.sub(r"(?<=[ \[])(-?[\d.]+)(?=[,\]}\n])", r'"\1"', TEXT),
    "upper case": TEXT.upper(),
    "letters for sides": TEXT.replace("transmission", "t").replace("reflection", "R"),
    "typeset minus": TEXT.replace(": -", ": \u2212"),
    "carrier": TEXT.replace("wavelength_m: 0.1", "carrier_ghz: 2.99792458"),
    "default exponents": re.sub(r" path_loss_exponent: [\d.]+,", "", TEXT),
    "JSON with tabs": json.dumps(yaml.safe_load(TEXT), indent="\t"),
    "merged anchor": TEXT.replace("- {side: transmission,", "- &first {side: t,", 1).replace(
        "{side: transmission,", "{<<: *first,"
    ),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them_give_the_clean_result(name, tmp_path):
    torch.testing.assert_close(sinr(saved(tmp_path, SAME[name])), sinr("storefront"))


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)
REFUSED = [
    (USER + "powr_dbm: 3", "unknown key 'powr_dbm'; did you mean 'power_dbm'"),
    (
        "users: [{side: t, position: [1, 2], scattering: {azimuth: 1}}]",
        "users.0.scattering: .*'azimuth_deg'",
    ),
    (USER + "power_dbm: 3\npower_dbm: 4", "line 3: duplicate key 'power_dbm'"),
    (USER + "power_dbm: 3\nPower_dBm: 4", "duplicate key 'power_dbm'"),
    ('{"power_dbm": 1, "power_dbm": 2}', "duplicate key"),
    (USER + "power_dbm: 20,5", "power_dbm: .*decimal comma"),
    (USER + "surface: {spacing: 0,25}", "surface: .*decimal comma"),
    (USER + "surface: {position: [50,5, 10]}", "surface.position: .*decimal comma"),
    (USER + "power_dbm: .nan", "power_dbm"),
    (USER + "power_dbm: inf", "power_dbm: .*finite"),
    (USER + "power_dbm:", "power_dbm: got nothing"),
    (USER + "surface: {rows: -2}", "surface.rows"),
    (USER + "surface: {rows: 2.5}", "surface.rows"),
    (USER + "surface: {rows: 513, columns: 512}", "at most 262,144"),
    (USER + "base_station: {antennas: 4097}", "base_station.antennas: .*4096"),
    (USER + "wavelength_m: 0.1\ncarrier_ghz: 3", "keep one"),
    (USER + "impairments: {kappa_bs: 10}", "impairments.kappa_bs"),
    ("power_dbm: 3", "users: this key is missing"),
    ("users: []", "users: give a list of 1 to 256"),
    ("users: [&u {side: t, position: [1, 2]}" + ", *u" * 256 + "]", "1 to 256"),
    ("users: [{side: t, position: [50, 10]}]", "users.0.position: .*on top of the surface"),
    ("users: [{side: 1, position: [1, 2]}]", "users.0.side: .*ambiguous"),
    (
        "users: [{side: t, position: [1e9, 2], path_loss_exponent: 10}]",
        r"user 1 \(index 0\) has zero gain",
    ),
    ("users: [{side: t", "line"),
    ("users: !!python/object/apply:os.getcwd []", "Python tags"),
    ("", "no keys"),
    (USER + "---\n" + USER, "several documents"),
    ("[" * 5000, "nest"),
    ("a: " + "[" * 30 + "]" * 30, "nested"),
    (BOMB, "aliases"),
    ("#" * 1_000_001, "at most 1 MB"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=range(len(REFUSED)))
def test_mistakes_name_the_file_the_key_and_the_fix(text, message, tmp_path):
    with pytest.raises(torchstar.InputError, match=f"scenario.yaml: .*{message}"):
        torchstar.load(saved(tmp_path, text))


def test_overrides_reach_lists_and_leave_aliases_apart(tmp_path):
    path = saved(tmp_path, "Users: [&u {side: t, position: [1, 2]}, *u]\nwavelength_m: 1")
    overrides = {"users[1].priority": 3, "users.*.weight": 2, "carrier_ghz": 28}
    statistics = torchstar.load(path, overrides=overrides)
    assert (statistics.priority.tolist(), statistics.weight.tolist()) == ([1, 3], [2, 2])
    with pytest.raises(torchstar.InputError, match="use 0 to 3"):
        load("paper", users__4__side="t")


def test_one_side_is_that_of_all_users():
    assert load("paper", side="r").side.tolist() == [1] * 4


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("users.0.position", {"around": [5, -50], "radius_m": [1, 1e300]}),
        ("users.0.position", {"around": [1e300, -50], "radius_m": 2}),
        ("users.0.position", {"x": [-1e300, 1], "y": -5}),
        ("surface.position", [0, 0, "1e300"]),
        ("users.0.rician_db", [-1.7e308, 1.7e308]),
    ],
)
def test_a_huge_number_is_refused_by_its_key(key, value):
    with pytest.raises(torchstar.InputError, match=f"{key}.*(1000000000|finite ends)"):
        torchstar.load("street", overrides={key: value})


def test_a_huge_concentration_is_no_phase_noise():
    sources = (load("storefront", impairments__phase_concentration=k) for k in (1.7e308, "none"))
    huge, none = (torchstar.evaluate(each, probe(), samples=2).simulated_rate for each in sources)
    assert huge == none


@settings(max_examples=150)
@given(
    place=st.integers(0, len(TEXT)),
    cut=st.integers(0, 12),
    noise=st.binary(max_size=4) | st.text(":,{}[]-&*!e9. \n", max_size=4).map(str.encode),
)
def test_any_damage_gives_statistics_or_an_input_error(place, cut, noise, tmp_path):
    data = TEXT.encode()
    try:
        statistics = torchstar.load(saved(tmp_path, data[:place] + noise + data[place + cut :]))
    except torchstar.InputError as error:
        message = str(error)
    else:
        message = None
        assert torchstar.DeterministicEquivalent(statistics)(
            torch.ones(2, statistics.elements)
        ).isfinite()
    assert message is None or message.startswith(str(tmp_path))
