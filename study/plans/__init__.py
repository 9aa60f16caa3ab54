"""Turns a study's settings and splits into the runs that it needs. Nothing here trains.

May import `probes`, `ingest` and all below them.
"""
