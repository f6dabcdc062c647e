"""Imports point one way, and docs/reference.md lists exactly what is public."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

import seli_ocp as so
from seli_ocp.cli import COMMANDS

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "seli_ocp"
# Each part may import only itself and those before it.
ORDER = [
    *("version", "errors", "text", "files"),
    *("numerics", "model", "response", "solution", "solvers", "games"),
    *("finite", "analysis", "io", "plotting", "cli"),
    *("__main__", "__init__"),
]
NAMESPACES = ("finite", "games", "io", "plotting")
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def imported_parts(source, package):
    """The parts that a module of `package` imports, at any depth. A public name is `__init__`'s."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    paths = (f"{name}.".split(".") for name in names)
    return {part if part in ORDER else "__init__" for top, part, *_ in paths if top == "seli_ocp"}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


@pytest.mark.parametrize(
    ("source", "parts"),
    [
        ("def f():\n    from ..cli.terminal import say", {"cli"}),
        ("from .. import io, games", {"io", "games"}),
        ("from . import edits\nimport io", {"model"}),
        ("import seli_ocp.solvers.api", {"solvers"}),
        ("import seli_ocp as so", {"__init__"}),
        ("from seli_ocp import solve", {"__init__"}),
    ],
)
def test_every_form_of_import_is_seen(source, parts):
    assert imported_parts(source, "seli_ocp.model") == parts


def test_every_part_has_a_place():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == set(ORDER)


def test_imports_point_one_way():
    upward = []
    for path in sorted(PACKAGE.rglob("*.py")):
        package = ".".join(path.parent.relative_to(ROOT).parts)
        above = ORDER[ORDER.index(part_of(path)) + 1 :]
        parts = imported_parts(path.read_text(encoding="utf-8"), package)
        upward += [f"{path.relative_to(ROOT)} imports {part}" for part in parts if part in above]
    assert not upward


def indexed(prefix):
    """Each name that begins a row of the index, and the row's link."""
    return dict(re.findall(rf"^\| \[`{re.escape(prefix)}([\w.]+)`\]\((.+?)\)", REFERENCE, re.M))


def test_the_reference_lists_exactly_the_public_names():
    public = set(so.__all__) - set(NAMESPACES)
    public |= {f"{space}.{name}" for space in NAMESPACES for name in getattr(so, space).__all__}
    assert set(indexed("so.")) == public


def test_the_reference_lists_exactly_the_commands():
    assert set(indexed("seli-ocp ")) == set(COMMANDS)


def test_each_name_stands_on_the_page_that_it_links_to():
    for name, link in [*indexed("so.").items(), *indexed("seli-ocp ").items()]:
        page = ROOT / "docs" / link.partition("#")[0]
        assert name.split(".")[-1] in page.read_text(encoding="utf-8"), f"{name} in {link}"
