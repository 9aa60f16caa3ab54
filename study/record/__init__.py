"""Reads and writes a study's folder: its runs, results, checkpoints, report files and lock.

May import `plans` and all below it.
"""
