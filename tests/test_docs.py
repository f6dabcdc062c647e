"""Run the code that the README, the docs and the examples show.

A page's blocks run in order, in one empty folder and one namespace. A `python` block is executed;
each `seli-ocp` line of an `sh` block must exit with status 0; and a block whose fence says
`title="NAME"` is saved under that name.
"""

import re
import runpy
import shlex
from pathlib import Path

import pytest

pytestmark = pytest.mark.usefixtures("small_pictures")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```$', re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", text)):
        assert (page.parent / target).exists(), f"{page.name} links to the missing {target}"
    namespace = {"__name__": "__main__"}
    for language, title, code in BLOCK.findall(text):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("seli-ocp "):
                    from seli_ocp.cli import main

                    assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda s: s.name)
def test_example(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
