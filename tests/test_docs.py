"""The manual's examples run and print what they say, and its links lead somewhere."""

import inspect
import re
import shlex
from collections import UserString
from decimal import Decimal
from pathlib import Path

import pytest

from tests.helpers import ROOT
from torchstar.problem.parts import combinations

PAGES = [ROOT / folder / "README.md" for folder in ("", "checkpoints", "examples")]
PAGES += [*sorted((ROOT / "docs").rglob("*.md"))]
NUMBER = r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def stated_numbers(line):
    """A whole number is exact. Any other may be off by 2%, or by one in its last digit."""
    opening = re.match(rf"(?:{NUMBER}|[ ,;±()\[\]])*", line.partition("  # ")[2])[0]
    numbers = []
    for text in re.findall(NUMBER, opening):
        unit = 10.0 ** Decimal(text).as_tuple().exponent
        numbers.append(int(text) if unit == 1 else pytest.approx(float(text), rel=0.02, abs=unit))
    return numbers


@pytest.mark.parametrize(
    "code",
    [code for page in PAGES for code in blocks(page, "python")],
    ids=lambda code: str(len(code)),
)
def test_python_examples(code, tmp_path, monkeypatch):
    """The comment after a `print` begins with the first numbers that it prints."""
    monkeypatch.chdir(tmp_path)
    printed = {}

    def record(*values):
        line = code.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        printed[line] = f"{printed.get(line, '')} {' '.join(map(str, values))}"

    exec(code, {"print": record})
    assert any(map(stated_numbers, printed)), f"add a comment that states the result: {printed}"
    for line, text in printed.items():
        assert "nan" not in text
        stated = stated_numbers(line)
        assert [float(each) for each in re.findall(NUMBER, text)[: len(stated)]] == stated, line


@pytest.mark.parametrize(
    "page",
    ["2-reference/commands.md", "1-your-own/network.md", "1-your-own/surface.md"],
)
def test_command_examples(page, cli):
    """`sh` marks the commands that run here, and `shell` those that take too long."""
    page = ROOT / "docs" / page
    for table in blocks(page, "csv"):
        Path("element.csv").write_text(table, encoding="utf-8")
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines]
    assert commands
    for command in commands:
        outcome = cli(*map(UserString, command))  # It would split a text at its spaces.
        assert outcome.code == 0, outcome.err


def test_the_table_of_combinations_is_the_one_that_the_parts_give():
    assert combinations() in (ROOT / "docs/2-reference/combinations.md").read_text(encoding="utf-8")


def test_the_scenario_example(cli, tmp_path):
    (tmp_path / "mine.yaml").write_text(*blocks(ROOT / "docs/2-reference/files.md", "yaml"))
    assert cli("solve mine.yaml --json --drops 2").json["users"] == 3


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_and_pictures_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r'(?:\]\(|src=")([^)#"]*)#?([^)"]*)', text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
