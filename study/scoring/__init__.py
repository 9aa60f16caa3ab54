"""Turns a trained network into stages and scores: by probes, on held-out people, and on a new night.

May import `training` and all below it.
"""
