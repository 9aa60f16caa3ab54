"""Holds what `check` measures on a node: how fast its device trains, and how many trials its disk can feed."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

from methods.signal import SignalSpec
from study.common.locations import Location
from study.common.scratch import node_folder
from study.engine.measurement import measure_method
from study.shards.codec import read_epochs
from study.training.network import build_network
from study.training.node_cache import read_into_page_cache
from study.training.worker_group import WorkerGroup

METHOD = "contrawr"
DISK_TEST_BYTES = 2**28


def drop_from_page_cache(file: Path) -> bool:
    """Has the system forget what it holds of a file in memory, and returns whether this system can."""
    if not hasattr(os, "posix_fadvise"):
        return False
    with file.open("rb") as stream:
        os.fsync(stream.fileno())
        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return True


def disk_read_rate() -> float | None:
    """Returns the bytes a second that the disk of the node's cache gives, or None if only memory could be timed."""
    with tempfile.TemporaryDirectory(dir=node_folder()) as folder:
        file = Path(folder, "noise")
        file.write_bytes(np.random.default_rng(0).bytes(DISK_TEST_BYTES))
        if not drop_from_page_cache(file):
            return None
        started_at = time.perf_counter()
        read_into_page_cache(file)
        return DISK_TEST_BYTES / (time.perf_counter() - started_at)


def _shard_read_rate(shard: Location) -> float:
    """Returns the bytes a second at which one shard is read and decoded."""
    if not shard.remote:
        drop_from_page_cache(Path(shard))
    started_at = time.perf_counter()
    return read_epochs(shard).codes.nbytes / (time.perf_counter() - started_at)


def describe_feeding(source: str, bytes_per_s: float, trial_bytes_per_s: float) -> str:
    """Returns in words how fast a source reads, and how many trials that each take so many bytes a second it feeds."""
    trials = bytes_per_s / trial_bytes_per_s
    if trials < 1:
        feeds = f"{trials:.0%} of what one such trial takes, so a cohort that memory cannot hold will slow training"
    else:
        feeds = f"enough for {int(trials):,} such trial{'s' if trials >= 2 else ''}"
    return f"{source} gives {bytes_per_s / 1e6:,.0f} MB/s: {feeds}"


def measure_speeds(shard: Location, signal: SignalSpec, workers: WorkerGroup) -> list[str]:
    """Returns a line each on how fast this worker trains ContraWR+, reads the data, and reads its own disk."""
    params = build_network(METHOD, {}, signal).params.model_dump()
    rate = measure_method(METHOD, params, signal, workers).epochs_per_second
    trial_bytes_per_s = rate * signal.channels * signal.samples * np.dtype(np.int16).itemsize
    lines = [
        f"one trial of ContraWR+ trains on {rate:,.0f} epochs a second, in {workers.hardware.precision}",
        describe_feeding("the data, read one shard at a time,", _shard_read_rate(shard), trial_bytes_per_s),
    ]
    disk_rate = disk_read_rate()
    if disk_rate:
        lines.append(describe_feeding(f"the cache's disk, at {node_folder()},", disk_rate, trial_bytes_per_s))
    return lines
