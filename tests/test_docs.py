"""The examples in the documentation run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import click
import pytest

from gpuloc.cli.group import gpuloc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.slow
def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for block in blocks(ROOT / "docs" / "python.md", "python"):
        exec(block, {})
    assert (tmp_path / "located" / "report.html").is_file()


def test_every_command_shown_is_accepted():
    scripts = "".join(block for page in PAGES for block in blocks(page, "sh")).replace("\\\n", " ")
    lines = re.findall(r"^gpuloc ([^|>&\n]*)", scripts, re.MULTILINE)
    assert len(lines) > 15
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        gpuloc.get_command(click.Context(gpuloc), name).make_context(name, arguments)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
