"""Imports point one way."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from seli_ocp.cli import COMMANDS

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "seli_ocp"
# Each part may import only itself and those before it.
ORDER = [
    *("version", "errors", "text", "files"),
    *("numerics", "model", "results", "response", "systems", "certificate", "solvers"),
    *("games", "finite", "studies", "io", "plotting", "cli"),
    *("__main__", "__init__"),
]
# The one exception. `result.plot()` imports the code that draws it, and only when it is called.
PLOT_IMPORT = "        from ..plotting import overview"
HAVE_PLOT = [PACKAGE / "results" / "solution.py", PACKAGE / "results" / "stationary_solution.py"]


def imported_names(source, package):
    """Everything that a module of `package` imports, at any depth, by its full name."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return names


def imported_parts(source, package):
    """A public name is `__init__`'s."""
    paths = (f"{name}.".split(".") for name in imported_names(source, package))
    return {part if part in ORDER else "__init__" for top, part, *_ in paths if top == "seli_ocp"}


def source_of(path):
    """A module's code, less the one import that may point upward."""
    source = path.read_text(encoding="utf-8")
    return source.replace(PLOT_IMPORT, "        pass", 1) if path in HAVE_PLOT else source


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
        parts = imported_parts(source_of(path), package)
        upward += [f"{path.relative_to(ROOT)} imports {part}" for part in parts if part in above]
    assert not upward


@pytest.mark.parametrize("path", HAVE_PLOT, ids=lambda path: path.name)
def test_only_the_method_plot_imports_upward(path):
    source = path.read_text(encoding="utf-8")
    users = [
        node.name
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.FunctionDef) and PLOT_IMPORT in ast.get_source_segment(source, node)
    ]
    assert users == ["plot"] and source.count(PLOT_IMPORT) == 1


@cache
def module_imports():
    """For each module of the package, the others that it imports itself."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        names = imported_names(source_of(path), module.rpartition(".")[0])
        graph[module] = {x for name in names for x in (name, name.rpartition(".")[0]) if x in paths}
    return graph


def modules_reached_from(prefix):
    graph = module_imports()
    reached = todo = {module for module in graph if module.startswith(prefix)}
    assert reached
    while todo := set().union(*(graph[module] for module in todo)) - reached:
        reached = reached | todo
    return reached


def reaches(source, target):
    reached = modules_reached_from(f"seli_ocp.{source}")
    return any(module.startswith(f"seli_ocp.{target}") for module in reached)


@pytest.mark.parametrize("source", ["response.direct", "systems.reduced", "systems.multiphase"])
def test_the_direct_method_and_its_systems_cannot_reach_the_formula(source):
    assert not reaches(source, "response.indirect")
    assert reaches("solvers.api", "response.indirect")


@pytest.mark.parametrize("target", ["response.direct", "systems.stationary", "solvers"])
def test_the_certificate_knows_no_solver(target):
    assert not reaches("certificate", target)


def test_no_imports_go_in_a_circle():
    core = ORDER[ORDER.index("numerics") : ORDER.index("games")]
    graph = {name: x for name, x in module_imports().items() if name.split(".")[1] in core}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_the_page_on_the_command_names_every_command():
    page = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    assert not [name for name in COMMANDS if f"seli-ocp {name}" not in page]
