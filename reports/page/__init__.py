"""Puts findings into words, figures and tables. It decides nothing.

May import `statistics` and the modules beside it.
"""
