"""Runs the command `check`, which tells whether a study will run here, by trying each kind of node."""

import os
import socket
import threading
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from methods.signal import SignalSpec
from study.cluster.machine import default_workspace
from study.cluster.resources import Allocation, NodeType, ResourceRequest
from study.cluster.session import pinned_to_node, ray_session, redirect_output
from study.cluster.waiting import WaitTimer, wait_for_allocation, wait_for_worker_node
from study.common.errors import StudyError, describe_exception, join_names
from study.common.locations import Location, cache_folder
from study.common.terminal import print_line
from study.engine.device_check import CheckResult, check_all_reduce, check_batches, check_each_precision
from study.engine.node_checks import MAX_NODES, TIMEOUT_S, NodeRequirements, describe_import_failure, installed_versions
from study.engine.speed_check import measure_speeds
from study.plans.config_loading import make_config
from study.plans.sources import data_source, open_cohort
from study.shards.codec import read_entry
from study.shards.manifest import Cohort
from study.tracking.server import TrackingStore
from study.training.device import get_device
from study.training.process import configure_process
from study.training.worker_group import WorkerGroup


def _check_mlflow(workspace: Location) -> CheckResult:
    """Checks that a run and an artifact can be written to the workspace's MLflow."""
    try:
        tracking = TrackingStore.of(workspace)
        tracking.check("sleepsweep-check", artifact=True)
    except StudyError as error:
        return CheckResult("the driver: writing to MLflow", str(error))
    return CheckResult(f"the driver: writing to MLflow at {tracking}")


def _check_shards(cohort: Cohort) -> CheckResult:
    """Checks that every shard of a cohort opens, and that its footer matches the manifest."""
    entries = cohort.manifest.recordings
    with ThreadPoolExecutor(16) as pool:
        footers = pool.map(read_entry, map(cohort.shard, entries))
    pairs = zip(entries, footers, strict=True)
    bad = [entry.shard for entry, footer in pairs if not footer or footer.content != entry.content]
    problem = (
        f"{join_names(bad, 3)}: missing, cut short or not the manifest's. Copy them again, or run `prepare` again."
    )
    return CheckResult(f"the driver: opening all {len(entries)} shards", problem if bad else None)


def _check_speeds(shard: Location, signal: SignalSpec, gpus: float) -> list[CheckResult]:
    """Measures how fast this node trains and reads. A slow node passes."""
    configure_process(1)
    try:
        workers = WorkerGroup(get_device(gpus), precision="auto")
        return [CheckResult(line) for line in measure_speeds(shard, signal, workers)]
    except OSError as error:
        return [CheckResult("timing the disk", f"{error}. Set STUDY_NODE_DISK to a folder on a disk with room.")]
    except ValueError as error:
        return [CheckResult(f"no speed was measured, as ContraWR+ does not suit this data ({error})")]


def _check_this_node(requirements: NodeRequirements, signal: SignalSpec, gpus: float | None) -> list[CheckResult]:
    """Checks the code, data and workspace on the node that runs this. Unless `gpus` is None, it also trains."""
    results = [CheckResult(*item) for item in requirements.problems().items()]
    if gpus is not None:
        results += check_each_precision(None if requirements.data_problem() else requirements.shards[0], gpus)
        if not any(result.problem for result in results):
            results.append(check_batches(requirements.shards[0], gpus))
            results += _check_speeds(requirements.shards[0], signal, gpus)
    return [CheckResult(f"{socket.gethostname()}: {description}", problem) for description, problem in results]


def _get_node_results(ray: Any, task: Any, hostname: str) -> list[CheckResult]:
    """Returns the results of a Ray task that checks a node, or a failed check if the task raised or timed out."""
    try:
        return ray.get(task, timeout=TIMEOUT_S)
    except ray.exceptions.GetTimeoutError:
        ray.cancel(task, force=True)
        problem = f"did not end within {TIMEOUT_S} s. Is the node busy with another study?"
        return [CheckResult(f"{hostname}: a task", problem)]
    except ray.exceptions.RayError as error:
        return [CheckResult(f"{hostname}: code and versions", describe_import_failure(error))]


def _check_nodes(
    ray: Any, requirements: NodeRequirements, signal: SignalSpec, allocation: Allocation, timer: WaitTimer
) -> Iterator[CheckResult]:
    """Checks up to 16 nodes, beginning with one that a trial would get. One node of each kind also trains a step."""
    worker_node = wait_for_worker_node(replace(allocation, workers=1, cpus=1), timer)
    nodes = sorted((node for node in ray.nodes() if node["Alive"]), key=lambda node: node["NodeID"] != worker_node)
    remote_check = ray.remote(_check_this_node)
    seen_kinds = set()
    hostname_by_task = {}
    for node in nodes[:MAX_NODES]:
        resources = node["Resources"]
        accelerators = sorted(name for name in resources if name.startswith("accelerator_type"))
        kind = (resources.get("CPU"), resources.get("GPU"), *accelerators)
        fits_worker = NodeType.of(resources).capacity(1, allocation.gpus) > 0
        trains = fits_worker and kind not in seen_kinds
        seen_kinds.add(kind)
        options = pinned_to_node(node["NodeID"])
        if trains:
            options |= {"num_cpus": 1, "num_gpus": allocation.gpus}
        task = remote_check.options(**options).remote(requirements, signal, allocation.gpus if trains else None)
        hostname_by_task[task] = node["NodeManagerHostname"]
    for task, hostname in hostname_by_task.items():
        yield from _get_node_results(ray, task, hostname)


