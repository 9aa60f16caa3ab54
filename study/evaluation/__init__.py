"""Turns a network's embeddings into outcomes: it stores features, fits probes, and scores people by them.

May import `training` and all below it.
"""
