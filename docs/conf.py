"""Sphinx settings."""

import pp_cdf

project = "pp_cdf"
author = copyright = "The pp_cdf developers"
release = pp_cdf.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme_options = {"page_width": "1100px", "description": "Optimal power flow for pandapower"}
