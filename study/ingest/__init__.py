"""From a laboratory's files to shards: `cohorts` over `epochs` and `inspection`,
over `hypnograms` over `recordings`.

May import `cluster`, `shards` and `common`, and never torch.
"""
