"""Runs the jobs that need no GPU as Ray tasks, on the CPUs that the trials leave."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import ray

from reports.runs import Run
from study.cluster.resources import Allocation
from study.common.errors import describe_exception
from study.engine.worker import WorkerContext, run_on_cpus
from study.probes.registry import probe_class
from study.stages.context import RunUpdate


class _Task(NamedTuple):
    """A task under way."""

    job: list[Run]
    cpus: float
    #: When it was last known to advance, by the dispatcher's clock, and what its progress file held then.
    advanced_at: float
    progress: bytes = b""


class EndedTask(NamedTuple):
    """A task's job, what it reported, and why it ended early, if it did."""

    job: list[Run]
    messages: list[RunUpdate | Exception]
    error: str | None = None


class CpuTasks:
    """The tasks that a study has under way."""

    def __init__(self, context: WorkerContext) -> None:
        self._study = context.study
        self._context = ray.put(context)
        self._remote = ray.remote(max_retries=0)(run_on_cpus)  # the queue restarts a job, and counts how often
        self.running: dict[Any, _Task] = {}

    def has_room(self, allocation: Allocation) -> bool:
        """Returns whether another may start. Without spare CPUs they share the trials', one for each trial."""
        if not allocation.spare_cpus:
            return len(self.running) < allocation.parallel
        return sum(task.cpus for task in self.running.values()) < allocation.spare_cpus

    def start(self, job: list[Run], allocation: Allocation, now_s: float) -> None:
        """Starts a job. It asks for no more CPUs than a node is sure to have beside its trials."""
        run = job[0]
        room = allocation.reserved_cpus if allocation.gpus else min(1, math.floor(allocation.spare_cpus))
        cpus = min(probe_class(run.params["probe"]).cpus, room)
        task = self._remote.options(num_cpus=cpus, name=f"{run.label}, seed {run.seed}")
        self.running[task.remote(job, self._context, math.ceil(cpus) or 1)] = _Task(job, cpus, now_s)

    def pop_ended(self, timeout_s: float = 0) -> Iterator[EndedTask]:
        """Yields the tasks that have ended, after waiting so long for the first."""
        while self.running and (ready := ray.wait(list(self.running), timeout=timeout_s)[0]):
            timeout_s = 0
            job = self.running.pop(ready[0]).job
            try:
                yield EndedTask(job, ray.get(ready[0]))
            except ray.exceptions.RayError as error:
                yield EndedTask(job, [], describe_exception(error))

    def has_advanced(self, result: Any, now_s: float) -> bool:
        """Returns whether a task has noted any progress since this was last asked."""
        task = self.running[result]
        file = self._study.progress_file(task.job[0])
        progress = file.read() if file.exists() else b""
        self.running[result] = task._replace(advanced_at=now_s, progress=progress)
        return progress != task.progress

    def cancel(self, result: Any) -> list[Run]:
        """Kills a task that hangs, and returns its job."""
        ray.cancel(result, force=True)
        return self.running.pop(result).job
