"""Decides how many trials run at once, and on what. A study that could never be placed is refused here."""

import functools
import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import psutil
import yaml

from study.cluster.machine import usable_cores
from study.common.errors import StudyError

#: Without `--parallel`, an autoscaling cluster is not asked to grow beyond this many trials with whole GPUs.
DEFAULT_MAX_TRIALS = 8
MAX_THREADS = 8
MAX_TRIALS_PER_GPU = 8
#: The host memory of a trial's process without its signals, unless that has been measured.
PROCESS_BYTES = 2**30
#: What a trial that shares a GPU must have for its signals, besides that.
MIN_SPARE_BYTES = 2**29
#: What the processes take that drive one training under Ray Train: Tune's trial, Train's controller and their helpers.
TRAIN_DRIVER_BYTES = 2**30
#: Up to so many steps on one worker skip Ray Train, whose start would leave a GPU idle for much of such a training.
SHORT_STEPS = 5000
#: Ray counts the GPUs of Apple, Intel and MetaX too, under these types. Torch's `cuda` device is none of them.
_UNUSABLE_GPU = re.compile(r"accelerator_type:(M[1-9](-\w+)?|Intel-.*|MX.*)")


class NoRoomError(StudyError):
    """Raised when the cluster has no room for even one trial."""


@dataclass(frozen=True)
class NodeType:
    """A number of nodes that each have these CPUs and GPUs."""

    cpus: float
    gpus: float
    count: int = 1
    #: In bytes, outside the object store and in it. They are known only of a node that is running.
    memory: float = math.inf
    object_store: float = math.inf

    @classmethod
    def of(cls, resources: dict[str, float], count: int = 1) -> "NodeType":
        """Returns the nodes that have these Ray resources. GPUs that cannot be trained on are left out."""
        gpus = 0 if any(map(_UNUSABLE_GPU.fullmatch, resources)) else resources.get("GPU", 0)
        memory = resources.get("memory", math.inf)
        return cls(resources.get("CPU", 0), gpus, count, memory, resources.get("object_store_memory", math.inf))

    def capacity(self, cpus: int, gpus: float) -> int:
        """Returns how many workers of this size fit on these nodes."""
        by_gpus = self.gpus / gpus if gpus else math.inf
        return self.count * math.floor(min(self.cpus / cpus, by_gpus) + 1e-9)


def _capacity(node_types: list[NodeType], cpus: int, gpus: float) -> int:
    """Returns how many workers of this size fit on all these nodes together."""
    return sum(node_type.capacity(cpus, gpus) for node_type in node_types)


@dataclass(frozen=True)
class Cluster:
    """The nodes that are running, and all those that the autoscaler may have running."""

    running: list[NodeType]
    possible: list[NodeType]
    #: The number of hosts that the launcher's file lists and that have not joined. Their size is unknown until they do.
    joining: int = 0

    def has_room_now(self, allocation: "Allocation") -> bool:
        """Returns whether a running node is large enough for one worker."""
        return _capacity(self.running, allocation.cpus, allocation.gpus) > 0

    def with_spare_cpus(self, allocation: "Allocation") -> "Allocation":
        """Returns an allocation with the CPUs that its trials leave on the running nodes."""
        workers = min(
            allocation.parallel * allocation.workers, _capacity(self.running, allocation.cpus, allocation.gpus)
        )
        cpus = sum(node.count * node.cpus for node in self.running)
        return replace(allocation, spare_cpus=cpus - workers * allocation.reserved_cpus)

    def memory_per_worker(self, allocation: "Allocation") -> float:
        """Returns the least memory that a worker has on any running node, when that is as full as it will be."""
        shares = []
        for node in self.running:
            workers = min(node.capacity(allocation.cpus, allocation.gpus), allocation.parallel * allocation.workers)
            if workers:
                shares.append(node.memory / workers)
        return min(shares, default=math.inf)


@dataclass(frozen=True)
class ResourceRequest:
    """The resources that the user asked for. None leaves the choice to `allocate`."""

    workers: int = 1
    gpus_per_worker: float | None = None
    parallel: int | None = None
    ray_train: bool = False
    #: How many trials fit in one GPU's memory, and the host memory that each takes. These two are measured.
    trials_per_gpu: int = 1
    process_bytes: int = PROCESS_BYTES
    #: The most trials that are worth running at once, if that is fewer than there are networks.
    useful_trials: int | None = None
    #: The steps of the longest training.
    steps: int = 0

    def takes_ray_train(self, on_gpus: bool) -> bool:
        """Returns whether its trainings go through Ray Train."""
        return self.ray_train or self.workers > 1 or (on_gpus and self.steps > SHORT_STEPS)


