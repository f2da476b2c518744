"""The site. Its pages are plain Markdown, so that they read in the repository too."""

import dataclasses
import re
from importlib import metadata

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers import TextLexer

project = "flexloop"
release = metadata.version(project)
copyright = "the flexloop authors"

extensions = ["myst_nb", "sphinx.ext.autodoc"]
default_role = "code"
smartquotes = False
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
autodoc_member_order = "bysource"
autodoc_default_options = {"members": True, "undoc-members": True, "exclude-members": "model_config"}
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = f"flexloop {release}"
html_math_renderer = "mathml"
html_copy_source = False
html_show_search_summary = False  # it needs a web server
html_static_path = html_css_files = ["site.css"]


def add_navigation(app, name, source):
    """The sidebar has the sections of index.md, each with the pages that it links."""
    if name == "index":
        for title, text in re.findall(r"(?ms)^## (.*?)$(.*?)(?=^## |\Z)", source[0]):
            pages = "\n".join(re.findall(r"\]\(([\w/-]+)\.(?:md|ipynb)\)", text))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{pages}\n```\n"


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def hide_constructor(app, what, name, obj, options, signature, returns):
    """A dataclass's fields are listed below it anyway."""
    return ("", None) if what == "class" and dataclasses.is_dataclass(obj) else None


def setup(app):
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("source-read", add_navigation)
    app.add_lexer("csv", TextLexer)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
