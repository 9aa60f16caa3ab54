"""Runs jobs on Ray: in Tune's own reused actor, on the workers of a Ray Train run, or in a Ray task on CPUs."""

import logging
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from ray import tune
from ray.tune.trainable.function_trainable import wrap_function

from reports.runs import Run
from study.cluster.ray_train import Channel, ReusableTrainRun
from study.cluster.resources import Allocation
from study.common.errors import StudyError, describe_exception
from study.engine.given_classes import InteractiveMethods
from study.engine.node_checks import NodeRequirements
from study.engine.run_queue import Kind, kind_of
from study.record.code_version import user_modules_of
from study.stages.context import RunUpdate, StudyContext
from study.stages.job import Job
from study.training.device import (
    UnusableNodeError,
    configure_process,
    get_device,
    is_fatal_cuda_error,
    is_out_of_gpu_memory,
    limit_gpu_memory,
)
from study.training.worker_group import WorkerGroup

PROGRESS_INTERVAL_S = 2
#: The key of a trial's config that has its `TrialSpec`. The others are its run's parameters.
JOB = "job"
#: The keys of what a trial reports to Tune: an update or an error, and the placement group of its Ray Train workers.
MESSAGE = "message"
PLACEMENT_GROUP = "placement_group"
#: The resources of a Tune trial that only drives Ray Train. It takes no CPU from its workers, and stays off spot nodes.
ON_HEAD_NODE = {"node:__internal_head__": 0.001}


@dataclass
class WorkerContext(StudyContext):
    """What every worker of a study needs."""

    requirements: NodeRequirements
    interactive_methods: InteractiveMethods
    precision: str
    sync_batch_norm: bool = True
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
    report: Callable[[RunUpdate], bool | None],
    evaluates: Callable[[Run], bool],
    can_get_more_memory: bool = False,
) -> None:
    """Runs one job. An error in a method's or a probe's own code is reported as a failure, and others are raised."""
    latest = {run.key: run for run in runs}

    def remember_and_report(update: RunUpdate) -> bool | None:
        latest[update.run.key] = update.run
        return report(update)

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


def _worker_main(
    runs: list[Run], context: WorkerContext, allocation: Allocation, channel: Channel | None = None
) -> None:
    """Sets up this worker's process and device, and runs a job.

    A Ray Train worker has a `channel` to its Tune trial, and goes on to the further jobs that come through it.
    """
    configure_process(allocation.threads)

    def evaluates(run: Run) -> bool:
        return not allocation.probes_apart or (channel is None and kind_of([run]) is Kind.GPU_PROBE)

    try:
        context.requirements.check()
        device = get_device(allocation.gpus, in_ray_train=channel is not None)
        if channel is None:
            if context.packs_gpus:
                limit_gpu_memory(device, allocation.gpus)
            worker = WorkerGroup(device, precision=context.precision)
            _run_job(runs, context, worker, _report_to_tune, evaluates, context.packs_gpus and allocation.gpus < 1)
            return
        workers = WorkerGroup.from_process_group(device, context.precision, context.sync_batch_norm)
        while runs:
            _run_job(runs, context, workers, lambda update: channel.send(update, update.run.at_rung), evaluates)
            runs = workers.broadcast(channel.next_job() if workers.is_rank_zero else None)
    except (OSError, StudyError) as error:
        (channel.send if channel else _report_to_tune)(_for_driver(error))
        if isinstance(error, UnusableNodeError | NeedsMoreGpuMemoryError):  # so that Tune ends this process
            raise


def _report_to_tune(message: RunUpdate | Exception, placement_group: Any = None) -> bool:
    """Passes a message to the driver through `tune.report`, and returns False for "not pruned".

    If Tune stops the trial, that call raises SystemExit instead.
    """
    report = {MESSAGE: message, PLACEMENT_GROUP: placement_group}
    if isinstance(message, RunUpdate):
        run = message.run
        report |= {"step": run.steps, "loss": run.loss.get(max(run.loss, default=0), math.nan)}
        report["validation_score"] = run.validation_score() if run.has_validation_score else math.nan
    tune.report(report)
    return False


def _run_trial(config: dict[str, Any], context: WorkerContext) -> None:
    """Runs the job of one Tune trial: in this process, or on Ray Train workers."""
    trial: TrialSpec = config[JOB]
    # A pruned trial may be reading ahead. Tune would give it two seconds to end, and then fail the next trial.
    os.environ.setdefault("TUNE_FUNCTION_THREAD_TIMEOUT_S", "300")
    work = partial(_worker_main, context=context, allocation=trial.allocation)
    if trial.uses_ray_train:
        ReusableTrainRun.run_job(trial.runs, trial.allocation, work, _report_to_tune)
    else:
        work(trial.runs)


def make_trainable(context: WorkerContext) -> type:
    """Returns the Tune `Trainable` class that runs a study's jobs, each with the resources of its own config."""

    class Trial(wrap_function(tune.with_parameters(_run_trial, context=context))):  # type: ignore[misc]
        @classmethod
        def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
            """Returns the resources that Tune reserves for a trial. Under Ray Train, the workers reserve their own."""
            trial: TrialSpec = config[JOB]
            if trial.uses_ray_train:
                return tune.PlacementGroupFactory([ON_HEAD_NODE])
            selector = trial.allocation.label_selector
            return tune.PlacementGroupFactory(
                [trial.allocation.per_worker], bundle_label_selector=[selector] if selector else None
            )

        def cleanup(self) -> None:
            """Ends this actor's Ray Train run, if it has one, when Tune stops the actor."""
            ReusableTrainRun.shut_down()
            super().cleanup()

    return Trial
