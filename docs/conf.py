"""Sphinx's settings for the manual. `make docs` builds it, and the site needs no network."""

import inspect
import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref

import effmod

project = "effmod"
release = effmod.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_click",
]
templates_path = ["_templates"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# They would turn the two hyphens of an option into a dash.
smartquotes = False

html_theme = "furo"
html_title = f"effmod {release}"
html_static_path = ["_static"]
html_css_files = ["effmod.css"]
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False

default_role = "py:obj"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]


def own_members(cls):
    """What effmod gives a class, without scikit-learn's methods or those that it withholds."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("effmod")]
    names = dict.fromkeys(name for base in own for name in vars(base))
    names = [name for name in names if name[0] != "_" and not name.endswith("_request")]
    if hasattr(cls, "fit") and cls is not effmod.SubgroupTree:
        return [name for name in names if hasattr(cls(), name)]
    return names


PUBLIC = {
    name: getattr(module, name)
    for module in (effmod.simulation, effmod.report, effmod)
    for name in module.__all__
}
CLASSES = {name: cls for name, cls in PUBLIC.items() if inspect.isclass(cls)}
autosummary_context = {"own_members": {name: own_members(cls) for name, cls in CLASSES.items()}}


def link_public_names(app, doctree):
    """In the Markdown pages, code that names a public object links to its reference."""
    if app.env.docname.startswith("api"):
        return
    for literal in list(doctree.findall(nodes.literal)):
        called = re.fullmatch(r"(?:effmod\.)?(\w+)(\(.*\))?", literal.astext())
        if called and called[1] in effmod.__all__ and type(literal.parent) is nodes.paragraph:
            link = pending_xref(refdomain="py", reftype="obj", reftarget=f"effmod.{called[1]}")
            literal.replace_self(link)
            link += literal


def use_dashes(app, kind, name, public, options, lines):
    """Napoleon puts two hyphens after a parameter, and counts on smart quotes to join them."""
    lines[:] = [re.sub(r" --( |$)", r" –\1", line) for line in lines]


def typeset(writer, node):
    """Write a formula as MathML, which browsers draw with no script."""
    block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if block else "inline")
    # The converter passes a command that it does not know through as text.
    if unknown := re.search(r"\\[a-zA-Z]+", formula):
        raise ValueError(f"Cannot typeset {unknown[0]} in {node.astext()}")
    writer.body.append(f'<div class="formula">{formula}</div>' if block else formula)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (typeset, None), (typeset, None))
    app.connect("autodoc-process-docstring", use_dashes, priority=600)
    app.connect("doctree-read", link_public_names)
