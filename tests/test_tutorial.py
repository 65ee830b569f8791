"""The tutorial's own files and commands, at a small size."""

import csv
from pathlib import Path

import pytest
import scipy.io

from tests.helpers import ROOT
from tests.test_docs import blocks

PAGE = ROOT / "docs/tutorial.md"
# The higher power lets so few iterations meet the QoS.
SMALL = "--drops 2 --samples 100 --starts 1 --max-iterations 16 --set power_dbm=36 --json"


@pytest.mark.filterwarnings("ignore::torchstar.ConvergenceWarning")
def test_the_tutorial_from_an_empty_folder(cli):
    Path("cafe.yaml").write_text(*blocks(PAGE, "yaml"), encoding="utf-8")
    # `py` marks a part of a file, where `python` marks a program that prints.
    Path("mine.py").write_text("\n\n".join(blocks(PAGE, "py")), encoding="utf-8")
    commands = [block.removeprefix("torchstar ") for block in blocks(PAGE, "sh")]
    commands[-1] = commands[-1].replace("16,36,64", "16,36").replace(",es,conventional", "")
    fair, qos, compared, _ = (cli(command, SMALL).json for command in commands)

    assert fair["user_rates"] == pytest.approx([fair["simulated_rate"]] * 2)
    assert qos["value"] == pytest.approx(sum(qos["terms"]))
    assert (qos["infeasible"], min(qos["terms"]) > 4) == (0, True)
    assert scipy.io.loadmat("qos.mat")["transmission"].shape == (2, 16)

    rows = compared["methods"]
    assert rows["es"]["value"] == pytest.approx(qos["value"])
    assert rows["random"]["infeasible"] > 0 == rows["proposed"]["infeasible"]
    assert rows["proposed"]["value"] > rows["random"]["value"] + 1
    assert rows["proposed"]["curve_values"][-1] == rows["proposed"]["value"]

    with open("elements.csv", encoding="utf-8") as file:
        values = {row["elements"]: float(row["value"]) for row in csv.DictReader(file)}
    assert values["16"] == pytest.approx(rows["proposed"]["value"])
    assert values["36"] > values["16"] + 1
    for picture in ("scene.png", "convergence.pdf", "elements.pdf"):
        assert Path(picture).stat().st_size > 5000
