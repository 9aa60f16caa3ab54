"""Loss terms as plain functions of embeddings. Each normalises what it needs and returns a batch mean.

May import torch alone.
"""
