"""What `check` runs on a worker's device. On a GPU, this is the proof that it computes what a CPU does."""

import math
from typing import Any

import numpy as np
import torch

from methods.signal import EPOCH_S, Batch, SignalSpec
from study.common.errors import StudyError
from study.common.locations import Location
from study.scoring.model import build_network
from study.shards.codec import Packed, read_table
from study.training.device import claim_device
from study.training.team import Team

EPOCHS = 16
#: By precision: how far the loss may lie from the CPU's in float32, and how alike the gradients must be.
LIMITS = {"float32": (0.005, 0.98), "float16": (0.03, 0.8), "bfloat16": (0.05, 0.8)}


def _step(signal_uv: np.ndarray, team: Team) -> tuple[float, torch.Tensor]:
    """The loss and gradient of a step without dropout, whose draws differ between devices."""
    method = build_network("supervised", {}, SignalSpec(signal_uv.shape[1], signal_uv.shape[2] / EPOCH_S))
    for module in method.modules():
        if isinstance(module, torch.nn.Dropout):
            module.p = 0
    model, optimizer = team.adopt(method), method.optimizer()
    batch = Batch(
        torch.tensor(signal_uv[:, None], device=team.device), torch.arange(len(signal_uv), device=team.device) % 5
    )
    (loss := model(batch)).backward()
    gradient = torch.cat([weight.grad.flatten() for weight in method.encoder.parameters() if weight.grad is not None])
    optimizer.step()
    return loss.item(), gradient.cpu()


def compare_step(signal_uv: np.ndarray, team: Team) -> tuple[str, str | None]:
    """What was tried, and what is wrong with it."""
    name = torch.cuda.get_device_name(team.device) if team.device.type == "cuda" else "the CPU"
    what, (distance, likeness) = f"a training step on {name} in {team.precision}", LIMITS[team.precision]
    try:
        (loss, gradient), (exact, slope) = _step(signal_uv, team), _step(signal_uv, Team(torch.device("cpu")))
    except (RuntimeError, ValueError) as error:
        return what, f"{str(error).splitlines()[0]}. Try another --precision, or a torch that suits this device."
    alike = float(torch.cosine_similarity(gradient, slope, 0))
    what += f" (loss {loss:.4f}; on a CPU in float32, {exact:.4f})"
    if math.isclose(loss, exact, rel_tol=distance) and alike > likeness:
        return what, None
    return what, f"it does not follow the CPU (the gradients' cosine is {alike:.2f}). Do not train in this precision."


def step_in_each_precision(shard: Location | None, gpus: float) -> list[tuple[str, str | None]]:
    """On the data if this node can read it, and else on noise."""
    try:
        device = claim_device(gpus)
        noise = np.random.default_rng(0).normal(0, 30, (EPOCHS, 2, 3000)).astype(np.float32)
        signal_uv = Packed.from_table(read_table(shard)).microvolts(slice(EPOCHS)) if shard else noise
    except StudyError as error:
        return [("a training step", str(error))]
    lower = str(Team(device, precision="auto").dtype).removeprefix("torch.")
    precisions = dict.fromkeys(["float32", lower, *["float16"] * (device.type == "cuda")])
    return [compare_step(signal_uv, Team(device, precision=precision)) for precision in precisions]


def all_reduce(config: dict[str, Any]) -> None:
    import ray.train

    context = ray.train.get_context()
    team = Team(claim_device(config["gpus"], in_team=True), context.get_world_rank(), context.get_world_size())
    found, expected = team.mean(torch.tensor(float(team.rank), device=team.device)), (team.size - 1) / 2
    if not math.isclose(found, expected, rel_tol=1e-5):
        raise StudyError(f"the workers' mean came to {found}, not {expected}.")
