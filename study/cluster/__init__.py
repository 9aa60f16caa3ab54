"""Starting or joining Ray, what resources it has, waiting for more, and teams of workers.

May import `shards` and `common`.
"""
