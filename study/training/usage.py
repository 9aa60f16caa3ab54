"""Measures what a worker uses of its CPU, memory and GPU."""

import time
from contextlib import suppress

import torch


class UsageMeter:
    """Reads this process's use of its machine. The names and units are those of MLflow's system metrics."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._read_at = time.monotonic(), time.process_time()

    def read(self) -> dict[str, float]:
        """Returns the present use. That of the CPU is the mean since the last reading, with 100 for one core."""
        wall_before, cpu_before = self._read_at
        self._read_at = time.monotonic(), time.process_time()
        wall, cpu = self._read_at
        usage = {"cpu_utilization_percentage": 100 * (cpu - cpu_before) / max(wall - wall_before, 1e-6)}
        with suppress(ImportError):  # `make test-gpu` runs without it
            import psutil

            usage["memory_usage_megabytes"] = psutil.Process().memory_info().rss / 1e6
        if self.device.type == "cuda":
            usage["gpu_memory_usage_megabytes"] = torch.cuda.memory_reserved(self.device) / 1e6
            with suppress(Exception):  # NVIDIA's library may be missing, and does not answer for a part of a GPU
                usage["gpu_utilization_percentage"] = torch.cuda.utilization(self.device)
        return usage
