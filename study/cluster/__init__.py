"""Starting or joining Ray, and what resources it has.

May import `shards` and `common`.
"""
