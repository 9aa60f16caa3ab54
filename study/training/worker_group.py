"""Wraps `torch.distributed` for the workers that train one model together. With one worker, it does nothing."""

import random
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from methods.base import Method
from methods.encoders.base import Encoder
from methods.encoders.own import OwnEncoder
from study.plans.batch_order import DEFAULT_WINDOW_MIB
from study.training.device import turn_off_tf32


def seed_cpu_generators(seed: int) -> None:
    """Seeds torch, NumPy and Python, any of which a user's code may draw from."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed)
    random.seed(seed)


class Hardware(NamedTuple):
    """The properties of the hardware that change a training's result."""

    precision: str
    device_type: str
    world_size: int
    sync_batch_norm: bool = False
    window_mib: int = DEFAULT_WINDOW_MIB
    compile: bool = False


@dataclass(frozen=True)
class WorkerGroup:
    """The workers that train one model, as seen from one of them."""

    device: torch.device
    rank: int = 0
    world_size: int = 1
    #: `auto`, or the name of a torch dtype for the encoder's layers in training.
    precision: str = "float32"
    #: The process group that carries Python's objects.
    cpu_group: Any = None
    #: Whether batch norm on several GPUs takes its statistics over all of them, or over each worker's own examples.
    sync_batch_norm: bool = True
    #: Whether training tries `torch.compile`.
    compile: bool = False

    def in_process_group(self) -> "WorkerGroup":
        """Returns this worker as a member of torch's default process group. Every worker must call it.

        That group's collectives need the GPUs, and time out after half an hour, which an early score on rank zero can
        outlast. So Python's objects get a group on the CPU, with hardly a limit. It still fails if a worker dies.
        """
        cpu_group = dist.new_group(backend="gloo", timeout=timedelta(days=20))
        return replace(self, rank=dist.get_rank(), world_size=dist.get_world_size(), cpu_group=cpu_group)

    def on(self, device: torch.device) -> "WorkerGroup":
        """Returns this worker on a device, with a precision that all workers' devices have. Each must call it."""
        moved = replace(self, device=device)
        precisions = set(self.broadcast(self.gather(moved.hardware.precision)))
        if len(precisions) > 1:
            precisions.remove("bfloat16")
        return replace(moved, precision=precisions.pop())

    @property
    def is_rank_zero(self) -> bool:
        """Whether this is the worker that writes checkpoints and reports."""
        return self.rank == 0

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the encoder's layers in training. `auto` is the lower precision that this device has, if any."""
        if self.precision != "auto":
            return getattr(torch, self.precision)
        if self.device.type == "cuda":
            return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
        capabilities = torch.cpu.get_capabilities()  # other processors than x86 have neither key
        has_bfloat16 = capabilities.get("avx512_bf16") or capabilities.get("amx_bf16")
        return torch.bfloat16 if has_bfloat16 else torch.float32

    @property
    def syncs_batch_norm(self) -> bool:
        """Whether batch norm is synchronised here. Torch can do that on GPUs only."""
        return self.sync_batch_norm and self.world_size > 1 and self.device.type == "cuda"

    @property
    def hardware(self) -> Hardware:
        """The precision, the kind of device, and how many workers train in what way. All change a training's result."""
        precision = str(self.dtype).removeprefix("torch.")
        return Hardware(precision, self.device.type, self.world_size, self.syncs_batch_norm, compile=self.compile)

    def single_worker(self) -> "WorkerGroup":
        """Returns a group of this worker alone, for work in which the others take no part."""
        return WorkerGroup(self.device, precision=self.precision)

    def wrap_ddp(self, method: Method) -> nn.Module:
        """Moves a method to the device, sets its precision, and with several workers wraps it in DDP.

        Returns:
            The module to call with a batch, to get the loss.
        """
        turn_off_tf32()  # again, in case a user's code has turned it on
        method.to(self.device)
        for module in method.modules():
            if isinstance(module, Encoder):
                module.autocast = None if self.dtype == torch.float32 else self.dtype
        if self.world_size == 1:
            return method
        if self.syncs_batch_norm:
            nn.SyncBatchNorm.convert_sync_batchnorm(method)
        # A user's encoder may have weights that it never uses, such as a classifier's head.
        has_user_encoder = any(isinstance(module, OwnEncoder) for module in method.modules())
        return nn.parallel.DistributedDataParallel(
            method, forward_sync_buffers=False, find_unused_parameters=has_user_encoder
        )

    def seed_step(self, run_seed: int, step: int) -> None:
        """Seeds torch's, NumPy's and Python's generators from the run's seed, the step and this worker's rank."""
        seed = int(np.random.SeedSequence([run_seed, 5, step, self.rank]).generate_state(1)[0])
        seed_cpu_generators(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def all_reduce_mean(self, value: Tensor) -> float:
        """Returns the mean of a scalar tensor over all workers."""
        if self.world_size > 1:
            value = value / self.world_size
            dist.all_reduce(value)
        return float(value)

    def broadcast_buffers(self, method: Method) -> None:
        """Gives every worker rank zero's buffers, such as its batch norm statistics."""
        if self.world_size > 1:
            for buffer in method.buffers():
                dist.broadcast(buffer, 0)

    def gather(self, value: Any) -> list[Any]:
        """Returns every worker's Python object on rank zero, and an empty list on the other ranks."""
        if self.world_size == 1:
            return [value]
        values = [None] * self.world_size if self.is_rank_zero else None
        dist.gather_object(value, values, 0, self.cpu_group)
        return values or []

    def broadcast(self, value: Any) -> Any:
        """Returns rank zero's Python object on every worker. It waits for as long as rank zero takes."""
        if self.world_size == 1:
            return value
        values = [value]
        dist.broadcast_object_list(values, 0, self.cpu_group)
        return values[0]


CPU = WorkerGroup(torch.device("cpu"))
