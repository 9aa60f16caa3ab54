"""From a trained network to stages and scores: probes, traits of the embedding, and a new night.

May import `training` and all below it.
"""
