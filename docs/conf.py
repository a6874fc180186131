"""Sphinx settings. Nothing here needs the network."""

import argparse
import inspect
import logging
from functools import partial

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import xda
from xda.cli._parser import parser
from xda.support import internal_names

logging.getLogger("xda").setLevel(logging.WARNING)  # the theme turns on INFO for everyone

project, release, copyright = "xda", xda.__version__, "The xda developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme, html_title = "furo", "xda"
smartquotes_action = "D"  # dashes alone: the quotes in docstrings are Python's
default_role, myst_heading_anchors = "literal", 3
myst_enable_extensions, html_math_renderer = ["dollarmath"], "mathml"
html_static_path, html_css_files = ["static"], ["formulas.css"]
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
sphinx_gallery_conf = {
    "examples_dirs": "../gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": r"[/\\]plot_",  # the others need files from outside
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "remove_config_comments": True,
    "capture_repr": (),
    "write_computation_times": False,
}
MADE_BY_XDA = (
    "Calibration",
    "Communicator",
    "Context",
    "Denoiser",
    "GenCast",
    "Noise",
    "ObsSpace",
    "Step",
    "System",
)


def plain_formulas(app, what, name, obj, options, lines):
    """Bars and stars in docstrings are parts of formulas and shapes, not markup."""
    lines[:] = [line.replace("|", r"\|").replace(", *", r", \*") for line in lines]


def no_private_arguments(app, what, name, obj, options, signature, returns):
    """Users never call these classes themselves."""
    return ("", None) if name.rpartition(".")[2] in MADE_BY_XDA else None


def inline_formula(writer, node):
    """MathML, which browsers typeset themselves, so that the manual also works offline."""
    writer.body.append(tex2mathml(node.astext()))
    raise nodes.SkipNode


def block_formula(writer, node):
    writer.body.append(f'<div class="formula">{tex2mathml(node.astext(), True)}</div>')
    raise nodes.SkipNode


def is_internal(app, what, name, member, skip, options):
    """Whether a class has marked this member as one for xda's own use."""
    function = getattr(member, "fget", member)
    owner = getattr(function, "__qualname__", "").partition(".")[0]
    cls = getattr(inspect.getmodule(function), owner, None)
    return name in internal_names(cls) or None


def add_commands(app, page, source):
    """The page of commands ends with the help of each, so that it cannot fall behind the parser."""
    if page != "reference/commands":
        return
    (commands,) = (action.choices for action in parser()._actions if action.dest == "command")
    for name, command in commands.items():
        command.formatter_class = partial(argparse.HelpFormatter, width=80)
        source[0] += f"\n## xda {name}\n\n```text\n{command.format_help()}```\n"


def setup(app):
    app.connect("source-read", add_commands)
    app.add_html_math_renderer("mathml", (inline_formula, None), (block_formula, None))
    app.connect("autodoc-process-signature", no_private_arguments)
    app.connect("autodoc-process-docstring", plain_formulas)
    app.connect("autodoc-skip-member", is_internal)
