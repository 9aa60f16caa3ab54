"""The product's side of each figure. Each function runs in a process of its own."""

import resource
import time
from pathlib import Path

import psutil

import study
from study.common.locations import Location


def _loader(shards, reader, sampler, batch_size):
    from tests.support.studies import loader_of

    return loader_of(shards, sampler, batch_size, reader)


def warm_up_steps(device):
    """The steps that are not timed. On a GPU, the first few choose algorithms and fill the allocators."""
    return 1 if device == "cpu" else 10


def _training(shards, reader, name, batch_size, steps, precision, threads, device="cpu"):
    import torch

    from methods.signal import SignalSpec
    from study.training.loop import Trainer
    from study.training.network import build_network
    from study.training.process import configure_process
    from study.training.worker_group import WorkerGroup

    configure_process(threads)
    method, marks = build_network(name, {}, SignalSpec(2, 100)), []
    workers = WorkerGroup(torch.device(device), precision=precision)

    first = warm_up_steps(device)

    def mark(history):
        if history.steps in (first, steps):
            torch.get_device_module(device).synchronize()
        memory = psutil.Process().memory_info()
        marks.append(
            (history.epochs_seen, time.perf_counter(), history.wait_s, memory.rss - getattr(memory, "shared", 0))
        )

    Trainer(method, _loader(shards, reader, method.sampler(), batch_size), workers, steps, on_progress=mark).train()
    epochs, seconds, waited, _ = (end - start for start, end in zip(marks[first - 1], marks[-1], strict=True))
    return {"rate": epochs / seconds, "wait": waited / seconds, "memory": max(one[3] for one in marks)}


def rate(shards, *arguments):
    """Epochs a second after warming up."""
    from study.training.reader import ShardReader

    return _training(shards, ShardReader(), *arguments)["rate"]


def matmul_rate():
    """The FLOP/s of one core on large float32 matrices."""
    import torch

    torch.set_num_threads(1)
    matrix = torch.randn(2048, 2048)
    seconds = []
    for _ in range(12):
        began = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - began)
    return 2 * 2048**3 / sorted(seconds)[len(seconds) // 2]


def flops_per_epoch(name):
    from methods.signal import SignalSpec
    from study.training.network import build_network
    from tests.support.fake_gpu import step_on_fake_gpu

    work = step_on_fake_gpu(build_network(name, {}, SignalSpec(2, 100)), 8)
    return work.flops / work.epochs


def gpu_name():
    import torch

    return torch.cuda.get_device_name() if torch.cuda.is_available() else None


def data_path(small, large, steps):
    """Through Ray Data, with an object store that holds the small cohort and not the large one."""
    import os

    import torch

    from methods.samplers import Epochs
    from study.cluster.session import ray_session
    from study.training.ray_readers import CachedReader, StreamingReader
    from study.training.worker_group import WorkerGroup

    os.environ["RAY_DEFAULT_OBJECT_STORE_MAX_MEMORY_BYTES"] = str(400 * 2**20)
    with ray_session() as ray:
        cached = CachedReader.load((Location.of(small) / "epochs").children(), 2)
        found = {"store": ray.cluster_resources()["object_store_memory"]}
        began = time.perf_counter()
        for _ in _loader(small, cached, Epochs(), 256).batches(0, 400, WorkerGroup(torch.device("cpu"))):
            pass
        found["alone"] = 400 * 256 / (time.perf_counter() - began)
        ways = {"cached": (small, cached), "streamed": (large, StreamingReader(large))}
        rounds = [{way: _training(*ways[way], "contrawr", 256, steps, "auto", 1) for way in ways} for _ in range(2)]
        for way in ways:
            found[way] = {name: sum(one[way][name] for one in rounds) / len(rounds) for name in rounds[0][way]}
    return found


def prepare(folder, out):
    """Seconds, and peak memory in bytes."""
    prepare_cohort, began = study.prepare_cohort, time.perf_counter()
    prepare_cohort(folder, Path(out), channels="Fpz-Cz,Pz-Oz")
    status = Path("/proc/self/status")
    peak = (
        status.read_text().split("VmHWM:")[1].split()[0] if status.exists() else resource.getrusage(0).ru_maxrss / 1024
    )
    return time.perf_counter() - began, 1024 * int(peak)
