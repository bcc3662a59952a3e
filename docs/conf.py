"""The site: `sphinx-build -W docs build/site`."""

import pkgutil
import re

from sphinx.application import Sphinx

import pergrad

project, release, author = "pergrad", pergrad.__version__, "the pergrad developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
default_role = "code"
myst_heading_anchors = 3

autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_title = "pergrad"
html_theme = "sphinx_book_theme"
html_show_copyright = False
html_theme_options = {"show_toc_level": 2, "use_download_button": False, "navbar_persistent": []}


def _directive(name: str) -> str:
    value = pkgutil.resolve_name(f"pergrad.{name}")
    if not isinstance(value, type):
        return f".. autofunction:: pergrad.{name}"
    if value is pergrad.PrivateRun:  # Users build no other class, and no other has public methods.
        return f".. autoclass:: pergrad.{name}\n   :members:"
    return f".. autoclass:: pergrad.{name}()"


def _with_docstrings(section: str) -> str:
    names = re.findall(r"^\| `([\w.]+)[(`]", section, re.MULTILINE)
    directives = "\n".join(map(_directive, names))
    return f"{section}\n```{{eval-rst}}\n{directives}\n```\n\n" if names else section


def _fill_in_the_reference(app: Sphinx, page: str, source: list[str]) -> None:
    """Each section of api.md ends with the docstrings of the names in its table."""
    if page == "api":
        sections = re.split(r"^(?=## )", source[0], flags=re.MULTILINE)
        source[0] = "".join(map(_with_docstrings, sections))


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_in_the_reference)
