"""Holds what `check` runs on a worker's device. On a GPU, this is the proof that it computes what a CPU does."""

import math
from typing import NamedTuple

import numpy as np
import torch

from methods.signal import EPOCH_S, N_STAGES, Batch, SignalSpec
from study.common.errors import StudyError
from study.common.locations import Location
from study.shards.codec import read_epochs
from study.training.compilation import LIMITS, flat_gradient
from study.training.device import get_device
from study.training.network import build_network
from study.training.transfer import BatchRows, prefetch_to_device
from study.training.worker_group import WorkerGroup

EPOCHS = 16
BATCHES = 40


class CheckResult(NamedTuple):
    """What was tried, and what is wrong with it, if anything."""

    description: str
    problem: str | None = None


def _loss_and_gradient(signal_uv: np.ndarray, workers: WorkerGroup) -> tuple[float, torch.Tensor]:
    """Takes one supervised training step on these epochs, and returns its loss and the encoder's gradient.

    Dropout is off, since its draws differ between devices.
    """
    method = build_network("supervised", {}, SignalSpec(signal_uv.shape[1], signal_uv.shape[2] / EPOCH_S))
    for module in method.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0
    model = workers.wrap_ddp(method)
    optimizer = method.optimizer()
    stages = torch.arange(len(signal_uv), device=workers.device) % N_STAGES
    loss = model(Batch(torch.tensor(signal_uv[:, None], device=workers.device), stages))
    loss.backward()
    gradient = flat_gradient(method.encoder)
    optimizer.step()
    return loss.item(), gradient


def compare_step_with_cpu(signal_uv: np.ndarray, workers: WorkerGroup) -> CheckResult:
    """Checks that a training step on this device, in its precision, gives the loss and gradient of a CPU in float32."""
    device_name = torch.cuda.get_device_name(workers.device) if workers.device.type == "cuda" else "the CPU"
    description = f"a training step on {device_name} in {workers.precision}"
    try:
        loss, gradient = _loss_and_gradient(signal_uv, workers)
        cpu_loss, cpu_gradient = _loss_and_gradient(signal_uv, WorkerGroup(torch.device("cpu")))
    except (RuntimeError, ValueError) as error:
        remedy = "Try another --precision, or a torch that suits this device."
        return CheckResult(description, f"{str(error).splitlines()[0]}. {remedy}")
    description += f" (loss {loss:.4f}; on a CPU in float32, {cpu_loss:.4f})"
    tolerance, least_cosine = LIMITS[workers.precision]
    cosine = float(torch.cosine_similarity(gradient, cpu_gradient, 0))
    if math.isclose(loss, cpu_loss, rel_tol=tolerance) and cosine > least_cosine:
        return CheckResult(description)
    problem = f"it does not follow the CPU (the gradients' cosine is {cosine:.2f}). Do not train in this precision."
    return CheckResult(description, problem)


def check_each_precision(shard: Location | None, gpus: float) -> list[CheckResult]:
    """Checks a training step on this worker's device in each precision that it has, on a shard or else on noise."""
    try:
        device = get_device(gpus)
        if shard:
            signal_uv = read_epochs(shard).microvolts(slice(EPOCHS))
        else:
            signal_uv = np.random.default_rng(0).normal(0, 30, (EPOCHS, 2, 3000)).astype(np.float32)
    except StudyError as error:
        return [CheckResult("a training step", str(error))]
    precisions = ["float32", WorkerGroup(device, precision="auto").hardware.precision]
    if device.type == "cuda":
        precisions.append("float16")
    return [compare_step_with_cpu(signal_uv, WorkerGroup(device, precision=name)) for name in dict.fromkeys(precisions)]


def check_batches(shard: Location, gpus: float) -> CheckResult:
    """Checks that batches which are made ahead, and copied while the device works, arrive whole and in order."""
    description = "making batches in the background"
    device = get_device(gpus)
    epochs = read_epochs(shard)
    rows = np.random.default_rng(0).integers(len(epochs.codes), size=(BATCHES, EPOCHS))
    wanted = (BatchRows([epochs], np.zeros(EPOCHS, int), batch_rows, batch_rows) for batch_rows in rows)
    received = torch.stack([batch.signal.clone() for batch in prefetch_to_device(wanted, device)]).cpu().numpy()
    if np.allclose(received, epochs.microvolts(rows.ravel()).reshape(received.shape), atol=1e-3):
        return CheckResult(description)
    return CheckResult(description, "they reach the device with other values than the shard's. Do not train here.")


def check_all_reduce(gpus: float) -> None:
    """Averages the ranks of Ray Train's workers by an all-reduce, and raises StudyError if the mean is wrong."""
    import ray.train

    context = ray.train.get_context()
    device = get_device(gpus, in_ray_train=True)
    workers = WorkerGroup(device, context.get_world_rank(), context.get_world_size())
    mean = workers.all_reduce_mean(torch.tensor(float(workers.rank), device=device))
    expected = (workers.world_size - 1) / 2
    if not math.isclose(mean, expected, rel_tol=1e-5):
        raise StudyError(f"the workers' mean came to {mean}, not {expected}.")
