"""Settles what a study's trials get on the cluster: CPUs, a share of a GPU, and memory for their signals."""

import math
from dataclasses import dataclass, replace

from study.cluster.machine import ray_is_running
from study.cluster.resources import (
    MAX_TRIALS_PER_GPU,
    TRAIN_DRIVER_BYTES,
    Allocation,
    ResourceRequest,
    allocate,
    cluster_nodes,
    local_nodes,
)
from study.cluster.waiting import WaitTimer, wait_for_allocation, wait_for_worker_node
from study.engine.packing import GpuShares, measure_gpu_shares
from study.plans.plan import Plan, longest_trainings

#: Embedding fewer epochs than this takes less time than starting another process for it.
MIN_EPOCHS_PER_PROCESS = 2000


def _resource_request(plan: Plan, gpu_shares: GpuShares | None = None) -> ResourceRequest:
    """Returns the workers, GPUs and parallel trials that the study's settings ask for, and what fits on one GPU."""
    config = plan.config
    # A search whose trials all start together learns nothing from any of them.
    useful_trials = math.ceil(config.trials * len(config.methods) / 2) if config.trials else None
    steps = max([0, *(spec.budget for spec in plan.initial_runs), *plan.future_budgets()])
    request = ResourceRequest(config.workers, config.gpus_per_worker, config.parallel, config.ray_train)
    request = replace(request, useful_trials=useful_trials, steps=steps)
    if gpu_shares:
        return replace(request, trials_per_gpu=gpu_shares.trials_per_gpu, process_bytes=gpu_shares.process_bytes)
    return request


def _network_count(plan: Plan) -> int:
    """Returns about how many jobs of a plan take much time: its trainings, and its controls if probing takes longer."""
    trainings = longest_trainings(plan.initial_runs)
    epochs_trained = max((spec.budget * spec.params["batch_size"] for spec in trainings), default=0)
    epochs_probed = sum(entry.epochs for entry in plan.data.cohort.manifest.recordings)
    if epochs_probed > max(epochs_trained, MIN_EPOCHS_PER_PROCESS):
        return len({spec.network_key for spec in plan.initial_runs}) + len(plan.future_budgets())
    return len(trainings) + len(plan.future_budgets())


def allocate_now(plan: Plan, gpu_shares: GpuShares | None = None) -> Allocation:
    """Returns a plan's resources on the connected Ray cluster, or without one on this machine. It does not wait."""
    cluster = cluster_nodes() if ray_is_running() else local_nodes()
    return allocate(_resource_request(plan, gpu_shares), cluster, _network_count(plan))


def allocate_here(plan: Plan) -> Allocation:
    """Returns a plan's resources on this machine, whatever Ray this process is connected to."""
    return allocate(_resource_request(plan), local_nodes(), _network_count(plan))


def could_share_gpus(plan: Plan, allocation: Allocation) -> bool:
    """Returns whether a plan's trials would share GPUs, if its methods turned out small enough."""
    request = _resource_request(plan)
    if request.gpus_per_worker is not None or allocation.workers > 1 or not allocation.gpus:
        return False
    cluster = cluster_nodes() if ray_is_running() else local_nodes()
    return allocate(replace(request, trials_per_gpu=MAX_TRIALS_PER_GPU), cluster, _network_count(plan)).gpus < 1


@dataclass
class Placement:
    """What a study's trials get, on a cluster where at least one worker's node is running."""

    request: ResourceRequest
    network_count: int
    allocation: Allocation
    #: If trials share GPUs, how much of one each job needs.
    gpu_shares: GpuShares | None = None

    @classmethod
    def wait_for(cls, plan: Plan, has_progressed: bool) -> "Placement":
        """Waits for a worker's node, and if GPUs are scarce measures on it how many trials fit on one.

        Args:
            plan: The study's plan.
            has_progressed: Whether the study has had nodes before, and so waits for them without a limit.
        """
        request = _resource_request(plan)
        network_count = _network_count(plan)
        allocation = wait_for_allocation(request, network_count, plan.config.wait)
        could_share = could_share_gpus(plan, allocation)
        if could_share or not cluster_nodes().has_room_now(allocation):
            trials = max(1, min(allocation.parallel, network_count))
            wait_for_worker_node(allocation, WaitTimer(plan.config.wait), trials, has_progressed)
        gpu_shares = measure_gpu_shares(plan, allocation) if could_share else None
        if gpu_shares:
            request = _resource_request(plan, gpu_shares)
            allocation = allocate(request, cluster_nodes(), network_count)
        allocation = cluster_nodes().with_spare_cpus(allocation)  # those of the node that was waited for
        return cls(request, network_count, allocation, gpu_shares)

    def reallocate(self, avoided: tuple[str, ...]) -> Allocation:
        """Returns the allocation for the cluster as it is now, without the nodes that have these ids."""
        request = self.request
        if avoided and request.gpus_per_worker is None:  # losing the last GPU must not make it a study on CPUs
            request = replace(request, gpus_per_worker=1)
        return replace(allocate(request, cluster_nodes(avoided), self.network_count), avoided_nodes=avoided)

    @property
    def spare_bytes(self) -> float:
        """The memory that each worker has for its signals, on the running node where that is least."""
        driver_bytes = TRAIN_DRIVER_BYTES / self.allocation.workers if self.allocation.ray_train else 0
        return cluster_nodes().memory_per_worker(self.allocation) - self.request.process_bytes - driver_bytes

    @property
    def object_store_bytes(self) -> float:
        """The size of the smallest object store among the running nodes."""
        return min(node.object_store for node in cluster_nodes().running)
