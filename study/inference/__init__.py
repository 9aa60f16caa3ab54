"""Uses a finished study's models: to stage new nights, to embed a cohort, to export, and to start another study.

May import `identity` and all below it.
"""
