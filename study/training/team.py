"""The workers that train one model together, as seen from one of them."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from methods.base import Method
from methods.encoders.base import Encoder
from methods.encoders.own import OwnEncoder


@dataclass(frozen=True)
class Team:
    device: torch.device
    rank: int = 0
    size: int = 1
    precision: str = "float32"
    #: The process group on which the others wait for the leader's word.
    waiting_group: Any = None

    @classmethod
    def of_process_group(cls, device: torch.device, precision: str = "float32") -> "Team":
        """Returns this worker's view of torch's default process group. Every worker must call it.

        That group's collectives time out after half an hour, which a probe on the leader can outlast. So waiting for
        the leader has a group of its own, on the CPU, with no limit to speak of. It still fails if the leader dies.
        """
        waiting_group = dist.new_group(backend="gloo", timeout=timedelta(days=20))
        return cls(device, dist.get_rank(), dist.get_world_size(), precision, waiting_group)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    @property
    def dtype(self) -> torch.dtype:
        """`auto` is the lower precision that this hardware computes natively, if any."""
        if self.precision != "auto":
            return getattr(torch, self.precision)
        if self.device.type == "cuda":
            return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
        native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
        return torch.bfloat16 if native else torch.float32

    @property
    def arithmetic(self) -> tuple[str, str, int]:
        """What of the hardware decides a training's result."""
        return str(self.dtype).removeprefix("torch."), self.device.type, self.size

    def alone(self) -> "Team":
        return Team(self.device, precision=self.precision)

    def adopt(self, method: Method) -> nn.Module:
        """Moves the method to the device, and returns what to call for its loss."""
        method.to(self.device)
        for module in method.modules():
            if isinstance(module, Encoder):
                module.autocast = None if self.dtype == torch.float32 else self.dtype
        if self.size == 1:
            return method
        if self.device.type == "cuda":  # torch has no synchronised batch norm for CPUs
            nn.SyncBatchNorm.convert_sync_batchnorm(method)
        spare = any(isinstance(module, OwnEncoder) for module in method.modules())  # as a head that it skips
        return nn.parallel.DistributedDataParallel(method, forward_sync_buffers=False, find_unused_parameters=spare)

    def seed_step(self, run_seed: int, step: int) -> None:
        seed = int(np.random.SeedSequence([run_seed, 5, step, self.rank]).generate_state(1)[0])
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.manual_seed(seed)

    def mean(self, value: Tensor) -> float:
        if self.size > 1:
            value = value / self.size
            dist.all_reduce(value)
        return float(value)

    def share_buffers(self, method: Method) -> None:
        """So that every worker embeds with the leader's batch-norm statistics."""
        if self.size > 1:
            for buffer in method.buffers():
                dist.broadcast(buffer, 0)

    def collect(self, part: Any) -> list[Any]:
        """Every worker's part on the leader; nothing on the others."""
        if self.size == 1:
            return [part]
        parts = [None] * self.size if self.leads else None
        dist.gather_object(part, parts, 0)
        return parts or []

    def announce(self, value: Any) -> Any:
        """The leader's value, on every worker."""
        if self.size == 1:
            return value
        box = [value]
        dist.broadcast_object_list(box, 0, self.waiting_group)
        return box[0]
