"""Schedules the stages of a study's runs, on Ray or in this process, and makes the checks before training.

May import every other sub-package.
"""
