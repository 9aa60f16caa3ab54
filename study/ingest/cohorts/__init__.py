"""From a folder of recordings, or a card's name, to prepared shards: which files, whose, and what became of them.

May import the rest of `ingest`, and all below it.
"""