@dataclass(frozen=True)
class Allocation:
    """The resources that each trial gets, and how many trials run at once."""

    workers: int
    #: For each worker. One that has a GPU leaves half of them to probes.
    cpus: int
    gpus: float
    parallel: int
    ray_train: bool
    #: The ids of nodes that must be given no work.
    avoided_nodes: tuple[str, ...] = ()
    #: The CPUs of the running nodes that no trial will reserve.
    spare_cpus: float = field(default=0, compare=False)

    @property
    def probes_apart(self) -> bool:
        """Whether probes are Ray tasks of their own. A trial on nothing but its own CPUs would gain nothing by that."""
        return bool(self.gpus or self.ray_train)

    @property
    def reserved_cpus(self) -> float:
        """The CPUs that a worker reserves."""
        return (self.cpus // 2 or 0.5) if self.gpus else self.cpus

    @property
    def threads(self) -> int:
        """The threads that a worker computes with."""
        return math.ceil(self.reserved_cpus)

    def same_workers(self, other: "Allocation") -> bool:
        """Returns whether a trial has the same number and size of workers under both allocations."""
        return (self.workers, self.per_worker) == (other.workers, other.per_worker)

    @property
    def label_selector(self) -> dict[str, str] | None:
        """The Ray label selector that excludes the avoided nodes, or None if there are none."""
        return {"ray.io/node-id": f"!in({','.join(self.avoided_nodes)})"} if self.avoided_nodes else None

    @property
    def per_worker(self) -> dict[str, float]:
        """One worker's resources, as Ray takes them."""
        return {"CPU": self.reserved_cpus, "GPU": self.gpus} if self.gpus else {"CPU": self.cpus}

    @property
    def per_trial_text(self) -> str:
        """One trial's resources in words, such as `2 workers of 4 CPU and 1 GPU, under Ray Train`."""
        worker = f"{self.reserved_cpus:g} CPU and {self.gpus:g} GPU" if self.gpus else f"{self.cpus} CPU"
        workers = f"{self.workers} workers of " if self.workers > 1 else ""
        return f"{workers}{worker}, under Ray Train" if self.ray_train else worker

    def __str__(self) -> str:
        probes = f" Probes run beside them, on {self.spare_cpus:g} CPU." if self.gpus and self.spare_cpus else ""
        return f"Up to {self.parallel} at a time, each on {self.per_trial_text}.{probes}"


def local_nodes() -> Cluster:
    """Returns this machine as a cluster of one node, without starting Ray."""
    import torch

    nodes = [NodeType(usable_cores(), torch.cuda.device_count())]
    return Cluster(nodes, nodes)


@functools.cache
def _autoscaler_config(gcs_address: str) -> dict[str, Any]:
    """Returns the cluster launcher's file of the autoscaler on this machine, or an empty dict if none is found.

    Ray has no call for what its autoscaler may launch, so the file is found on the autoscaler's command line.
    """
    for process in psutil.process_iter(["cmdline"]):
        flags = dict(argument.partition("=")[::2] for argument in process.info["cmdline"] or [])
        same_port = flags.get("--gcs-address", "").rpartition(":")[2] == gcs_address.rpartition(":")[2]
        if same_port and "--autoscaling-config" in flags:
            with suppress(OSError, yaml.YAMLError):
                return yaml.safe_load(Path(flags["--autoscaling-config"]).expanduser().read_bytes()) or {}
    return {}


def launchable_nodes(config: dict[str, Any]) -> list[NodeType]:
    """Returns the most nodes of each type that a Ray cluster launcher's file allows, the head included."""
    max_workers = config.get("max_workers", 2)
    node_types = []
    for name, node_type in config.get("available_node_types", {}).items():
        count = min(node_type.get("max_workers", max_workers), max_workers)
        if name == config.get("head_node_type"):
            count += 1
        node_types.append(NodeType.of(node_type.get("resources", {}), count))
    return node_types


def _declared_nodes(text: str) -> NodeType:
    """Parses `STUDY_WORKER_NODES`, which is NODES:CPUS:GPUS. Raises StudyError for anything else."""
    match = re.fullmatch(r"(\d+):(\d+):(\d+)", text)
    if not match:
        raise StudyError(f"STUDY_WORKER_NODES={text}: give most nodes:CPUs each:GPUs each, as in 8:4:1.")
    return NodeType(cpus=int(match[2]), gpus=int(match[3]), count=int(match[1]))


def cluster_nodes(avoided: tuple[str, ...] = ()) -> Cluster:
    """Returns the nodes that the connected Ray cluster has and may get, without those whose ids are `avoided`."""
    import ray

    alive = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["NodeID"] not in avoided]
    running = [NodeType.of(resources) for resources in alive]
    declared = os.environ.get("STUDY_WORKER_NODES")  # for an autoscaler that runs elsewhere, as KubeRay's does
    if declared:
        return Cluster(running, [_declared_nodes(declared)])
    config = _autoscaler_config(ray.get_runtime_context().gcs_address)
    launchable = launchable_nodes(config)
    if config.get("provider", {}).get("type") == "local":
        listed_hosts = sum(node_type.count for node_type in launchable)
        return Cluster(running, running, joining=max(0, listed_hosts - len(running) - len(avoided)))
    return Cluster(running, launchable or running)


