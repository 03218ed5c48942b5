"""Sphinx settings for the manual. The build uses no network, and the site loads nothing from one."""

import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parent
sys.path[:0] = [str(DOCS.parent), str(DOCS / "_ext")]

import hpxtool  # noqa: E402

project = "hpxtool"
author = "The hpxtool developers"
release = hpxtool.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "command_help"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
# Smart quotes would change --option into a dash and a word.
smartquotes = False
default_role = "literal"

# The docstrings give the types in words. The annotations name private modules.
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autosummary_generate = False
numpydoc_show_class_members = False
add_module_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hpxtool {release}"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_search_scorer = str(DOCS / "_ext" / "search_scorer.js")
html_show_copyright = False
html_copy_source = False
html_domain_indices = False
