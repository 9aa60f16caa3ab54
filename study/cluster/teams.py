"""Several workers as one process group, through Ray Train."""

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

from study.cluster.resources import Resources
from study.cluster.session import on_node, this_node

POLL_S, DISMISSAL_S = 1, 8


def _use_rays_network() -> None:
    """Gloo listens where the host's name leads, which on Debian and Ubuntu is loopback."""
    own = ray.util.get_node_ip_address()
    for name, addresses in psutil.net_if_addrs().items():
        if any(address.address == own for address in addresses):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", name)


class _Backend(TorchConfig().backend_cls):  # type: ignore[misc]
    def on_start(self, worker_group: Any, backend_config: TorchConfig) -> None:
        worker_group.execute(_use_rays_network)
        super().on_start(worker_group, backend_config)


class _Config(TorchConfig):
    @property
    def backend_cls(self) -> type:
        return _Backend


class _Trainer(TorchTrainer):
    def _create_default_callbacks(self) -> list[Any]:
        """The cleaner of placement groups asks the dashboard, and where there is none dies of a timeout."""
        callbacks: list[Any] = super()._create_default_callbacks()  # type: ignore[misc]
        if ray._private.worker.get_dashboard_url():
            return callbacks
        return [one for one in callbacks if type(one).__name__ != "PlacementGroupCleanerCallback"]


def run_team(work: Callable[[dict[str, Any]], None], config: dict[str, Any], resources: Resources) -> None:
    """Calls `work(config)` on each worker. Nothing is restored from Ray's own files, so they stay on this node."""
    os.environ.setdefault("RAY_TRAIN_ENABLE_PREEMPTION_WATCHER", "0")  # an actor that may keep a worker's node up
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _Trainer(
            work,
            train_loop_config=config,
            torch_config=_Config(
                backend="nccl" if resources.gpus and torch.distributed.is_nccl_available() else "gloo"
            ),
            scaling_config=ScalingConfig(  # type: ignore[call-arg]  # mypy sees the class of Ray Train 1
                num_workers=resources.workers,
                use_gpu=bool(resources.gpus),
                resources_per_worker=resources.per_worker,
                label_selector=resources.label_selector,
            ),
            run_config=RunConfig(name=f"team-{os.urandom(4).hex()}", storage_path=scratch),
        ).fit()


class _Sent(NamedTuple):
    """From a worker to its trial. Without `content`, it says that the job has ended."""

    content: Any
    waits: bool
    placement_group: Any


@dataclass
class Channel:
    """Between Ray Train's workers and the Tune trial that they work for.

    Ray's `TuneReportCallback` has one such queue, but cannot answer. Stopping a trial would then end its workers.
    """

    to_trial: Queue
    to_workers: Queue

    def send(self, content: Any, wait: bool = False) -> Any:
        """Has the trial report this. With `wait`, returns whether Tune has stopped the trial for it."""
        self.to_trial.put(_Sent(content, wait, ray.util.get_current_placement_group()))
        return self.to_workers.get() if wait else False

    def next_job(self) -> Any:
        """Says that a job has ended, and waits for the next. None dismisses the workers."""
        return self.send(None, wait=True)


class WarmTeam:
    """A Ray Train run that outlives a trial, in the actor that Tune reuses. Starting one takes about 15 s."""

    current: ClassVar["WarmTeam | None"] = None

    def __init__(self, job: Any, resources: Resources, serve: Callable[..., None]) -> None:
        self.resources, self.placement_group, self.idle = resources, None, False
        self.channel = channel = Channel(*(Queue(actor_options=on_node(this_node())) for _ in range(2)))
        self.ended: Future[None] = Future()
        config = {"serve": ray.put(serve)}

        def train() -> None:
            try:
                run_team(lambda config: ray.get(config["serve"])(job, channel=channel), config, resources)
                self.ended.set_result(None)
            except Exception as error:  # Ray Train wraps whatever went wrong on a worker
                self.ended.set_exception(error)

        threading.Thread(target=train, daemon=True).start()

    @classmethod
    def run(cls, job: Any, resources: Resources, serve: Callable[..., None], report: Callable[..., Any]) -> None:
        """Has this process's team do a job, and passes what it sends to `report`, with its placement group.

        Each worker of a new team calls `serve(job, channel=…)`. `report` raises SystemExit to stop the job.
        """
        team = cls.current
        if team and team.idle and not team.ended.done() and team.resources.same_workers(resources):
            team.idle = False
            team.channel.to_workers.put(job)
        else:
            cls.dismiss()
            team = cls.current = cls(job, resources, serve)
        team._relay(report)

    def _receive(self) -> _Sent:
        while True:
            had_ended = self.ended.done()
            with suppress(Empty):
                sent = self.channel.to_trial.get(timeout=POLL_S)
                self.placement_group = sent.placement_group
                return sent
            if had_ended:
                raise self.ended.exception() or RuntimeError("the workers ended without a result")

    def _relay(self, report: Callable[..., Any]) -> None:
        while (sent := self._receive()).content is not None:
            try:
                report(sent.content, sent.placement_group)
            except SystemExit:
                if sent.waits:
                    self.channel.to_workers.put(True)
                    self.idle = self._receive().content is None
                raise
            if sent.waits:
                self.channel.to_workers.put(False)
        self.idle = True

    @classmethod
    def dismiss(cls) -> None:
        """Ends this process's team, if it has one, and frees what it held."""
        team, cls.current = cls.current, None
        if team and team.idle:
            team.channel.to_workers.put(None)
            with suppress(Exception):
                team.ended.result(DISMISSAL_S)
        if team and team.placement_group:
            ray.util.remove_placement_group(team.placement_group)
