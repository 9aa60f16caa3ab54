"""Runs every plan: the driver and its queue of runs, Ray Tune's side, a worker's job, and the checks before training.

May import every other sub-package.
"""
