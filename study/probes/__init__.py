"""Holds the probes: the classifiers that give a night's features their sleep stages. Each has a file of its own.

May import `common`.
"""
