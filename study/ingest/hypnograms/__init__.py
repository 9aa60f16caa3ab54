"""Reads sleep stages and aligns them with a recording. A file that could be read in two ways is refused.

`choice` picks a recording's hypnogram, and a module of `formats` opens it. `tables` reads a table, with the help of
`layout` (its header and rows) and `columns` (what each column holds). Labels with times then go through `annotations`,
and labels without times through `untimed_rows`. `alignment`, `lights` and `pauses` place the hypnogram in the
recording, and `scoring` gives each 30 s epoch its stage.

May import `ingest.recordings`, and all below `ingest`.
"""
