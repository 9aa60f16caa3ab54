"""Converts a laboratory's files to shards, the Parquet files of 30 s epochs that studies train on.

`recordings` reads signals and `hypnograms` reads sleep stages. `epochs` cuts a recording into labelled epochs, and
`inspection` checks the labels against the signal. `cohorts` does all of that for a folder of recordings.

May import `cluster`, `shards` and `common`, and never torch.
"""
