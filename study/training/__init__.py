"""The one training loop, the batches that feed it and the team of workers that runs it.

May import `record` and all below it.
"""
