"""Runs jobs on Ray: in Tune's own reused actor, on the workers of a Ray Train run, or in a Ray task on CPUs."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import ray
import torch
from ray import tune

from reports.runs import Run
from study.cluster.machine import current_node_id
from study.cluster.ray_train import Send, messages_of_workers
from study.cluster.resources import TRAIN_DRIVER_BYTES, Allocation
from study.common.errors import StudyError, describe_exception
from study.engine.given_classes import InteractiveMethods
from study.engine.node_checks import NodeRequirements
from study.engine.run_queue import Kind, kind_of
from study.record.code_version import user_modules_of
from study.stages.context import RunUpdate, StudyContext
from study.stages.job import Job
from study.training.device import (
    BusyGpuError,
    UnusableNodeError,
    get_device,
    is_fatal_cuda_error,
    is_out_of_gpu_memory,
    limit_gpu_memory,
)
from study.training.process import configure_process
from study.training.worker_group import WorkerGroup

PROGRESS_INTERVAL_S = 2
BUSY_GPU_POLL_S = 5
#: The key of a trial's config that has its `TrialSpec`. The others are its run's parameters.
JOB = "job"
#: The keys of what a trial reports to Tune: an update or an error, and the placement group of its workers.
MESSAGE = "message"
PLACEMENT_GROUP = "placement_group"


@dataclass
class WorkerContext(StudyContext):
    """What every worker of a study needs."""

    requirements: NodeRequirements
    interactive_methods: InteractiveMethods
    precision: str
    sync_batch_norm: bool = True
    compile: bool = False
    #: Whether the study chooses each job's share of a GPU, and so can give it more.
    packs_gpus: bool = False


class NeedsMoreGpuMemoryError(StudyError):
    """Raised when a job runs out of memory on a share of a GPU, and may start again on a larger one."""


class WorkerGroupError(Exception):
    """Raised to end a group of workers, with the cause in one line, since Ray keeps no more of it for the driver."""


@dataclass
class TrialSpec:
    """What a Tune trial or a Ray task is given: the runs of one job, and its resources."""

    runs: list[Run]
    allocation: Allocation
    uses_ray_train: bool = False

    def __repr__(self) -> str:
        return self.runs[0].key


def _run_job(
    runs: list[Run],
    context: WorkerContext,
    workers: WorkerGroup,
    report: Callable[[RunUpdate], None],
    evaluates: Callable[[Run], bool],
    can_get_more_memory: bool = False,
) -> None:
    """Runs one job. An error in a method's or a probe's own code is reported as a failure, and others are raised."""
    latest = {run.key: run for run in runs}

    def remember_and_report(update: RunUpdate) -> None:
        latest[update.run.key] = update.run
        report(update)

    @contextmanager
    def failing(affected: list[Run]) -> Iterator[None]:
        try:
            yield
        except StudyError:
            raise
        except Exception as error:
            message = describe_exception(error, user_modules_of(affected[0]))
            if can_get_more_memory and is_out_of_gpu_memory(error):
                raise NeedsMoreGpuMemoryError(message) from error
            logging.getLogger(__name__).exception("run %s failed", affected[0].key)
            if isinstance(error, OSError):
                raise OSError(message) from error
            # Lost data, or a lost worker of the group: the job is started again, from its checkpoint.
            if workers.world_size > 1 or type(error).__module__.startswith("ray"):
                raise WorkerGroupError(message) from error
            for run in (latest[run.key] for run in affected):
                report(RunUpdate(run.replace(status="failed", retry=True, message=message, outcomes={})))
            if is_fatal_cuda_error(error):  # Tune does not reuse the actor of a trial that raised
                raise

    Job(runs, context, workers, remember_and_report, failing).execute(evaluates)


def _for_driver(error: OSError | StudyError) -> Exception:
    """Returns an error that would fail every other run too, such as a full disk, in a form that can be pickled."""
    return error if isinstance(error, StudyError) else OSError(str(error))


def run_on_cpus(runs: list[Run], context: WorkerContext, threads: int) -> list[RunUpdate | Exception]:
    """Runs one stage of a job in a Ray task, and returns each run's last update, or an error for the driver."""
    configure_process(threads)
    updates: dict[str, RunUpdate] = {}
    noted_at = time.monotonic()

    def report(update: RunUpdate) -> None:
        nonlocal noted_at
        updates[update.run.key] = update
        if time.monotonic() > noted_at + PROGRESS_INTERVAL_S:  # a task can send nothing until it ends
            noted_at = time.monotonic()
            context.study.progress_file(runs[0]).write(str(time.time()))

    try:
        context.requirements.check()
        worker = WorkerGroup(torch.device("cpu"), precision=context.precision)
        _run_job(runs, context, worker, report, lambda run: False)
    except (OSError, StudyError) as error:
        return [_for_driver(error)]
    return list(updates.values())


