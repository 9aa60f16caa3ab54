"""Holds the one training loop, the batches that it reads, and the group of workers that runs it.

May import `record` and all below it.
"""
