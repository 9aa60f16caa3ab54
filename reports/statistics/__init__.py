"""Turns runs into estimates, selections and verdicts.

May import `runs`, `metadata`, `metrics` and `formatting`, and nothing that draws or writes HTML.
"""
