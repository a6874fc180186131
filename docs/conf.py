"""Sphinx settings. Nothing here needs the network."""

import logging

import xda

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
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
sphinx_gallery_conf = {
    "examples_dirs": "../gallery",
    "gallery_dirs": "gallery",
    "filename_pattern": r"[/\\]plot_",  # the others need files from outside
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "remove_config_comments": True,
    "capture_repr": (),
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


def setup(app):
    app.connect("autodoc-process-signature", no_private_arguments)
    app.connect("autodoc-process-docstring", plain_formulas)
