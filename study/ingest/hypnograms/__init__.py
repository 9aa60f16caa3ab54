"""Reading sleep stages, and placing them on a recording's clock.

May import `ingest.recordings`, and all below `ingest`.
"""
