"""`embed`, against one process for each core that loops over the encoder with its epochs already in memory."""

import multiprocessing
import time
from pathlib import Path

import numpy as np
import torch

import study
from study.cluster.machine import usable_cores
from study.common.locations import Location
from study.shards.simulated import simulated_cohort
from study.training.process import configure_process
from tests.support.studies import run_study


def _bare_rate(folder, shards, barrier, results):
    configure_process(1)
    encoder = study.load_encoder(folder)
    signal = torch.from_numpy(study.load_epochs(shards, subjects=["sim01"]).signal)
    best = 0
    with torch.no_grad():
        for size in (32, 256):
            barrier.wait()
            started = time.monotonic()
            for _ in range(4):
                for batch in signal.split(size):
                    encoder(batch)
            best = max(best, 4 * len(signal) / (time.monotonic() - started))
    results.put(best)


def rates(folder):
    """Start-up is left out by timing from the moment when every worker has written a file."""
    folder = Path(folder)
    shards = simulated_cohort(Location.of(folder / "shards"), people=40, epochs=900).folder.uri
    small = simulated_cohort(Location.of(folder / "small"), people=5, epochs=24).folder.uri
    trained = run_study(folder / "study", small, plan="grid", seeds=1, set={"steps": 2, "batch_size": 4}).root.uri
    study.embed_cohort(trained, shards, folder / "out")
    written = np.sort([file.stat().st_mtime for file in (folder / "out").glob("*.parquet")])[2 * usable_cores() :]
    context = multiprocessing.get_context("spawn")
    barrier, results = context.Barrier(usable_cores()), context.Queue()
    workers = [
        context.Process(target=_bare_rate, args=(trained, shards, barrier, results)) for _ in range(usable_cores())
    ]
    for worker in workers:
        worker.start()
    return 900 * (len(written) - 1) / (written[-1] - written[0]), sum(results.get() for _ in workers)
