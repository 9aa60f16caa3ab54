"""Whether batches come fast enough for a GPU, shown with steps that take the host 10 ms."""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import torch

from methods.signal import SignalSpec
from study.cluster.session import ray_session
from study.common.locations import Location
from study.engine.speed_check import disk_read_rate, drop_from_page_cache
from study.shards.codec import ShardRows
from study.shards.simulated import simulated_cohort
from study.training.loop import Trainer
from study.training.network import build_network
from study.training.process import configure_process
from study.training.ray_readers import StreamingReader
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup
from tests.bench.product import _loader
from tests.support.studies import command, stored


def _train(shards, reader, name, batch_size, steps, skip=1):
    """Steps a second and the share of the time spent waiting for batches, after the first `skip` steps."""
    configure_process(1)
    method = build_network(f"tests.support.stand_ins:{name}", {}, SignalSpec(2, 100))
    marks = []
    loader = _loader(shards, reader, method.sampler(), batch_size)

    def mark(history):
        marks.append((time.perf_counter(), history.wait_s))

    Trainer(method, loader, WorkerGroup(torch.device("cpu")), steps, on_progress=mark).train()
    seconds, waited = (last - first for first, last in zip(marks[skip - 1], marks[-1], strict=True))
    return {"rate": (steps - skip) / seconds, "wait": waited / seconds, "first_wait_s": marks[0][1]}


def large_and_small_batches(shards, name):
    """Steps a second with batches of 256 and of 2, each the mean of three rounds."""
    rounds = [[_train(shards, ShardReader(), name, size, 400)["rate"] for size in (256, 2)] for _ in range(3)]
    return [sum(rates) / len(rounds) for rates in zip(*rounds, strict=True)]


def _whole_nights(folder, count):
    """A cohort of so many nights of 1,000 epochs. They are links to two, and the node's cache copies each."""
    simulated_cohort(Location.of(folder), people=1, epochs=1000)
    manifest = json.loads((folder / "manifest.json").read_text())
    originals = manifest["recordings"]
    manifest["recordings"] = []
    for number in range(count):
        entry = originals[number % len(originals)]
        os.link(folder / "epochs" / entry["shard"], folder / "epochs" / f"{number}.parquet")
        manifest["recordings"].append(entry | {"name": f"night{number}", "shard": f"{number}.parquet"})
    (folder / "manifest.json").write_text(json.dumps(manifest))


def _bytes_from_disk_by_this_thread():
    counters = Path("/proc/thread-self/io")
    return int(counters.read_text().split("read_bytes:")[1].split()[0]) if counters.exists() else 0


def streamed_pass(nights):
    """One pass that fills the node's cache, one from that cache with nothing in memory, and one without a cache."""
    from study.training.node_cache import NodeCache

    steps = nights * 1000 // 256
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory(dir="/var/tmp") as disk:
        os.environ["STUDY_NODE_DISK"] = disk
        shards = Path(folder, "shards")
        _whole_nights(shards, nights)
        found = {"disk": disk_read_rate()}
        with ray_session():
            reader = StreamingReader("bench")
            list(
                reader.stream([ShardRows.whole(Location.of(shards / "epochs/0.parquet"), 1000)])
            )  # starts Ray Data's helpers
            found["no cache"] = _train(shards, reader, "Sleeps", 256, steps)
            if Path("/dev/shm").is_dir():  # another file system, so that the node's cache is used
                with tempfile.TemporaryDirectory(dir="/dev/shm") as elsewhere:
                    shards = Path(elsewhere, "shards")
                    _whole_nights(shards, nights)
                    found["filling"] = _train(shards, reader, "Sleeps", 256, steps)
                    for file in NodeCache("bench").folder.glob("*.npy"):
                        drop_from_page_cache(file)
                    before = _bytes_from_disk_by_this_thread()
                    found["cold"] = _train(shards, reader, "Sleeps", 256, steps)
                    found["cold"]["thread_bytes"] = _bytes_from_disk_by_this_thread() - before
    return found


def packed_and_whole(shards, workspace, steps):
    """Seconds for four trials on one logical GPU: packed as by default, and with the whole GPU each."""
    from tests.support.processes import ray_head
    from tests.support.studies import call

    words = ["tests.support.stand_ins:Sleeps", "--data", shards, "--workspace", workspace, "--plan", "grid"]
    words += ["--seeds", 1, "--steps", steps, "--set", "batch_size=16", "--vary", "lr=0.1,0.2,0.3,0.4", "--no-reuse"]
    seconds = []
    with ray_head("--num-cpus=4", "--num-gpus=1", STUDY_LOGICAL_GPUS="1") as (joined, _):
        for name, flags in (("packed", []), ("whole", ["--gpus-per-worker", 1])):
            began = time.perf_counter()
            call("sweep", *words, "--name", name, *flags, env=joined).check_returncode()
            seconds.append(time.perf_counter() - began)
    return seconds


def share_of_training(shards, workspace, trainings, steps, probe_s):
    """The seconds for which a Ray's one logical GPU is reserved, those of training on it, and those of all probes."""
    import ray

    from tests.support.processes import ray_head

    words = ["tests.support.stand_ins:Sleeps", "--plan", "grid", "--seeds", 1, "--steps", steps, "--data", shards]
    words += ["--vary", "lr=" + ",".join(str(number / 100) for number in range(1, trainings + 1))]
    words += ["--set", "probe=tests.support.probes:Slow", "--set", f"probe_seconds={probe_s}", "--gpus-per-worker", 1]
    with ray_head("--num-cpus=4", "--num-gpus=1", STUDY_LOGICAL_GPUS="1") as (joined, _):
        os.environ.update(joined)
        ray.init()
        reserved_s, sweep = 0, command("sweep", *words, "--workspace", workspace, "--name", "s")
        with subprocess.Popen(sweep, stdout=subprocess.DEVNULL) as driver:
            while driver.poll() is None:
                began, is_reserved = time.monotonic(), not ray.available_resources().get("GPU")
                time.sleep(0.2)
                reserved_s += time.monotonic() - began if is_reserved else 0
        ray.shutdown()
    runs = stored(Path(workspace, "s")).read_runs()
    assert driver.returncode == 0 and {run.status for run in runs} == {"finished"}
    return reserved_s, sum(run.train_s for run in runs), sum(run.probe_s for run in runs)
