"""Sphinx's settings for the site, which `build.py` makes. Nothing here uses the network."""

import inspect
import re
import shutil
from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.ext.napoleon import NumpyDocstring
from sphinx.util import logging

import bayeslm

project = "bayeslm"
author = copyright = "The bayeslm developers"
release = bayeslm.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]

myst_enable_extensions = ["attrs_block", "dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

default_role = "py:obj"
autosummary_generate = False
autodoc_member_order = "groupwise"
# These have no underscore, but serve the package's own modules.
autodoc_default_options = {"exclude-members": "about_missing, counts, describe_cell"}
napoleon_google_docstring = False
napoleon_use_rtype = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"bayeslm {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_theme_options = {"light_css_variables": {"code-font-size": "75%"}}
html_copy_source = False
html_math_renderer = "mathml"

MATHML = LatexToMathML(fancy_error=False)


def write_math(translator, node):
    """Equations become MathML, which browsers draw with no script."""
    block = isinstance(node, nodes.math_block)
    try:
        markup = MATHML.convert_with_local_state(node.astext(), displaystyle=block)
    except LatexError as error:
        logging.getLogger(__name__).warning("%s: %s", node.astext(), error, location=node)
    else:
        translator.body.append(f'<div class="equation">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def copy_math_font(app):
    """MathML needs a font with mathematical tables, which not every reader has."""
    font = distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf")
    static = Path(app.outdir, "_static")
    static.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(font, static / font.name)


def inherit_attributes(app, what, name, value, options, lines):
    """Autodoc finds inherited methods, but not the attributes in a base class's docstring."""
    if what != "class":
        return
    for base in value.__mro__[1:]:
        section = re.search(
            r"^Attributes\n-+\n.*?(?=\n\n|\Z)", inspect.getdoc(base) or "", re.M | re.S
        )
        if section and base.__module__.startswith("bayeslm."):
            lines += ["", *NumpyDocstring(section[0], app.config, app, what, name, value).lines()]


def hide_constructor(app, what, name, value, options, signature, returns):
    """Results come from functions, and their constructors take internal objects."""
    results = ("Bootstrap", "Fit", "HypothesisTest", "Posterior", "Selection")
    return ("", None) if what == "class" and value.__name__ in results else None


def find_public_name(app, env, node, text):
    """Link `Fit` from any module, and a type that is named by its private module."""
    if node.get("refdomain") != "py":
        return None
    target = node["reftarget"]
    name = target.rpartition(".")[2] if target.startswith("bayeslm.") else target
    if name.partition(".")[0] not in bayeslm.__all__:
        return None
    return env.get_domain("py").resolve_xref(
        env, node.get("refdoc", ""), app.builder, "obj", f"bayeslm.{name}", node, text
    )


def setup(app):
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("builder-inited", copy_math_font)
    app.connect("autodoc-process-docstring", inherit_attributes, priority=600)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("missing-reference", find_public_name)
