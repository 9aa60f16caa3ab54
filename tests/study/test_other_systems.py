"""What macOS and ARM processors lack is taken away here, one thing at a time."""

import os
import platform
import sys
from collections import namedtuple
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import torch

from study.cluster import session
from study.cluster.machine import usable_cores
from study.common import scratch
from study.common.locations import Location
from study.engine.speed_check import measure_speeds
from study.training import process
from study.training.worker_group import WorkerGroup
from tests.methods.test_methods import TWO


def without_proc_and_sys(patch):
    opener = Path.open

    def open_unless_linux_only(path, *arguments, **options):
        if str(path).startswith(("/proc", "/sys")):
            raise FileNotFoundError(path)
        return opener(path, *arguments, **options)

    patch.setattr(Path, "open", open_unless_linux_only)
    patch.setattr(psutil.Process, "memory_info", lambda process: namedtuple("Memory", "rss vms")(2**30, 2**31))


def without_glibc(patch):
    patch.setattr(platform, "libc_ver", lambda: ("", ""))
    patch.setattr(process.ctypes, "CDLL", lambda name, **options: SimpleNamespace())
    patch.setattr(process, "threadpool_limits", lambda threads: None)  # it loads libraries through ctypes too


def without_x86(patch):
    patch.setattr(torch.cpu, "get_capabilities", lambda: {"architecture": "arm64", "neon": True, "bf16": True})
    for name in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"):
        patch.delattr(torch.cpu, name)
    patch.setattr(torch.backends.mkldnn, "enabled", False)


ABSENT = {
    "proc": without_proc_and_sys,
    "glibc": without_glibc,
    "x86": without_x86,
    "affinity": lambda patch: patch.delattr(os, "sched_getaffinity", raising=False),
    "fadvise": lambda patch: patch.delattr(os, "posix_fadvise", raising=False),
    "fallocate": lambda patch: patch.delattr(os, "posix_fallocate", raising=False),
}


@pytest.mark.parametrize("absent", ABSENT)
def test_a_worker_trains_embeds_and_reads_without(absent, tiny, monkeypatch):
    monkeypatch.setattr("study.engine.speed_check.DISK_TEST_BYTES", 2**20)
    monkeypatch.setattr("study.engine.measurement.LONG_STEP_S", 0)
    with monkeypatch.context() as patch:
        ABSENT[absent](patch)
        process.configure_process(1)
        assert usable_cores() >= 1
        assert scratch.empty_matrix(scratch.MEMORY_BYTES // 4 + 1, 1).shape[1] == 1
        shard = (Location.of(tiny) / "epochs").children()[0]
        lines = measure_speeds(shard, TWO, WorkerGroup(torch.device("cpu"), precision="auto"))
    assert "epochs a second" in lines[0]
    assert absent != "x86" or lines[0].endswith("float32")
    assert absent != "fadvise" or not any("cache's disk" in line for line in lines)


@pytest.mark.parametrize(("system", "gpus"), [("darwin", 0), ("linux", None)])
def test_ray_is_told_that_a_mac_has_no_gpu(system, gpus, monkeypatch):
    from ray._private import ray_constants

    given = {}
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    monkeypatch.setattr(sys, "platform", system)
    session._start_local_ray(SimpleNamespace(init=lambda **options: given.update(options)))
    assert given["num_gpus"] == gpus
