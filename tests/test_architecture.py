"""Imports point one way. Those inside functions or under TYPE_CHECKING count like any other."""

import ast
import re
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
SOLVING = {"response", "systems", "certificate", "solvers"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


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


def parts_of(names):
    """The parts of the package that these full names lie in. A public name is `__init__`'s."""
    paths = (f"{name}.".split(".") for name in names)
    return {part if part in ORDER else "__init__" for top, part, *_ in paths if top == "seli_ocp"}


@cache
def imports_of(module):
    path = MODULES[module]
    package = ".".join(path.parent.relative_to(ROOT).parts)
    return imported_names(path.read_text(encoding="utf-8"), package)


@cache
def module_imports():
    """For each module or package, the others that it imports itself."""
    graph = {}
    for module in MODULES:
        sources = (x if x in MODULES else x.rpartition(".")[0] for x in imports_of(module))
        graph[module] = set(sources) & MODULES.keys()
    return graph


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
    assert parts_of(imported_names(source, "seli_ocp.model")) == parts


def test_every_part_has_a_place():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == set(ORDER)


def test_imports_point_one_way():
    upward = [
        f"{module} imports {part}"
        for module, path in MODULES.items()
        for part in parts_of(imports_of(module))
        if ORDER.index(part) > ORDER.index(part_of(path))
    ]
    assert not upward


def test_no_imports_go_in_a_circle():
    assert set(TopologicalSorter(module_imports()).static_order()) == set(MODULES)


def test_plots_import_results_and_no_solver():
    plots = [module for module, path in MODULES.items() if part_of(path) == "plotting"]
    names = {name for module in plots for name in imports_of(module)}
    assert "results" in parts_of(names) and not parts_of(names) & SOLVING
    # Of a study they may import a class or a constant, but no function that runs it.
    of_studies = {name for name in names if parts_of([name]) & {"studies", "finite"}}
    assert of_studies and not [x for x in of_studies if x.rpartition(".")[2][0].islower()]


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


@pytest.mark.parametrize("target", ["response", "systems", "solvers"])
def test_the_audit_reaches_no_solver(target):
    assert not reaches("certificate.audit", target)


def test_the_audit_reads_no_compiled_equation():
    graph = module_imports()
    own = {name for name in graph if name.startswith("seli_ocp.certificate.audit")}
    used = {x.removeprefix("seli_ocp.") for name in own for x in graph[name] - own}
    assert used - {"numerics"} == {
        *("model.spec", "model.values", "model.controls", "model.graph"),
        *("numerics.interrupts", "numerics.mesh", "numerics.piecewise", "numerics.polynomials"),
        *("results.certificate", "results.solution", "results.stationary"),
    }
    for path in (PACKAGE / "certificate" / "audit").glob("*.py"):
        assert ".system" not in path.read_text(encoding="utf-8")


def test_the_page_on_the_command_names_every_command():
    page = (ROOT / "docs" / "command.md").read_text(encoding="utf-8")
    assert not [name for name in COMMANDS if f"seli-ocp {name}" not in page]


def test_the_page_on_the_architecture_maps_every_package():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \|.*\| `(\w+\.py)` \|$", page, re.MULTILINE)
    assert {name for name, _ in rows} == {x.parent.name for x in PACKAGE.glob("*/__init__.py")}
    assert all((PACKAGE / name / start).exists() for name, start in rows)


@pytest.mark.parametrize("page", ["architecture", "bibliography", "certificate", "contributing"])
def test_the_modules_that_a_page_names_exist(page):
    text = (ROOT / "docs" / f"{page}.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+/[\w/]+\.py)`", text)
    assert not [name for name in names if not ((PACKAGE / name).exists() or (ROOT / name).exists())]
