"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import pytest

from tests.helpers import ROOT
from torchstar.problem.parts import combinations

PAGES = [ROOT / folder / "README.md" for folder in ("", "checkpoints", "examples")]
PAGES += [*sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "code",
    [code for page in PAGES for code in blocks(page, "python")],
    ids=lambda code: str(len(code)),
)
def test_python_examples(code, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed)
    assert "nan" not in printed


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
        outcome = cli(*command)
        assert outcome.code == 0, outcome.err


def test_the_table_of_combinations_is_the_one_that_the_parts_give():
    assert combinations() in (ROOT / "docs/model.md").read_text(encoding="utf-8")


def test_the_scenario_example(cli, tmp_path):
    (tmp_path / "mine.yaml").write_text(blocks(ROOT / "docs/files.md", "yaml")[0])
    assert cli("solve mine.yaml --json --samples 0").json["status"] == "converged"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target
