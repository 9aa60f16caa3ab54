"""Figures, drawn without pyplot and so without a display.

May import `statistics`, `runs` and `metrics`.
"""
