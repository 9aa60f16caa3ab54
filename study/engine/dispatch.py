"""Which job goes where next. It keeps the cluster full as that grows, and takes back jobs that lose their workers."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from reports.runs import Run
from reports.units import duration
from study.cluster.resources import NoRoom, Resources
from study.cluster.waiting import Wait
from study.common.terminal import say
from study.engine.ledger import Ledger
from study.engine.worker import Order
from study.training.device import UnusableNode

RESIZE_S = 3
#: A trial that trains may be silent for so long, and for this many times its longest silence so far. One that reads
#: or probes cannot say how far it has come, so it may be silent for several times as long.
STALL_S, STALL_FACTOR, PROBING_FACTOR = 600, 10, 12
#: If this many nodes cannot use their GPUs before any has worked, the fault is in what all nodes are made from.
MAX_UNUSABLE_NODES = 3


@dataclass
class Active:
    """A job that Tune has been given. Times are by the dispatcher's clock."""

    order: Order
    heard_at: float | None = None
    training: bool = False
    longest_silence_s: float = 0
    #: Why it was ended, if that was not its own doing.
    fault: str | None = None


class Dispatcher:
    """`resize` says what the cluster has room for now, without the nodes that it is given."""

    def __init__(self, ledger: Ledger, resources: Resources, resize: Callable[[tuple[str, ...]], Resources]) -> None:
        self.ledger, self.resources, self.resize = ledger, resources, resize
        #: By Tune's trial.
        self.active: dict[str, Active] = {}
        self.stop: BaseException | None = None
        self.has_advanced = any(run.steps or run.ended for run in ledger.runs.values())
        self.wait = Wait(ledger.plan.config.wait)
        self.stall_s = float(os.environ.get("STUDY_STALL_SECONDS", STALL_S))
        #: Seconds in which the driver was listening. While it is held up itself, silence means nothing.
        self.clock, self.sized_at, self.polled_at = 0.0, 0.0, time.monotonic()

    @property
    def running(self) -> int:
        return sum(job.heard_at is not None for job in self.active.values())

    def _size(self, in_team: bool) -> int:
        return self.resources.workers if in_team else 1

    def next_order(self, trial_id: str) -> Order | None:
        taken = sum(self._size(job.order.in_team) for job in self.active.values())
        for training in (True, False):
            in_team = training and self.resources.ray_train
            fits = taken + self._size(in_team) <= self.resources.parallel * self.resources.workers
            runs = self.ledger.next_job(training) if fits else None
            if runs:
                self.active[trial_id] = Active(Order(runs, self.resources, in_team))
                return self.active[trial_id].order
        return None

    def receive(self, trial_id: str, message: Run | Exception) -> bool:
        """Takes what a trial reports. Returns whether the trial is to stop, as it has been pruned."""
        job = self.active[trial_id]
        if isinstance(message, UnusableNode):
            job.fault = str(message)
            self._avoid(message)
        elif isinstance(message, Exception):
            self.stop = self.stop or message
        else:
            if job.training and job.heard_at is not None:
                job.longest_silence_s = max(job.longest_silence_s, self.clock - job.heard_at)
            job.heard_at, job.training, self.has_advanced = self.clock, message.in_training_loop, True
            return self.ledger.record(message)
        return False

    def _avoid(self, node: UnusableNode) -> None:
        if node.node_id in self.resources.avoided_nodes:
            return
        avoided = (*self.resources.avoided_nodes, node.node_id)
        try:
            self.resources = self.resize(avoided)
        except NoRoom:
            raise node from None
        if len(avoided) >= MAX_UNUSABLE_NODES and not self.has_advanced:
            raise node
        say(f"Going on without one node: {node} {self.resources}", "yellow")

    def trial_ended(self, trial_id: str, error: str | None) -> None:
        job = self.active.pop(trial_id, None)
        if job and not self.stop:
            fault = job.fault or error or "it ended without a result"
            self.ledger.release(job.order.runs, fault, counts=not job.fault or job.heard_at is not None)

    def stalled(self) -> list[str]:
        """Returns the trials that have just been silent for too long. Each restart of a job doubles its time."""
        found = []
        for trial_id, job in self.active.items():
            run = job.order.runs[0]
            limit_s = max(self.stall_s, STALL_FACTOR * job.longest_silence_s) * 2 ** self.ledger.restarts(run)
            limit_s *= 1 if job.training else PROBING_FACTOR
            if job.heard_at is not None and not job.fault and self.clock > job.heard_at + limit_s:
                job.fault = f"it did not advance for {duration(limit_s)}"
                say(f"{run.label}, seed {run.seed}: {job.fault}, and starts again from its checkpoint.", "yellow")
                found.append(trial_id)
        return found

    def poll_cluster(self) -> None:
        """Takes up nodes that have come since, and ends a wait for some that do not."""
        self.clock += min(time.monotonic() - self.polled_at, RESIZE_S)
        self.polled_at = time.monotonic()
        if self.clock > self.sized_at + RESIZE_S:
            self.sized_at = self.clock
            with suppress(NoRoom):
                found = self.resize(self.resources.avoided_nodes)
                if (found.gpus, found.parallel) > (self.resources.gpus, self.resources.parallel):
                    self.resources = found
                    say(f"The cluster has grown. {found}")
        if self.running or not self.active:
            self.wait.reset()
        else:
            self.wait.goes_on(f"room for a trial of {self.resources.each}", has_advanced=self.has_advanced)
