"""Stores prepared cohorts: one Parquet shard a recording, a manifest, and the simulated cohort.

May import `common`.
"""
