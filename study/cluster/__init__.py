"""Starts or joins Ray, finds what resources it has, waits for more, and starts Ray Train's workers.

May import `shards` and `common`.
"""
