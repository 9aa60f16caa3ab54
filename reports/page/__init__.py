"""The report's words, figures and tables. It decides nothing.

May import `statistics`, `runs` and `metrics`.
"""
