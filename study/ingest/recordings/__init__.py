"""Reads signals: their file formats, channels and units.

May import only what is below `ingest`.
"""
