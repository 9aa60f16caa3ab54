"""Which job goes where next. It keeps the cluster full as that grows, and takes back what loses its workers."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import ray

from reports.runs import Run
from study.cluster.resources import NoRoom, Resources
from study.cluster.waiting import Wait
from study.common.terminal import say
from study.engine.ledger import Ledger
from study.engine.mailbox import Idle
from study.engine.worker import Order

RESIZE_S = 3


class Dispatcher:
    """`resize` says what the cluster has room for now."""

    def __init__(self, ledger: Ledger, mailbox: Any, resources: Resources, resize: Callable[[], Resources]) -> None:
        self.ledger, self.mailbox, self.resources, self.resize = ledger, mailbox, resources, resize
        #: By Tune's trial. A team that waits for its next job has no runs.
        self.orders: dict[str, Order] = {}
        self.idle: list[str] = []
        #: The networks whose workers have been heard from.
        self.running: set[str] = set()
        self.stop: BaseException | None = None
        self.wait, self.sized_at = Wait(ledger.plan.config.wait), time.monotonic()

    def _size(self, in_team: bool) -> int:
        return self.resources.workers if in_team else 1

    def next_order(self, trial_id: str) -> Order | None:
        taken = sum(self._size(order.in_team) for order in self.orders.values())
        for training in (True, False):
            in_team = training and self.resources.ray_train
            fits = taken + self._size(in_team) <= self.resources.parallel * self.resources.workers
            if fits and (job := self.ledger.next_job(training)):
                self.orders[trial_id] = Order(job, self.resources, trial_id, in_team)
                return self.orders[trial_id]
        return None

    def _release(self, order: Order, fault: str | None = None) -> None:
        if order.runs:
            self.running.discard(order.runs[0].training)
            self.ledger.release(order.runs, fault)
        self.orders[order.trial_id] = replace(order, runs=[])

    def _employ_idle(self) -> None:
        """A team is kept for its next job, unless its workers are wanted for others or no job can come."""
        for trial_id in list(self.idle):
            job = None if self.stop else self.ledger.next_job(True)
            busy = any(order.runs for order in self.orders.values())
            if job or self.stop or not busy or self.ledger.has_waiting(False):
                self.idle.remove(trial_id)
                self.orders[trial_id] = replace(self.orders[trial_id], runs=job or [])
                self.mailbox.order.remote(trial_id, job or [])

    def read_mail(self) -> None:
        try:
            for message in ray.get(self.mailbox.drain.remote()):
                if isinstance(message, Run):
                    if any(order.runs and order.runs[0].training == message.training for order in self.orders.values()):
                        self.running.add(message.training)
                    self.ledger.record(message)
                elif not isinstance(message, Idle):
                    self.stop = self.stop or message
                elif message.trial_id in self.orders:
                    self._release(self.orders[message.trial_id])
                    self.idle.append(message.trial_id)
            self._employ_idle()
        except Exception as error:  # raised again once Tune has stopped its trials
            self.stop = self.stop or error

    def trial_ended(self, trial_id: str, fault: str | None) -> None:
        self.read_mail()
        self.idle = [other for other in self.idle if other != trial_id]
        try:
            if trial_id in self.orders:
                self._release(self.orders[trial_id], None if self.stop else fault or "it ended without a result")
                del self.orders[trial_id]
        except Exception as error:  # as above
            self.stop = self.stop or error

    def look_around(self) -> None:
        """Takes up nodes that have come since, and ends a wait for some that do not."""
        try:
            if time.monotonic() > self.sized_at + RESIZE_S:
                self.sized_at = time.monotonic()
                with suppress(NoRoom):
                    self._grow(self.resize())
            if self.running or not self.orders:
                self.wait.reset()
            else:
                self.wait.goes_on(f"room for a trial of {self.resources.each}")
        except Exception as error:  # as above
            self.stop = self.stop or error

    def _grow(self, found: Resources) -> None:
        if (found.gpus, found.parallel) > (self.resources.gpus, self.resources.parallel):
            self.resources = found
            say(f"The cluster has grown. {found}")
            self.ledger.widen(found.parallel)
