"""Says when two pieces of code, two networks or two sets of features are the same, so that results may be pooled.

May import `evaluation` and all below it.
"""
