"""Reading sleep stages, and placing them on a recording's clock: rightly, or not at all.

`formats` opens a file. A table goes through `columns` and `times`. Labels with times then go through `marks`, and
labels without through `rows`. `clocks` sets the result against the recording, and `timeline` stages each epoch.

May import `ingest.recordings`, and all below `ingest`.
"""
