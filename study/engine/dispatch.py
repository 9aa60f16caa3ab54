"""Decides which job starts next, and where. It keeps a growing cluster full, and takes back jobs that are lost."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from reports.formatting import format_duration
from reports.runs import Run
from study.cluster.resources import SHORT_STEPS, Allocation, NoRoomError
from study.cluster.waiting import WaitTimer
from study.common.terminal import print_line
from study.engine.cpu_tasks import CpuTasks
from study.engine.packing import GpuShares
from study.engine.run_queue import Kind, RunQueue, kind_of
from study.engine.worker import NeedsMoreGpuMemoryError, TrialSpec
from study.stages.context import RunUpdate
from study.training.device import BusyGpuError, UnusableNodeError

REALLOCATE_INTERVAL_S = 3
#: A trial that trains may be silent for so long, and for `STALL_FACTOR` times its longest silence so far.
STALL_S = 600
STALL_FACTOR = 10
#: One that reads or probes may be inside a library that reports nothing. It may be silent this many times as long.
PROBING_FACTOR = 12
#: If this many nodes cannot use their GPUs before any has worked, the fault is in what all nodes are made from.
MAX_UNUSABLE_NODES = 3
#: No further network is started while the features that wait for probes take more than this.
FEATURES_GIB = 100


@dataclass
class ActiveTrial:
    """A trial that Tune has been given. Times are by the dispatcher's clock."""

    spec: TrialSpec
    last_message_at: float | None = None
    in_training_loop: bool = False
    longest_silence_s: float = 0
    #: Why it is being ended, if that is because it hangs, needs more memory, or its node is unusable.
    error: str | None = None
    #: Whether its end is no fault of its job, which then starts again without that being counted.
    is_blameless: bool = False
    #: Whether it has given its job back, and only holds a GPU that another program has filled.
    busy_gpu: bool = False


def _size(allocation: Allocation) -> tuple[float, int]:
    """Returns the GPUs and the number of trials that an allocation uses at once, to compare it with another."""
    return allocation.gpus * allocation.parallel, allocation.parallel


