"""Sphinx's settings for `make docs`."""

project = "sleepsweep"
extensions = ["myst_parser"]
myst_heading_anchors = 3
html_title = "sleepsweep"
html_theme = "furo"
html_show_copyright = False
