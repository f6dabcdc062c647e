"""Sphinx's settings. Build the site with: sphinx-build -W docs docs/_build

The pages hold no directives, so that they read well as plain Markdown. The hooks below supply what
directives would, and keep the inner workings of results out of the reference.
"""

import re

from docutils import nodes
from pygments.lexers import TextLexer
from sphinx.addnodes import pending_xref

import seli_ocp

project = "seli_ocp"
author = "The seli_ocp developers"
copyright = "2026, the seli_ocp developers"
release = version = seli_ocp.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = f"seli_ocp {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, in words
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False

PAGES_OF_CONTENTS = ("index", "reference")
LISTED_PAGE = re.compile(r"^- \[(.+?)\]\((.+?)\.(?:md|rst)\)", re.MULTILINE)
PUBLIC_NAME = re.compile(r"so\.([\w.]+)")


def add_contents(app, page, source):
    """Make each section's list of pages a part of the sidebar, under that section's heading."""
    if page not in PAGES_OF_CONTENTS:
        return
    for number, section in enumerate(source[0].split("\n## ")):
        if entries := [f"{title} <{name}>" for title, name in LISTED_PAGE.findall(section)]:
            caption = [f":caption: {section.splitlines()[0]}"] if number else []
            source[0] += "\n".join(["", "```{toctree}", ":hidden:", *caption, *entries, "```", ""])


def link_public_names(app, tree):
    """Link code such as `so.solve` to its page in the reference."""
    for code in list(tree.findall(nodes.literal)):
        match = PUBLIC_NAME.fullmatch(code.astext())
        if match and not isinstance(code.parent, nodes.reference | nodes.title | pending_xref):
            target = f"seli_ocp.{match[1]}"
            link = pending_xref(
                "", code.deepcopy(), refdomain="py", reftype="obj", reftarget=target
            )
            code.replace_self(link)


def hide_constructor(app, kind, name, thing, options, signature, returns):
    """Users never construct a result, nor a game but through `Model.build`."""
    if kind == "class" and thing not in (seli_ocp.Model, seli_ocp.Steps):
        return "", None
    return None


def skip_field(app, kind, name, thing, skip, options):
    """A named tuple's fields are described under Attributes."""
    return True if (thing.__doc__ or "").startswith("Alias for field number") else None


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("autodoc-skip-member", skip_field)
    app.connect("source-read", add_contents)
    app.connect("doctree-read", link_public_names)
