"""From a study's settings and splits to the runs that it needs, and the papers' recipes. Nothing here trains.

May import `ingest` and all below it.
"""
