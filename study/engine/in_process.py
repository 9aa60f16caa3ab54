"""Runs a study's jobs one after another in this process, without Ray."""

from collections.abc import Callable
from dataclasses import replace

from study.cluster.resources import Allocation
from study.engine.run_queue import Kind, RunQueue
from study.stages.context import RunUpdate, StudyContext
from study.stages.job import Job
from study.training.device import get_device
from study.training.process import using_threads
from study.training.worker_group import WorkerGroup

#: Stored features go first, so that few wait.
_ORDER = (Kind.PROBE, Kind.GPU_PROBE, Kind.TRAINING, Kind.NETWORK, Kind.FEATURES)


def run_in_process(
    queue: RunQueue, context: StudyContext, allocation: Allocation, update_progress: Callable[..., None]
) -> None:
    """Runs every job, with the device and the threads that a trial would have. Any error is left to the caller."""
    config = queue.plan.config
    worker = WorkerGroup(get_device(allocation.gpus), precision=config.precision, compile=config.compile)
    if not allocation.gpus:
        context = replace(context, nights_at_a_time=allocation.parallel)

    def report(update: RunUpdate) -> bool:
        pruned = queue.record(update.run)
        update_progress(*queue.progress(1))
        return pruned

    with using_threads(allocation.threads):
        while job := queue.next_job(_ORDER):
            Job(job, context, worker, report).execute()
            queue.release(job, "its features were gone")
