import csv

import pytest

import torchstar


def table(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
@pytest.mark.usefixtures("short_searches")
def test_all_five_figures_come_with_their_data(cli, tmp_path, monkeypatch):
    def briefly(source, **options):  # The next test has whole runs.
        return torchstar.solve(source, **options | {"starts": 1, "max_iterations": 2})

    monkeypatch.setattr("torchstar.studies.figures.solve", briefly)
    assert len(cli("figures --quick --samples 10 --json").json["files"]) == 10
    for number in range(2, 7):
        assert (tmp_path / f"figures/figure{number}.png").read_bytes().startswith(b"\x89PNG")
    assert len({row["series"] for row in table(tmp_path / "figures/figure2.csv")}) == 10
    assert sum("I-CSI" in row["series"] for row in table(tmp_path / "figures/figure4.csv")) == 6
    row = table(tmp_path / "figures/figure5.csv")[1]
    solved = cli(
        "solve paper --json --samples 10 --set surface.rows=6 --set surface.columns=10",
        "--starts 1 --max-iterations 2",
    ).json
    assert (row["series"], row["antennas"]) == ("ES, 20 dBm, κ = 0", "64")
    assert [float(row[key]) for key in ("rate", "simulated_rate")] == pytest.approx(
        [solved["rate"], solved["simulated_rate"]]
    )


def test_users_parameters_reach_a_pdf(cli, tmp_path):
    cli("figures --figure 6 --quick --samples 0 --format pdf --set base_station.antennas=32")
    assert (tmp_path / "figures/figure6.pdf").read_bytes().startswith(b"%PDF")
    sizes = "--set surface.rows=4 --set surface.columns=4 --set base_station.antennas=32"
    expected = cli("solve paper --json --samples 0", sizes).json["rate"]
    assert float(table(tmp_path / "figures/figure6.csv")[0]["rate"]) == pytest.approx(expected)
