"""Draws figures, without pyplot and so without a display.

May import `statistics` and the modules beside it.
"""
