"""From runs to estimates, choices and verdicts.

May import `runs` and `metrics`, and nothing that draws or writes HTML.
"""
