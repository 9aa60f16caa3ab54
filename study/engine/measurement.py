"""Times a few steps of a method on noise, and measures the memory that they take."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
import torch

from methods.base import Method
from methods.encoders.folding import folded
from methods.signal import SignalSpec
from study.evaluation.embedding import CPU_BATCH_SIZE, GPU_BATCH_SIZES, embed_night
from study.shards.codec import QuantizedEpochs
from study.training.device import CUDA_CONTEXT_BYTES
from study.training.network import build_network, seeded
from study.training.noise import bare_trainer, noise_batch
from study.training.worker_group import WorkerGroup

#: On a CPU the batch grows only until a step takes this long. The time of a whole batch is extrapolated.
LONG_STEP_S = 0.15
GPU_REPEATS = 20


class Measurement(NamedTuple):
    """What a method costs on one worker."""

    #: The seconds of training for each example of a batch, or 0 if the method does not train.
    example_s: float
    epochs_per_example: int
    #: The seconds that embedding takes for each epoch.
    embed_s: float
    dimensions: int
    #: The share of the GPU's memory that the process took at most, or 0 on a CPU.
    gpu_memory_share: float
    #: The host's memory that the process has to itself.
    process_bytes: int

    @property
    def epochs_per_second(self) -> float:
        """The speed of training."""
        return self.epochs_per_example / self.example_s


def _seconds(action: Callable[[], object], device: torch.device) -> float:
    """Returns how long an action takes, after one call to warm up."""
    synchronize = torch.get_device_module(device).synchronize
    action()
    if device.type == "cuda":  # cuDNN tried out its algorithms, some of them in much memory
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    repeats = GPU_REPEATS if device.type == "cuda" else 1
    synchronize(device)
    started_at = time.perf_counter()
    for _ in range(repeats):
        action()
    synchronize(device)
    return (time.perf_counter() - started_at) / repeats


def _peak_gpu_share(device: torch.device) -> float:
    """Returns the largest share of its GPU's memory that this process has held since the last warm-up."""
    if device.type != "cuda":
        return 0.0
    total_bytes = torch.cuda.get_device_properties(device).total_memory
    return (torch.cuda.max_memory_reserved(device) + CUDA_CONTEXT_BYTES) / total_bytes


def _time_training(method: Method, workers: WorkerGroup) -> tuple[float, int]:
    """Returns the seconds of training for each example of a whole batch, and the number of epochs in an example."""
    trainer = bare_trainer(method, workers)
    whole_size = method.params.batch_size
    sizes = [whole_size if workers.device.type == "cuda" else min(2, whole_size)]
    seconds = []
    while True:
        batch = noise_batch(method, sizes[-1], workers.device)
        seconds.append(_seconds(partial(trainer.step, batch), workers.device))
        if sizes[-1] == whole_size or (len(sizes) > 1 and seconds[-1] > LONG_STEP_S):
            break
        sizes.append(min(whole_size, sizes[-1] * (2 if seconds[-1] > 4 * LONG_STEP_S else 4)))
    step_s = seconds[-1]
    if sizes[-1] < whole_size:
        # Part of a step's time does not grow with the batch. Noise may hide the growth, so a third counts at least.
        slope_s = max((seconds[-1] - seconds[-2]) / (sizes[-1] - sizes[-2]), seconds[-1] / sizes[-1] / 3)
        step_s += slope_s * (whole_size - sizes[-1])
    return step_s / whole_size, batch.signal.shape[1:-2].numel()


def _time_embedding(method: Method, signal: SignalSpec, device: torch.device) -> tuple[float, int]:
    """Returns the seconds that embedding takes for each epoch, and the size of the embedding."""
    count = CPU_BATCH_SIZE if device.type == "cpu" else GPU_BATCH_SIZES[-1]
    night = QuantizedEpochs.of(np.random.default_rng(0).normal(0, 30, (count, signal.channels, signal.samples)))
    sizes = []
    with folded(method.eval()):
        seconds = _seconds(lambda: sizes.append(embed_night(method, night, np.arange(count), device).shape[1]), device)
    return seconds / count, sizes[0]


def measure_method(name: str, params: dict[str, Any], signal: SignalSpec, workers: WorkerGroup) -> Measurement:
    """Trains and embeds with a new copy of a method for a moment, on this worker's device, and returns the cost."""
    with seeded():
        method = build_network(name, params, signal).to(workers.device)
        example_s, epochs_per_example = _time_training(method, workers) if method.trains() else (0.0, 1)
        training_share = _peak_gpu_share(workers.device)
        embed_s, dimensions = _time_embedding(method, method.signal, workers.device)
    share = max(training_share, _peak_gpu_share(workers.device))
    memory = psutil.Process().memory_info()
    process_bytes = memory.rss - getattr(memory, "shared", 0)  # only Linux says how much is shared
    return Measurement(example_s, epochs_per_example, embed_s, dimensions, share, process_bytes)