class Dispatcher:
    """Stands between the queue of runs and Ray, which runs jobs as Tune's trials, or as tasks on CPUs.

    Args:
        queue: The study's runs.
        allocation: What each trial gets at first, and how many run at once.
        reallocate: Returns the allocation for the cluster as it is now, without the nodes whose ids it is given.
        tasks: The jobs that run as tasks.
        gpu_shares: If trials share GPUs, how much of one each job needs.
    """

    def __init__(
        self,
        queue: RunQueue,
        allocation: Allocation,
        reallocate: Callable[[tuple[str, ...]], Allocation],
        tasks: CpuTasks,
        gpu_shares: GpuShares | None = None,
    ) -> None:
        self.tasks = tasks
        self.gpu_shares = gpu_shares
        self.queue = queue
        self.allocation = allocation
        self.reallocate = reallocate
        #: By Tune's trial id.
        self.active: dict[str, ActiveTrial] = {}
        #: The error or signal that is ending the study.
        self.fatal_error: BaseException | None = None
        self.has_progressed = queue.has_progressed
        self.wait_timer = WaitTimer(queue.plan.config.wait)
        self.stall_s = float(os.environ.get("STUDY_STALL_SECONDS", STALL_S))
        self.max_feature_bytes = float(os.environ.get("STUDY_FEATURES_GIB", FEATURES_GIB)) * 2**30
        #: The seconds in which the driver was listening. While it is held up itself, a trial's silence means nothing.
        self.clock_s = 0.0
        self.polled_at = time.monotonic()
        self._reallocated_at = 0.0

    @property
    def running_count(self) -> int:
        """The number of trials that have workers: those that have been heard from."""
        return sum(trial.last_message_at is not None for trial in self.active.values())

    def _worker_count(self, kind: Kind) -> int:
        """Returns how many workers a job of this kind takes."""
        return self.allocation.workers if kind is Kind.TRAINING else 1

    def _room_taken(self, trial: TrialSpec) -> float:
        """Returns how many workers' room a trial takes. One with a larger share of a GPU than the rest takes more."""
        if self.gpu_shares:
            return trial.allocation.gpus / self.allocation.gpus
        return trial.allocation.workers

    def _spec_for(self, runs: list[Run]) -> TrialSpec:
        """Returns a job with its resources. Where the methods train under Ray Train, so does a control that is long."""
        kind = kind_of(runs)
        allocation = replace(self.allocation, workers=self._worker_count(kind))
        if self.gpu_shares:
            allocation = replace(allocation, gpus=max(allocation.gpus, self.gpu_shares.of(runs[0])))
        trains = kind is Kind.TRAINING or (kind is Kind.NETWORK and runs[0].budget > SHORT_STEPS)
        return TrialSpec(runs, allocation, trains and allocation.ray_train)

    @property
    def _trial_kinds(self) -> list[Kind]:
        """The kinds of job that run as Tune's trials, in the order in which they get a free worker."""
        if self.allocation.probes_apart:
            return [Kind.TRAINING, Kind.GPU_PROBE, Kind.NETWORK]
        return [Kind.PROBE, Kind.GPU_PROBE, Kind.TRAINING, Kind.NETWORK, Kind.FEATURES]

    @property
    def expects_trials(self) -> bool:
        """Whether jobs for trials are under way or to come. If not, Tune gives back its GPUs, and tasks go on alone."""
        under_way = any(not trial.busy_gpu for trial in self.active.values())
        return bool(under_way or self.queue.has_training_to_start or self.queue.has_waiting(self._trial_kinds))

    @property
    def _probes_are_behind(self) -> bool:
        """Whether so many features wait that no more are to be made."""
        too_many = len(self.queue.stored_features(being_probed=False)) > self.allocation.parallel
        return too_many or sum(self.queue.stored_features(being_probed=True).values()) > self.max_feature_bytes

    def next_trial(self, trial_id: str) -> TrialSpec | None:
        """Assigns the next job that fits on the cluster to this Tune trial. None is no job."""
        busy = sum(self._room_taken(trial.spec) for trial in self.active.values())
        free = self.allocation.parallel * self.allocation.workers - busy
        paused = (Kind.TRAINING, Kind.NETWORK) if self._probes_are_behind else ()
        kinds = [kind for kind in self._trial_kinds if kind not in paused]
        runs = self.queue.next_job(kind for kind in kinds if self._worker_count(kind) <= free)
        if not runs:
            return None
        spec = self._spec_for(runs)
        self.active[trial_id] = ActiveTrial(spec)
        return spec

    def poll_tasks(self, timeout_s: float = 0) -> None:
        """Records the tasks that have ended, kills those that hang, and starts others on the CPUs that are free."""
        for job, messages, error in self.tasks.pop_ended(timeout_s):
            for message in messages:
                if isinstance(message, Exception):
                    raise message
                self.queue.record(message.run)
            self.queue.release(job, error or "its features were gone")
        for result, task in list(self.tasks.running.items()):
            limit_s = PROBING_FACTOR * self.stall_s * 2 ** self.queue.restart_count(task.job)
            if self.clock_s > task.advanced_at + limit_s and not self.tasks.has_advanced(result, self.clock_s):
                self.queue.release(self.tasks.cancel(result), self._announce_stall(task.job[0], limit_s))
        while self.allocation.probes_apart and self.tasks.has_room(self.allocation):
            runs = self.queue.next_job([Kind.PROBE, Kind.FEATURES])
            if not runs:
                return
            self.tasks.start(runs, self.allocation, self.clock_s)

    def _announce_stall(self, run: Run, limit_s: float) -> str:
        """Prints that a job has been silent for too long and starts again, and returns that as its error."""
        error = f"it did not advance for {format_duration(limit_s)}"
        print_line(f"{run.label}, seed {run.seed}: {error}, and starts again from where it was stored.", "yellow")
        return error

    def on_message(self, trial_id: str, message: RunUpdate | Exception) -> bool:
        """Handles an update or an error from a trial. Returns whether the trial is to stop, as it has been pruned."""
        trial = self.active[trial_id]
        if isinstance(message, BusyGpuError):
            if not trial.busy_gpu:
                trial.busy_gpu = True
                self.queue.release(trial.spec.runs, count_restart=False)
                print_line(f"Going on without one GPU until it is free: {message}", "yellow")
            return not self.expects_trials
        if isinstance(message, UnusableNodeError):
            trial.error = str(message)
            trial.is_blameless = True
            self._avoid_node(message)
            return False
        if isinstance(message, NeedsMoreGpuMemoryError) and self.gpu_shares:
            trial.error = str(message)
            trial.is_blameless = True
            run = trial.spec.runs[0]
            self.gpu_shares.double(run, trial.spec.allocation.gpus)
            print_line(
                f"{run.label}, seed {run.seed}: ran out of memory on {trial.spec.allocation.gpus:g} GPU, and starts "
                f"again from its checkpoint on {self.gpu_shares.of(run):g}.",
                "yellow",
            )
            return False
        if isinstance(message, Exception):
            self.fatal_error = self.fatal_error or message
            return False
        if trial.in_training_loop and trial.last_message_at is not None:
            trial.longest_silence_s = max(trial.longest_silence_s, self.clock_s - trial.last_message_at)
        trial.last_message_at = self.clock_s
        trial.in_training_loop = message.in_training_loop
        self.has_progressed = True
        return self.queue.record(message.run)

    def _avoid_node(self, error: UnusableNodeError) -> None:
        """Keeps later trials off a node whose GPU cannot be used. If no usable node is likely, it raises the error."""
        if error.node_id in self.allocation.avoided_nodes:
            return
        avoided = (*self.allocation.avoided_nodes, error.node_id)
        try:
            self.allocation = self.reallocate(avoided)
        except NoRoomError:
            raise error from None
        if len(avoided) >= MAX_UNUSABLE_NODES and not self.has_progressed:
            raise error
        print_line(f"Going on without one node: {error} {self.allocation}", "yellow")

    def on_trial_end(self, trial_id: str, error: str | None) -> None:
        """Gives an ended trial's job back to the queue, which restarts any of its runs that have no result."""
        trial = self.active.pop(trial_id, None)
        if trial and not trial.busy_gpu and not self.fatal_error:
            cause = trial.error or error or "it ended without a result"
            self.queue.release(trial.spec.runs, cause, count_restart=not trial.is_blameless)

    def find_stalled_trials(self) -> list[str]:
        """Returns the ids of the trials that have just been silent for too long. Each restart doubles a job's time."""
        stalled = []
        for trial_id, trial in self.active.items():
            if trial.last_message_at is None or trial.error:
                continue
            job = trial.spec.runs
            limit_s = max(self.stall_s, STALL_FACTOR * trial.longest_silence_s) * 2 ** self.queue.restart_count(job)
            if not trial.in_training_loop:
                limit_s *= PROBING_FACTOR
            if self.clock_s > trial.last_message_at + limit_s:
                trial.error = self._announce_stall(job[0], limit_s)
                stalled.append(trial_id)
        return stalled

    def poll_cluster(self) -> None:
        """Runs more trials at once if the cluster has grown. Raises StudyError after too long a wait for any worker."""
        self.clock_s += min(time.monotonic() - self.polled_at, REALLOCATE_INTERVAL_S)
        self.polled_at = time.monotonic()
        if self.clock_s > self._reallocated_at + REALLOCATE_INTERVAL_S:
            self._reallocated_at = self.clock_s
            with suppress(NoRoomError):
                now = self.reallocate(self.allocation.avoided_nodes)
                if _size(now) > _size(self.allocation):
                    self.allocation = now
                    print_line(f"The cluster has grown. {now}")
                elif now.same_workers(self.allocation):
                    self.allocation = replace(self.allocation, spare_cpus=now.spare_cpus)
        if self.running_count or not self.active:
            self.wait_timer.reset()
        else:
            busy = ", on a GPU that is free" if any(trial.busy_gpu for trial in self.active.values()) else ""
            self.wait_timer.check(f"room for a trial of {self.allocation.per_trial_text}{busy}", self.has_progressed)

    def progress(self) -> tuple[float, float, str]:
        """Returns the work done, the total, and a caption."""
        return self.queue.progress(self.running_count + len(self.tasks.running))
