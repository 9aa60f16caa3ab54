"""Prepares a cohort: finds its recordings, hypnograms and subjects, converts them to shards, and reports on them.

Start with `preparation`, which calls the other modules in turn.

May import the rest of `ingest`, and all below it.
"""
