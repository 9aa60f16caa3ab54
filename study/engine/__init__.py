"""One engine runs every plan: the driver and its ledger, Tune's side, a worker's job, and the checks before training.

May import every other sub-package.
"""
