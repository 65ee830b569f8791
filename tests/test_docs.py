"""The manual's examples run and print what they say, and its links lead somewhere."""

import inspect
import re
import shlex
from collections import UserString
from decimal import Decimal

import pytest

from tests.helpers import ROOT
from torchstar.problem.parts import combinations

PAGES = [ROOT / folder / "README.md" for folder in ("", "checkpoints", "examples")]
PAGES += [*sorted((ROOT / "docs").glob("*.md"))]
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
    "pages", [("README.md", "docs/commands.md"), ("docs/training.md",), ("docs/sweeps.md",)]
)
def test_command_examples(pages, cli):
    """Pages that share a folder here must not break each other's files."""
    lines = [
        line.removeprefix(".venv/bin/")
        for page in pages
        for block in blocks(ROOT / page, "sh")
        for line in block.splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("torchstar ")
    ]
    assert commands
    for command in commands:
        outcome = cli(*map(UserString, command))  # It would split a text at its spaces.
        assert outcome.code == 0, outcome.err


def test_the_table_of_combinations_is_the_one_that_the_parts_give():
    assert combinations() in (ROOT / "docs/model.md").read_text(encoding="utf-8")


def test_the_example_of_random_users(cli, tmp_path):
    (tmp_path / "mine.yaml").write_text(blocks(ROOT / "docs/random-users.md", "yaml")[0])
    assert cli("solve mine.yaml --json --drops 2").json["users"] == 3


def test_the_scenario_example(cli, tmp_path):
    (tmp_path / "mine.yaml").write_text(blocks(ROOT / "docs/files.md", "yaml")[0])
    assert cli("solve mine.yaml --json --samples 0").json["status"] == "converged"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
