"""Whatever the API reference lists has a docstring in the NumPy style, and its examples run."""

import doctest
import inspect
import pkgutil
import re
from functools import cached_property
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString

import seli_ocp as so

pytestmark = pytest.mark.usefixtures("small_pictures")

PAGES = sorted((Path(__file__).parent.parent / "docs" / "api").glob("*.rst"))
LISTED = [
    name for page in PAGES for name in re.findall(r"^ +~([\w.]+)$", page.read_text("utf-8"), re.M)
]
INNER = ":meta private:"  # marks a member that only other layers use; the reference leaves it out


def resolved(name):
    """By attributes first, since `games.botnet` names a function as well as its module."""
    try:
        return attrgetter(name.removeprefix("seli_ocp."))(so)
    except AttributeError:
        return pkgutil.resolve_name(name)


def documented(name):
    """A listed function or class, and each public method and property of that class."""
    listed = resolved(name)
    yield name, listed
    for base in getattr(listed, "__mro__", ()):
        for key in vars(base) if base.__module__.startswith("seli_ocp") else ():
            member = getattr(listed, key, None)
            is_code = inspect.isroutine(member) or isinstance(member, property | cached_property)
            if is_code and not key.startswith("_") and INNER not in (inspect.getdoc(member) or ""):
                yield f"{name}.{key}", member


DOCUMENTED = dict(pair for name in LISTED for pair in documented(name))


def test_the_reference_lists_every_public_function_and_class():
    listed = [resolved(name) for name in LISTED]
    for space in (so, so.finite, so.games, so.io, so.plotting):
        for name in space.__all__:
            assert not callable(getattr(space, name)) or getattr(space, name) in listed, name


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring(name, tmp_path, monkeypatch):
    code = DOCUMENTED[name]
    text = inspect.getdoc(code) or ""
    sections = NumpyDocString(text)
    assert text and sections["Summary"]
    if inspect.isfunction(code) or inspect.ismethod(code):
        signature = inspect.signature(code)
        entries = [*sections["Parameters"], *sections["Other Parameters"]]
        described = {x.strip("\\* ") for entry in entries for x in entry.name.split(",")}
        assert described >= set(signature.parameters) - {"self"}
        if all(p.kind != p.VAR_KEYWORD for p in signature.parameters.values()):
            assert described <= set(signature.parameters)
        assert all(entry.desc for entry in entries)
        assert sections["Returns"] or signature.return_annotation in (None, "None")

    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(text, {"so": so, "np": np}, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert not doctest.DocTestRunner(optionflags=flags).run(examples).failed