def has_free_room(allocation: Allocation) -> bool:
    """Returns whether the connected Ray cluster has a node for one worker, and enough that is free."""
    import ray

    free = NodeType.of(ray.available_resources())
    return cluster_nodes().has_room_now(allocation) and free.capacity(allocation.cpus, allocation.gpus) > 0


def _threads_per_worker(nodes: list[NodeType], workers: int, gpus: float) -> int:
    """Returns the most CPUs that each of so many workers can have on these nodes, and at least one.

    Side by side, one-thread trials do the most work. More threads only take up cores that would stand idle.
    """
    for threads in range(MAX_THREADS, 1, -1):
        if _capacity(nodes, threads, gpus) >= workers:
            return threads
    return 1


def _trials_per_gpu(request: ResourceRequest, cluster: Cluster, gpu_count: int, network_count: int) -> int:
    """Returns how many trials share each GPU, as a power of two. They share only if there are too few GPUs."""
    useful = min(request.parallel or math.inf, request.useful_trials or math.inf, network_count)
    gpu_nodes = [node for node in cluster.running + cluster.possible if node.gpus and node.cpus]
    trial_bytes = request.process_bytes + MIN_SPARE_BYTES
    if request.takes_ray_train(on_gpus=True):
        trial_bytes += TRAIN_DRIVER_BYTES
    fitting = min(min(node.cpus, node.memory / trial_bytes) / node.gpus for node in gpu_nodes)
    trials = 1
    while trials * gpu_count < useful and 2 * trials <= min(request.trials_per_gpu, fitting):
        trials *= 2
    return trials


def allocate(request: ResourceRequest, cluster: Cluster, network_count: int) -> Allocation:
    """Decides each worker's CPUs and GPUs, and how many trials run at once.

    Args:
        request: What the user asked for.
        cluster: The nodes that there are, and that there may be.
        network_count: How many networks there are to train. When they are few, each gets more threads.

    Raises:
        NoRoomError: If not even one trial fits, now or by autoscaling.
    """
    gpus = request.gpus_per_worker
    if gpus is None:
        gpus = 1.0 if _capacity(cluster.running + cluster.possible, 1, 1) else 0.0
    workers_now = _capacity(cluster.running, 1, gpus)
    most_workers = max(workers_now, _capacity(cluster.possible, 1, gpus))
    if most_workers < request.workers:
        worker = f"1 CPU and {gpus:g} GPU" if gpus else "1 CPU"
        flags = "--workers or --gpus-per-worker" if gpus else "--workers"
        raise NoRoomError(
            f"a trial needs {request.workers} × {worker}, and there is room for {most_workers}, now or by "
            f"autoscaling. Lower {flags}."
        )
    wanted = request.parallel or max(workers_now // request.workers, DEFAULT_MAX_TRIALS)
    parallel = min(wanted, most_workers // request.workers)
    if gpus and request.trials_per_gpu > 1:
        trials_per_gpu = _trials_per_gpu(request, cluster, parallel, network_count)
        gpus = 1 / trials_per_gpu
        workers_now = _capacity(cluster.running, 1, gpus)
        parallel = min(request.parallel or trials_per_gpu * parallel, trials_per_gpu * parallel)
    busy_workers = min(parallel, network_count or parallel) * request.workers
    nodes = cluster.running if workers_now >= busy_workers else cluster.possible
    cpus = _threads_per_worker(nodes, busy_workers, gpus)
    if workers_now:  # so that the study does not wait for larger nodes than those that it has
        cpus = min(cpus, _threads_per_worker(cluster.running, 1, gpus))
    if cpus > 1:
        parallel = min(parallel, _capacity(nodes, cpus, gpus) // request.workers)
    return cluster.with_spare_cpus(Allocation(request.workers, cpus, gpus, parallel, request.takes_ray_train(gpus > 0)))
