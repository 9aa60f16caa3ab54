"""Holds the three stages of a run: train, embed and evaluate. They know nothing of Ray.

May import `inference` and all below it.
"""
