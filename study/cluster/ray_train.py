"""Runs a function on one or several workers as a torch process group, through Ray Train."""

import os
import tempfile
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext, suppress
from typing import Any

import psutil
import ray
import torch
from ray.train import RunConfig, ScalingConfig
from ray.train.torch import TorchConfig, TorchTrainer
from ray.util.queue import Empty, Queue

from study.cluster.machine import current_node_id
from study.cluster.resources import Allocation
from study.cluster.session import pinned_to_node

POLL_S = 1
#: Ray Train ends its workers within this time. On a Ray without a dashboard, it then waits in vain for that.
SHUTDOWN_S = 4
_PING = "ping"
_DONE = "done"
#: Sends a message, and if the second argument is true, waits until that has been dealt with.
Send = Callable[[Any, bool], None]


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
    """Selects that backend, and leaves opening the GPU to `get_device`, which tells a busy one from a broken one."""

    backend_cls = _Backend
    train_func_context = nullcontext


def run_on_workers(function: Callable[[], None], allocation: Allocation) -> None:
    """Calls a function on each of a trial's workers under Ray Train, and returns when all have ended.

    Nothing is restored from Ray Train's own files, so they go to a temporary folder on this node.
    """
    os.environ.setdefault("RAY_TRAIN_ENABLE_PREEMPTION_WATCHER", "0")  # an actor that may keep a worker's node up
    uses_nccl = allocation.gpus and allocation.workers > 1 and torch.distributed.is_nccl_available()
    scaling = ScalingConfig(  # type: ignore[call-arg]  # mypy sees the class of Ray Train 1
        num_workers=allocation.workers,
        use_gpu=bool(allocation.gpus),
        resources_per_worker=allocation.per_worker,
        label_selector=allocation.label_selector,
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        TorchTrainer(
            function,
            torch_config=_Config(backend="nccl" if uses_nccl else "gloo"),
            scaling_config=scaling,
            run_config=RunConfig(name=f"train-{os.urandom(4).hex()}", storage_path=scratch),
        ).fit()


def messages_of_workers(work: Callable[[Send], None], allocation: Allocation) -> Generator[Any]:
    """Calls `work(send)` on each of a trial's workers under Ray Train, and yields what they send.

    `ray.train.report` would not do: every rank must call it at once, and none can wait to hear that it is pruned.
    """
    # On this node, the queue keeps no worker's node from being released.
    queue = Queue(maxsize=1, actor_options=pinned_to_node(current_node_id()))

    def send(message: Any, waits: bool) -> None:
        queue.put(message)
        if waits:  # the second fits only once the first is taken, and so once the message has been dealt with
            queue.put(_PING)
            queue.put(_PING)

    def on_worker() -> None:
        work(send)
        queue.put(_DONE)

    thread = ThreadPoolExecutor(1)
    fitted = thread.submit(run_on_workers, on_worker, allocation)
    thread.shutdown(wait=False)
    working = allocation.workers
    while working:
        has_ended = fitted.done()
        with suppress(Empty):
            message = queue.get(timeout=POLL_S)
            if message == _DONE:
                working -= 1
            elif message != _PING:
                yield message
            continue
        if has_ended:
            raise fitted.exception() or RuntimeError("the workers ended without a result")
    wait([fitted], SHUTDOWN_S)
