"""Holds what every layer needs: errors, stages, locations (a path or a bucket), text files and the terminal.

May import nothing else of `study`.
"""
