"""Several workers as one process group, through Ray Train."""

import os
import tempfile
from collections.abc import Callable
from typing import Any

import psutil
import ray
import torch
from ray.train import RunConfig, ScalingConfig
from ray.train.torch import TorchConfig, TorchTrainer

from study.cluster.resources import Resources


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
            scaling_config=ScalingConfig(
                num_workers=resources.workers, use_gpu=bool(resources.gpus), resources_per_worker=resources.per_worker
            ),
            run_config=RunConfig(name=f"team-{os.urandom(4).hex()}", storage_path=scratch),
        ).fit()
