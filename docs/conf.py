"""How Sphinx builds the manual's site. `scripts/docs` runs it."""

import re
from importlib.metadata import version as installed_version

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.application import Sphinx

project = html_title = "delay_gym"
release = installed_version("delay-gym")
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = ["_theme"]
exclude_patterns = ["_theme"]

myst_heading_anchors = 3
# Dashes only: typographic quotes would spoil the values that readers copy.
smartquotes_action = "D"

# Docstrings write code in single backticks, as Markdown does.
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Methods", "params_style")]

html_theme = "furo"
html_show_copyright = False
html_copy_source = False
html_static_path = ["_theme/site.css"]
html_css_files = ["site.css"]


def link_public_names(app: Sphinx, page: nodes.document) -> None:
    """Link code such as `baselines.compare` to its page, so that the Markdown needs no Sphinx roles."""
    for code in list(page.findall(nodes.literal)):
        name = code.astext().partition("(")[0]
        if name.startswith(("baselines.", "delay_gym.")) and not isinstance(
            code.parent, nodes.reference | pending_xref
        ):
            link = pending_xref("", code.deepcopy(), refdomain="py", reftype="obj", reftarget=name)
            code.replace_self(link)


def link_pages(app: Sphinx, kind: str, name: str, documented: object, options: object, lines: list[str]) -> None:
    """Link a page that a docstring names by its path."""
    lines[:] = [re.sub(r"`?docs(/[\w/-]+)\.md`?", r":doc:`\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-process-docstring", link_pages)