def _free_device(workers: WorkerGroup, gpus: float, in_ray_train: bool, send: Send) -> torch.device | None:
    """Returns this worker's device. If another program has filled a worker's GPU, it returns None once that is free.

    Meanwhile the driver gives the job to others. The trial holds on to the GPU, as Ray would give it to the next job.
    """
    was_busy = False
    while True:
        error = None
        try:
            device = get_device(gpus, in_ray_train)
        except BusyGpuError as busy:
            error = busy
        error = workers.broadcast(next(filter(None, workers.gather(error)), None))
        if not error:
            return None if was_busy else device
        was_busy = True
        if workers.is_rank_zero:
            send(error, True)
        time.sleep(BUSY_GPU_POLL_S)


def _worker_main(trial: TrialSpec, context: WorkerContext, send_to_trial: Send) -> None:
    """Sets up this worker's process and device, and runs a job. If Tune stops the trial, a `send` does not return."""
    allocation = trial.allocation
    configure_process(allocation.threads)

    def send(message: RunUpdate | Exception, waits: bool) -> None:
        send_to_trial(_to_report(message), waits)

    def evaluates(run: Run) -> bool:
        return not allocation.probes_apart or (workers.world_size == 1 and kind_of([run]) is Kind.GPU_PROBE)

    try:
        context.requirements.check()
        workers = WorkerGroup(torch.device("cpu"), precision=context.precision, compile=context.compile)
        if trial.uses_ray_train:
            workers = workers.in_process_group()
        device = _free_device(workers, allocation.gpus, trial.uses_ray_train, send)
        if device is None:
            return
        workers = replace(workers, sync_batch_norm=context.sync_batch_norm).on(device)
        if context.packs_gpus:
            limit_gpu_memory(device, allocation.gpus)
        can_get_more = context.packs_gpus and allocation.gpus < 1
        _run_job(trial.runs, context, workers, lambda one: send(one, one.run.at_rung), evaluates, can_get_more)
    except (OSError, StudyError) as error:
        send(_for_driver(error), True)
        if isinstance(error, UnusableNodeError | NeedsMoreGpuMemoryError):  # so that this process is ended
            raise


def _to_report(message: RunUpdate | Exception) -> dict[str, Any]:
    """Returns what a trial reports to Tune: a worker's message for the driver, and the run's metrics."""
    report: dict[str, Any] = {MESSAGE: message, PLACEMENT_GROUP: ray.util.get_current_placement_group()}
    if isinstance(message, RunUpdate):
        run = message.run
        report |= {"step": run.steps, "loss": run.loss.get(max(run.loss, default=0), math.nan)}
        report["validation_score"] = run.validation_score() if run.has_validation_score else math.nan
    return report


def _run_trial(config: dict[str, Any], context: list[Any]) -> None:
    """Runs the job of one Tune trial: in this process, or on Ray Train's workers, which alone fetch the context."""
    trial: TrialSpec = config[JOB]
    # A pruned trial may be reading ahead. Tune would give it two seconds to end, and then fail the next trial.
    os.environ.setdefault("TUNE_FUNCTION_THREAD_TIMEOUT_S", "300")

    def work(send: Send) -> None:
        _worker_main(trial, ray.get(context[0]), send)

    if trial.uses_ray_train:
        for report in messages_of_workers(work, trial.allocation):
            tune.report(report)
    else:
        work(lambda report, waits: tune.report(report))


def make_trainable(context: WorkerContext) -> Any:
    """Returns the function that Tune calls for each of a study's jobs, with the resources of its own config."""
    here = current_node_id()
    memory = next(node["Resources"].get("memory", 0) for node in ray.nodes() if node["NodeID"] == here)

    def resources(config: dict[str, Any]) -> tune.PlacementGroupFactory:
        """Ray Train's workers reserve their own. Their trial takes no CPU, and keeps off spot nodes if it can."""
        allocation = config[JOB].allocation
        bundle = allocation.per_worker
        selector = allocation.label_selector
        if config[JOB].uses_ray_train:
            bundle = {"memory": TRAIN_DRIVER_BYTES}
            selector = {"ray.io/node-id": here} if allocation.parallel * TRAIN_DRIVER_BYTES <= memory / 2 else None
        return tune.PlacementGroupFactory([bundle], bundle_label_selector=[selector] if selector else None)

    return tune.with_resources(tune.with_parameters(_run_trial, context=[ray.put(context)]), resources)
