"""Runs a function on several workers as one torch process group, through Ray Train."""

import os
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import psutil
import ray
import torch
from ray.train import RunConfig, ScalingConfig
from ray.train.torch import TorchConfig, TorchTrainer
from ray.util.queue import Empty, Queue

from study.cluster.resources import Allocation
from study.cluster.session import current_node_id, pinned_to_node

POLL_S = 1
SHUTDOWN_TIMEOUT_S = 8


def _set_gloo_interface() -> None:
    """Makes gloo use the network interface that Ray uses.

    By default gloo listens on the address of the host's name, which on Debian and Ubuntu is loopback.
    """
    ray_address = ray.util.get_node_ip_address()
    for interface, addresses in psutil.net_if_addrs().items():
        if any(address.address == ray_address for address in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)


class _Backend(TorchConfig().backend_cls):  # type: ignore[misc]
    """Ray Train's torch backend, with gloo on Ray's network interface."""

    def on_start(self, worker_group: Any, backend_config: TorchConfig) -> None:
        """Sets gloo's network interface on every worker, and then starts their process group."""
        worker_group.execute(_set_gloo_interface)
        super().on_start(worker_group, backend_config)


class _Config(TorchConfig):
    """Selects our backend."""

    @property
    def backend_cls(self) -> type:
        return _Backend


class _Trainer(TorchTrainer):
    """A `TorchTrainer` that also works on a Ray without a dashboard."""

    def _create_default_callbacks(self) -> list[Any]:
        """Returns Ray Train's callbacks. Without a dashboard it leaves out the one that would time out asking it."""
        callbacks: list[Any] = super()._create_default_callbacks()  # type: ignore[misc]
        if ray._private.worker.get_dashboard_url():
            return callbacks
        return [callback for callback in callbacks if type(callback).__name__ != "PlacementGroupCleanerCallback"]


def run_on_workers(function: Callable[[dict[str, Any]], None], config: dict[str, Any], allocation: Allocation) -> None:
    """Calls `function(config)` on each of a trial's workers under Ray Train, and returns when all have ended.

    Nothing is restored from Ray Train's own files, so they go to a temporary folder on this node.
    """
    os.environ.setdefault("RAY_TRAIN_ENABLE_PREEMPTION_WATCHER", "0")  # an actor that may keep a worker's node up
    backend = "nccl" if allocation.gpus and torch.distributed.is_nccl_available() else "gloo"
    scaling = ScalingConfig(  # type: ignore[call-arg]  # mypy sees the class of Ray Train 1
        num_workers=allocation.workers,
        use_gpu=bool(allocation.gpus),
        resources_per_worker=allocation.per_worker,
        label_selector=allocation.label_selector,
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _Trainer(
            function,
            train_loop_config=config,
            torch_config=_Config(backend=backend),
            scaling_config=scaling,
            run_config=RunConfig(name=f"train-{os.urandom(4).hex()}", storage_path=scratch),
        ).fit()


class _Message(NamedTuple):
    """A message from a Ray Train worker to its Tune trial. If `content` is None, the worker's job has ended."""

    content: Any
    awaits_reply: bool
    placement_group: Any


@dataclass
class Channel:
    """Two queues between Ray Train's workers and the Tune trial that they work for.

    Ray's `TuneReportCallback` has one such queue, but cannot reply. Stopping a trial would then end its workers.
    """

    to_trial: Queue
    to_workers: Queue

    def send(self, content: Any, await_reply: bool = False) -> Any:
        """Has the trial report this to Tune. With `await_reply`, it waits, and returns whether Tune stops the trial."""
        self.to_trial.put(_Message(content, await_reply, ray.util.get_current_placement_group()))
        return self.to_workers.get() if await_reply else False

    def next_job(self) -> Any:
        """Tells the trial that the present job has ended, and waits for the next. It returns None for no more."""
        return self.send(None, await_reply=True)


class ReusableTrainRun:
    """A Ray Train run that serves one Tune trial after another, since starting one takes about 15 s.

    It lives in the actor that Tune reuses, and each such process has at most one.
    """

    current: ClassVar["ReusableTrainRun | None"] = None

    def __init__(self, job: Any, allocation: Allocation, work: Callable[..., None]) -> None:
        self.allocation = allocation
        self.placement_group = None
        self.idle = False
        self.ended: Future[None] = Future()
        # The queues stay on this node, where they keep no worker's node from being released.
        channel = Channel(*(Queue(actor_options=pinned_to_node(current_node_id())) for _ in range(2)))
        self.channel = channel
        config = {"work": ray.put(work)}

        def train() -> None:
            try:
                run_on_workers(lambda config: ray.get(config["work"])(job, channel=channel), config, allocation)
                self.ended.set_result(None)
            except Exception as error:  # Ray Train wraps whatever went wrong on a worker
                self.ended.set_exception(error)

        threading.Thread(target=train, daemon=True).start()

    @classmethod
    def run_job(cls, job: Any, allocation: Allocation, work: Callable[..., None], report: Callable[..., Any]) -> None:
        """Runs a job on this process's Ray Train workers. It starts new ones unless idle ones of that size exist.

        Args:
            job: What the workers are to do.
            allocation: The number and size of the workers.
            work: Each new worker calls `work(job, channel=…)`, and gets its later jobs from that channel.
            report: Is called with each message of the workers and their placement group. It raises SystemExit to stop
                the job.
        """
        run = cls.current
        if run and run.idle and not run.ended.done() and run.allocation.same_workers(allocation):
            run.idle = False
            run.channel.to_workers.put(job)
        else:
            cls.shut_down()
            run = cls.current = cls(job, allocation, work)
        run._forward_messages(report)

    def _receive(self) -> _Message:
        """Waits for the workers' next message. If they end without one, it raises their error."""
        while True:
            had_ended = self.ended.done()
            with suppress(Empty):
                message = self.channel.to_trial.get(timeout=POLL_S)
                self.placement_group = message.placement_group
                return message
            if had_ended:
                raise self.ended.exception() or RuntimeError("the workers ended without a result")

    def _forward_messages(self, report: Callable[..., Any]) -> None:
        """Passes the workers' messages to `report` until their job ends, and tells them whether Tune stops it."""
        while (message := self._receive()).content is not None:
            try:
                report(message.content, message.placement_group)
            except SystemExit:  # how Tune stops a trial
                if message.awaits_reply:
                    self.channel.to_workers.put(True)
                    self.idle = self._receive().content is None
                raise
            if message.awaits_reply:
                self.channel.to_workers.put(False)
        self.idle = True

    @classmethod
    def shut_down(cls) -> None:
        """Ends this process's Ray Train run, if it has one, and frees its workers' resources."""
        run = cls.current
        cls.current = None
        if run and run.idle:
            run.channel.to_workers.put(None)
            with suppress(Exception):
                run.ended.result(SHUTDOWN_TIMEOUT_S)
        if run and run.placement_group:
            ray.util.remove_placement_group(run.placement_group)
