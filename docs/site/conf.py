"""Sphinx's settings for `make docs`.

The pages stay plain Markdown. What only the site needs is added here, as they are read.
"""

import inspect
import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import pmhmc

project = "pmhmc"
release = pmhmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The source folder is the repository, so that a link reads the same there and in the site.
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "benchmarks/README.md"]
exclude_patterns = [".*", "results", "site", "tests"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quotes in docstrings are Python's

default_role = "code"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True  # or the type "mapping of columns" links to an attribute
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pmhmc {release}"
html_math_renderer = "mathml"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_extra_path = ["index.html"]
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False


def add_sidebar(_: Sphinx, page: str, source: list[str]) -> None:
    """List in the sidebar the pages that start the rows of each of the index's tables."""
    if page != root_doc:
        return
    for caption, section in re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", source[0]):
        links = re.findall(r"(?m)^\| \[(.*?)\]\((.*?)\.md\)", section)
        entries = "".join(f"{title} <{target}>\n" for title, target in links)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{entries}```\n"


def add_docstrings(_: Sphinx, page: str, source: list[str]) -> None:
    """Replace `<!-- docstrings: module -->` by those of the module's `__all__`."""
    directive = r"```{eval-rst}\n.. automodule:: \1\n   :members:\n```"
    source[0] = re.sub(r"<!-- docstrings: ([\w.]+) -->", directive, source[0])


def is_internal(_: Sphinx, parent: str, name: str, member: Any, *rest: Any) -> bool | None:
    """A public class's methods are public if their docstrings describe their parameters."""
    is_described = "Parameters\n---" in (inspect.getdoc(member) or "")
    return True if parent == "class" and not is_described else None


def write_mathml(writer: HTML5Translator, formula: nodes.Element) -> None:
    """Browsers draw MathML themselves, so that a page needs no script and no font."""
    if isinstance(formula, nodes.math_block):
        writer.body.append(
            f'<div class="formula">{convert(formula.astext(), display="block")}</div>'
        )
    else:
        writer.body.append(convert(formula.astext()))
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("source-read", add_docstrings)
    app.connect("autodoc-skip-member", is_internal)
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