def _check_collectives(allocation: Allocation, timer: WaitTimer) -> CheckResult:
    """Checks that two or more Ray Train workers can do an all-reduce, if this cluster could ever need one."""
    from study.cluster.ray_train import run_on_workers

    if allocation.parallel * allocation.workers < 2:
        return CheckResult("an all-reduce is not needed, as there is room for one worker only")
    if 0 < allocation.gpus < 1:
        return CheckResult("an all-reduce is not needed, as workers that share a GPU never train together")
    allocation = replace(allocation, workers=max(2, allocation.workers), cpus=1, ray_train=True)
    problem: Future[str | None] = Future()

    def attempt() -> None:
        """Runs the all-reduce, and sets `problem` to its error message, or to None."""
        try:
            run_on_workers(lambda: check_all_reduce(allocation.gpus), allocation)
            problem.set_result(None)
        except Exception as error:  # Ray Train wraps whatever went wrong on a worker
            remedy = "Open the nodes' ports to each other, or set NCCL_SOCKET_IFNAME."
            problem.set_result(f"{describe_exception(error)} {remedy}")

    threading.Thread(target=attempt, daemon=True).start()
    timer.reset()
    while True:
        with suppress(TimeoutError):
            return CheckResult(f"an all-reduce between {allocation.workers} workers", problem.result(1))
        timer.check(f"an all-reduce on {allocation.per_trial_text}")


def _run_checks(
    workspace: Location, test_file: Location, data: str | None, request: ResourceRequest, minutes: float | None
) -> Iterator[CheckResult]:
    """Yields the result of each check in turn. After an error, the checks that depend on it are not tried."""
    yield _check_mlflow(workspace)
    current = "the driver: writing the workspace"
    try:
        test_file.write("")
        current = "the driver: reading the data"
        cohort = open_cohort(data_source(data), workspace, make_config(None, {"methods": "psd"}), None, download=False)
        yield _check_shards(cohort)
        first_shard = cohort.shard(cohort.manifest.recordings[0])
        requirements = NodeRequirements(installed_versions(), [], [first_shard], test_file)
        current = "room for a trial"
        with ray_session() as ray:
            allocation = wait_for_allocation(request, 0, minutes)
            yield CheckResult(f"room for a trial. {allocation}")
            signal = SignalSpec(len(cohort.manifest.channels), cohort.manifest.rate_hz)
            yield from _check_nodes(ray, requirements, signal, allocation, WaitTimer(minutes))
            current = "an all-reduce"
            yield _check_collectives(allocation, WaitTimer(minutes + TIMEOUT_S / 60 if minutes else None))
    except StudyError as error:
        yield CheckResult(current, f"{error} What depends on this was not tried.")
    except OSError as error:
        yield CheckResult(current, f"{error}. Give a place that this user may use. What depends on this was not tried.")


def check_setup(
    *,
    workspace: str | os.PathLike[str] | None = None,
    data: str | None = None,
    workers: int | None = None,
    gpus_per_worker: float | None = None,
    wait: float | None = None,
) -> None:
    """Checks MLflow, the data, the workspace and the cluster's nodes, and prints a line for each check.

    The arguments are the flags of `check`. Raises StudyError unless every check passes.
    """
    config = make_config(None, {"methods": "psd", "workers": workers, "gpus_per_worker": gpus_per_worker, "wait": wait})
    request = ResourceRequest(config.workers, config.gpus_per_worker)
    root = Location.of(default_workspace(workspace))
    test_file = root / f".check-{uuid.uuid4().hex}"
    log = Location.of(cache_folder() / "check.log")
    log.delete()
    failures = 0
    try:
        with redirect_output(log):
            for description, problem in _run_checks(root, test_file, data, request, config.wait):
                if problem:
                    failures += 1
                    print_line(f"FAILED  {description}: {problem}", "red")
                else:
                    print_line(f"ok      {description}")
    finally:
        with suppress(OSError):
            test_file.delete()
    if failures:
        where = f" What libraries printed is in {log}." if log.exists() else ""
        raise StudyError(f"{failures} of the checks failed, so a study would not run here.{where}")
    print_line("A study will run here.", "bold")
