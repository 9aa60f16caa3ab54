"""Runs jobs on Ray: each in Tune's own reused actor, or one after another on the workers of a Ray Train run."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ray import tune
from ray.tune.trainable.function_trainable import wrap_function

from reports.metadata import CodeFingerprint
from reports.runs import Run, RunResult, RunSpec
from study.cluster.ray_train import Channel, ReusableTrainRun
from study.cluster.resources import Allocation
from study.common.errors import StudyError
from study.engine.job import Job, RunUpdate
from study.engine.node_checks import NodeRequirements
from study.plans.data import StudyData
from study.record.folder import StudyFolder
from study.scoring.code_changes import check_worker_code
from study.training.device import (
    UnusableNodeError,
    configure_process,
    get_device,
    is_fatal_cuda_error,
    is_out_of_gpu_memory,
    limit_gpu_memory,
)
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup

#: The keys of what a trial reports to Tune: an update or an error, and the placement group of its Ray Train workers.
MESSAGE = "message"
PLACEMENT_GROUP = "placement_group"
#: The resources of a Tune trial that only drives Ray Train. It takes no CPU from its workers, and stays off spot nodes.
ON_HEAD_NODE = {"node:__internal_head__": 0.001}


@dataclass
class StudyContext:
    """What every job of a study needs."""

    data: StudyData
    study: StudyFolder
    reader: ShardReader
    requirements: NodeRequirements
    precision: str
    reuse: bool
    #: The code that the study was begun with.
    code: list[CodeFingerprint]
    sync_batch_norm: bool = True
    #: Whether the study chooses each job's share of a GPU, and so can give it more.
    packs_gpus: bool = False


class NeedsMoreGpuMemoryError(StudyError):
    """Raised when a job runs out of memory on a share of a GPU, and may start again on a larger one."""


@dataclass
class TrialSpec:
    """The configuration of one Tune trial: the runs of one job, and the resources that it gets."""

    runs: list[RunSpec]
    allocation: Allocation
    uses_ray_train: bool

    def __repr__(self) -> str:
        return self.runs[0].key


def summarise_error(error: BaseException) -> str:
    """Returns an error in one line. For one that Ray has wrapped, that is the last line, which names the cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
    is_from_ray = type(error).__module__.startswith("ray")
    return (lines[-1] if is_from_ray else f"{type(error).__name__}: {lines[0]}")[:300]


def _run_job(
    specs: list[RunSpec],
    context: StudyContext,
    workers: WorkerGroup,
    report: Callable[[RunUpdate], bool],
    can_get_more_memory: bool = False,
) -> None:
    """Runs one job. An error in a method's own code is reported as the failure of its runs, and others are raised."""
    latest: dict[str, Run] = {}

    def remember_and_report(update: RunUpdate) -> bool:
        latest[update.run.key] = update.run
        return report(update)

    try:
        check_worker_code(context.code, specs[0], context.data.signal)
        Job(specs, context.data, context.study, context.reader, workers, remember_and_report, context.reuse).execute()
    except (OSError, StudyError):
        raise
    except Exception as error:
        if can_get_more_memory and is_out_of_gpu_memory(error):
            raise NeedsMoreGpuMemoryError(summarise_error(error)) from error
        logging.getLogger(__name__).exception("run %s failed", specs[0].key)
        # Lost data, or a lost worker of the group: the job is started again, from its checkpoint.
        if workers.world_size > 1 or type(error).__module__.startswith("ray"):
            raise
        for spec in specs:
            run = latest.get(spec.key) or Run.of(spec, RunResult(device=workers.device.type))
            if not run.ended:
                report(RunUpdate(run.replace(status="failed", retry=True, message=summarise_error(error))))
        if is_fatal_cuda_error(error):  # Tune does not reuse the actor of a trial that raised
            raise


def _worker_main(
    specs: list[RunSpec], context: StudyContext, allocation: Allocation, channel: Channel | None = None
) -> None:
    """Sets up this worker's process and device, and runs a job.

    A Ray Train worker has a `channel` to its Tune trial, and goes on to the further jobs that come through it. An error
    that would fail every other run too, such as a full disk, is sent to the driver.
    """
    configure_process(allocation.cpus)
    try:
        context.requirements.check()
        device = get_device(allocation.gpus, in_ray_train=channel is not None)
        if channel is None:
            if context.packs_gpus:
                limit_gpu_memory(device, allocation.gpus)
            worker = WorkerGroup(device, precision=context.precision)
            _run_job(specs, context, worker, _report_to_tune, context.packs_gpus and allocation.gpus < 1)
            return
        workers = WorkerGroup.from_process_group(device, context.precision, context.sync_batch_norm)
        while specs:
            _run_job(specs, context, workers, lambda update: channel.send(update, await_reply=update.run.at_rung))
            specs = workers.broadcast(channel.next_job() if workers.is_rank_zero else None)
    except (OSError, StudyError) as error:
        picklable = error if isinstance(error, StudyError) else OSError(str(error))
        if channel:
            channel.send(picklable)
        else:
            _report_to_tune(picklable)
        if isinstance(error, UnusableNodeError | NeedsMoreGpuMemoryError):  # so that Tune ends this process
            raise


def _report_to_tune(message: RunUpdate | Exception, placement_group: Any = None) -> bool:
    """Passes a message to the driver through `tune.report`, and returns False for "not pruned".

    If Tune stops the trial, that call raises SystemExit instead.
    """
    report = {MESSAGE: message, PLACEMENT_GROUP: placement_group}
    if isinstance(message, RunUpdate):
        report |= {"step": message.run.steps, "validation_score": message.run.validation_score()}
    tune.report(report)
    return False


def _run_trial(config: dict[str, Any], context: StudyContext) -> None:
    """Runs the job of one Tune trial: in this process, or on Ray Train workers."""
    trial: TrialSpec = config["trial"]
    # A pruned trial may be reading ahead. Tune would give it two seconds to end, and then fail the next trial.
    os.environ.setdefault("TUNE_FUNCTION_THREAD_TIMEOUT_S", "300")
    work = partial(_worker_main, context=context, allocation=trial.allocation)
    if trial.uses_ray_train:
        ReusableTrainRun.run_job(trial.runs, trial.allocation, work, _report_to_tune)
    else:
        work(trial.runs)


def make_trainable(context: StudyContext) -> type:
    """Returns the Tune `Trainable` class that runs a study's jobs, each with the resources of its own config."""

    class Trial(wrap_function(tune.with_parameters(_run_trial, context=context))):  # type: ignore[misc]
        @classmethod
        def default_resource_request(cls, config: dict[str, Any]) -> tune.PlacementGroupFactory:
            """Returns the resources that Tune reserves for a trial. Under Ray Train, the workers reserve their own."""
            trial: TrialSpec = config["trial"]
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
