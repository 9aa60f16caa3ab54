"""How many trials run at once, and on what. A plan that could never be placed is refused here."""

import functools
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import yaml

from study.cluster.machine import cores
from study.common.errors import StudyError

#: Without `--parallel`, an autoscaling cluster is not asked to grow beyond this many trials.
DEFAULT_GROWTH = 8
MAX_THREADS = 8


class NoRoom(StudyError):
    """Not even one trial can be placed."""


@dataclass(frozen=True)
class Nodes:
    """`count` nodes of one kind, running or within the autoscaler's reach."""

    cpus: float
    gpus: float
    count: int = 1

    def slots(self, cpus: int, gpus: float) -> int:
        return self.count * math.floor(min(self.cpus / cpus, self.gpus / gpus if gpus else math.inf) + 1e-9)


@dataclass(frozen=True)
class Cluster:
    running: list[Nodes]
    possible: list[Nodes]
    #: Hosts that the launcher's file lists, that have not joined, and whose size is unknown until they do.
    joining: int = 0


@dataclass(frozen=True)
class Request:
    """What the user asked for. None leaves the choice to `allot`."""

    workers: int = 1
    gpus_per_worker: float | None = None
    parallel: int | None = None
    ray_train: bool = False


@dataclass(frozen=True)
class Resources:
    workers: int
    cpus: int
    gpus: float
    parallel: int
    ray_train: bool
    #: The ids of nodes that must be given no work.
    avoided_nodes: tuple[str, ...] = ()

    def same_workers(self, other: "Resources") -> bool:
        return (self.workers, self.per_worker) == (other.workers, other.per_worker)

    @property
    def label_selector(self) -> dict[str, str] | None:
        return {"ray.io/node-id": f"!in({','.join(self.avoided_nodes)})"} if self.avoided_nodes else None

    @property
    def per_worker(self) -> dict[str, float]:
        return {"CPU": self.cpus} | ({"GPU": self.gpus} if self.gpus else {})

    @property
    def each(self) -> str:
        worker = f"{self.cpus} CPU" + f" and {self.gpus:g} GPU" * bool(self.gpus)
        return f"{self.workers} × {worker} under Ray Train" if self.ray_train else worker

    def __str__(self) -> str:
        return f"Up to {self.parallel} at a time, each on {self.each}."


def local_nodes() -> Cluster:
    import torch

    here = [Nodes(cores(), torch.cuda.device_count())]
    return Cluster(here, here)


@functools.cache
def _autoscaler_config(gcs_address: str) -> dict[str, Any]:
    """Ray has no call for what its autoscaler may launch, so we read the file that the autoscaler was given."""
    for process in psutil.process_iter(["cmdline"]):
        flags = dict(word.partition("=")[::2] for word in process.info["cmdline"] or [])
        same_port = flags.get("--gcs-address", "").rpartition(":")[2] == gcs_address.rpartition(":")[2]
        if same_port and "--autoscaling-config" in flags:
            with suppress(OSError, yaml.YAMLError):
                return yaml.safe_load(Path(flags["--autoscaling-config"]).expanduser().read_bytes()) or {}
    return {}


def launchable(config: dict[str, Any]) -> list[Nodes]:
    """From a cluster launcher's file."""
    limit, kinds = config.get("max_workers", 2), []
    for name, kind in config.get("available_node_types", {}).items():
        count = min(kind.get("max_workers", limit), limit) + (name == config.get("head_node_type"))
        kinds.append(Nodes(kind.get("resources", {}).get("CPU", 0), kind.get("resources", {}).get("GPU", 0), count))
    return kinds


def cluster_nodes(avoided: tuple[str, ...] = ()) -> Cluster:
    """Returns the cluster without the nodes whose ids are `avoided`."""
    import ray

    alive = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["NodeID"] not in avoided]
    running = [Nodes(node.get("CPU", 0), node.get("GPU", 0)) for node in alive]
    if declared := os.environ.get("STUDY_WORKER_NODES"):  # for an autoscaler that runs elsewhere, as KubeRay's does
        if not (match := re.fullmatch(r"(\d+):(\d+):(\d+)", declared)):
            raise StudyError(f"STUDY_WORKER_NODES={declared}: give most nodes:CPUs each:GPUs each, as in 8:4:1.")
        return Cluster(running, [Nodes(int(match[2]), int(match[3]), int(match[1]))])
    config = _autoscaler_config(ray.get_runtime_context().gcs_address)
    kinds = launchable(config)
    if config.get("provider", {}).get("type") == "local":
        return Cluster(running, running, max(0, sum(kind.count for kind in kinds) - len(running) - len(avoided)))
    return Cluster(running, kinds or running)


def allot(asked: Request, cluster: Cluster, networks: int) -> Resources:
    """`networks` is how many there are to train: when they are few, each gets more threads."""
    gpus = asked.gpus_per_worker
    if gpus is None:
        gpus = float(any(kind.slots(1, 1) for kind in cluster.running + cluster.possible))
    running, possible = (sum(kind.slots(1, gpus) for kind in kinds) for kinds in (cluster.running, cluster.possible))
    if max(running, possible) < asked.workers:
        raise NoRoom(
            f"a trial needs {asked.workers} × 1 CPU" + f" and {gpus:g} GPU" * bool(gpus) + ", and there is room for "
            f"{max(running, possible)}, now or by autoscaling. Lower --workers"
            + " or --gpus-per-worker" * bool(gpus)
            + "."
        )
    running, possible = running // asked.workers, max(running, possible) // asked.workers
    parallel = min(asked.parallel or max(running, DEFAULT_GROWTH), possible)
    busy = min(parallel, networks or parallel)
    # Side by side, one-thread trials do the most work. Threads only take up cores that would stand idle.
    cpus = next(
        (
            n
            for n in range(MAX_THREADS, 1, -1)
            if sum(kind.slots(n, gpus) for kind in cluster.running) >= busy * asked.workers
        ),
        1,
    )
    if cpus > 1:
        parallel = min(parallel, sum(kind.slots(cpus, gpus) for kind in cluster.running) // asked.workers)
    return Resources(asked.workers, cpus, gpus, parallel, asked.ray_train or asked.workers > 1)
