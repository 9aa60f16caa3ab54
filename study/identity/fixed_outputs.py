"""Identifies code by what it computes: a method, a probe or the training loop on a fixed input, on a CPU in float32.

That also notices what no reading of the source can, such as a file of weights that an encoder loads.
"""

from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from methods.base import Method
from methods.params import ProbeParams, TrainingParams
from methods.signal import N_STAGES, Batch, SignalSpec
from reports.metadata import Outputs
from study.common.locations import Location
from study.evaluation.target_probe import cross_validate
from study.plans.batch_order import BatchOrder, TrainingRecording
from study.plans.targets import Target
from study.probes.base import Night
from study.probes.registry import make_probe, own_param_names, probe_class
from study.record.code_version import user_defined_names
from study.shards.codec import QuantizedEpochs, ShardRows
from study.training.batch_loader import BatchLoader
from study.training.loop import Trainer
from study.training.network import build_network, seeded
from study.training.noise import fixed_batch, fixed_epochs
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup

PROJECTIONS = 8


def random_projections(tensors: Iterable[Tensor]) -> list[float]:
    """Returns a few random projections of the tensors' values. They keep distances, roughly (a count sketch)."""
    rng = np.random.default_rng(0)
    total = np.zeros(PROJECTIONS)
    for tensor in tensors:
        for piece in tensor.detach().flatten().split(2**20):
            values = piece.double().numpy()
            values = np.pad(values, (0, -len(values) % PROJECTIONS)).reshape(-1, PROJECTIONS)
            total += (values * rng.uniform(-1, 1, values.shape)).sum(0)
    return [float(f"{value:.8g}") for value in total]


def _definitions(method: Method) -> list[str]:
    """Returns the classes of the method's parts, and the function that builds a user's encoder, as `module.name`."""
    classes = dict.fromkeys(type(module) for module in method.modules())
    names = [f"{kind.__module__}.{kind.__qualname__.partition('.')[0]}" for kind in classes]
    encoder = getattr(method.params, "encoder", "")
    if ":" in encoder:
        names.append(encoder.replace(":", "."))
    return [name for name in names if not name.startswith("torch.")]


def _arrays_in(value: object, depth: int = 0) -> Iterator[Tensor]:
    """Yields the numbers in a tensor, an array, or a list, tuple or dict of such things.

    A number on its own is left out. It may be a time or a process id, which differ though the code does not.
    """
    if isinstance(value, Tensor):
        yield value.detach().cpu()
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield torch.tensor(value.astype(float))
    elif isinstance(value, list | tuple | dict) and depth < 8:
        items = list(value.values() if isinstance(value, dict) else value)
        yield torch.tensor([item for item in items if isinstance(item, int | float)], dtype=torch.float64)
        for item in items:
            yield from _arrays_in(item, depth + 1)


def _stored_arrays(method: Method) -> list[float]:
    """Returns a few numbers that summarise what a user's modules hold besides weights, such as a schedule."""
    torch_attributes = vars(nn.Module()).keys() - {"_buffers"}
    user_modules = [
        module for module in method.modules() if not type(module).__module__.startswith(("torch.", "methods."))
    ]
    values = [value for module in user_modules for name, value in vars(module).items() if name not in torch_attributes]
    return random_projections(array.double().nan_to_num().asinh() for value in values for array in _arrays_in(value))


def _switch_dropout_off(method: Method) -> None:
    """Switches off every dropout in a method, since its masks depend on a memory layout that differs between CPUs."""
    for module in method.modules():
        if isinstance(module, _DropoutNd | nn.RNNBase | nn.MultiheadAttention):
            module.training = False


def _gradient(method: Method) -> list[float]:
    """Returns a few numbers that summarise the gradient of a method's loss on a fixed batch.

    Batch norm uses its running statistics here. Those of four examples would magnify every rounding error.
    """
    for module in method.modules():
        if isinstance(module, _BatchNorm):
            module.eval()
    method(fixed_batch(method)).backward()
    return random_projections(weight.grad for weight in method.parameters() if weight.grad is not None)


def method_outputs(
    method_name: str, params: dict[str, Any], signal: SignalSpec, gradient: bool = True
) -> tuple[Outputs, list[str]]:
    """Returns a method's first weights, embedding, loss and gradient, and the definitions that it is built from.

    An output whose code raises an error is left out: the runs that meet that error will report it.
    """
    outputs: Outputs = {}
    with seeded():
        method = build_network(method_name, params, signal)
        weights = [value for value in method.state_dict().values() if isinstance(value, Tensor)]
        with suppress(Exception):
            outputs["first weights"] = random_projections(
                weight for weight in weights if not nn.parameter.is_lazy(weight)
            )
        if user_defined_names(method_name, params):
            with suppress(Exception):
                outputs["stored arrays"] = _stored_arrays(method)
        with suppress(Exception), torch.no_grad():
            embedded = method.eval().embed(fixed_epochs(2 * method.context, method.signal))
            outputs["embedding"] = random_projections([method.summarise(embedded.unflatten(0, (2, -1)))])
        _switch_dropout_off(method.train())
        if method.trains():
            with suppress(Exception), torch.no_grad():
                outputs["loss"] = [method(fixed_batch(method)).item()]
        if method.trains() and gradient:
            with suppress(Exception), torch.enable_grad():
                outputs["gradient"] = _gradient(method)
    return outputs, _definitions(method)


def fit_fixed_night(params: dict[str, Any]) -> np.ndarray:
    """Fits a frozen probe to the start of a fixed night of 100 epochs, and returns its probabilities for the rest."""
    rng = np.random.default_rng(0)
    epoch_numbers = np.arange(100)
    stage = epoch_numbers // 4 % N_STAGES
    features = (3 * np.eye(N_STAGES)[stage] + rng.uniform(-2, 2, (len(epoch_numbers), N_STAGES))).astype(np.float32)
    labels = np.where(epoch_numbers < 60, stage, -1)
    with seeded():
        probe = make_probe(params | {"probe_steps": 20}, N_STAGES)
        probe.fit([Night(probe.scaled(torch.tensor(features)), torch.tensor(epoch_numbers), torch.tensor(labels))])
        return probe.probabilities(features, epoch_numbers)[60:]


def probe_outputs(params: dict[str, Any]) -> Outputs:
    """Returns the defaults of a probe's numbers, and if it is frozen, its probabilities for a fixed night.

    Those are left out if it raises an error, as one may that needs more epochs or features than that night has.
    """
    kind = probe_class(params["probe"])
    defaults = kind.Params().model_dump(include=set(own_param_names(params["probe"])))
    outputs: Outputs = {
        f"default {name}": [value] for name, value in defaults.items() if isinstance(value, int | float)
    }
    if kind.frozen:
        with suppress(Exception):
            outputs["probabilities"] = random_projections([torch.from_numpy(fit_fixed_night(params))])
    return outputs


def target_probe_outputs() -> Outputs:
    """Returns the cross-validated predictions of a class and of a number, for fixed people."""
    rng = np.random.default_rng(0)
    pooled = {str(number): rng.normal(size=4) for number in range(20)}
    numbers = {person: row[0] + rng.normal() for person, row in pooled.items()}
    classes = {person: float(number > 0) for person, number in numbers.items()}
    targets = Target("", [], numbers), Target("", ["", ""], classes)
    predicted = [torch.tensor(cross_validate(target, pooled, list(pooled)).predicted) for target in targets]
    return {"predictions": random_projections(predicted)}


class _Regression(Method):
    """A linear regression: the smallest method that the training loop can train."""

    def __init__(self, signal: SignalSpec) -> None:
        super().__init__(ProbeParams(), signal)
        self.params = TrainingParams(lr=0.05)
        self.linear = nn.Linear(signal.samples, 1)

    def loss(self, batch: Batch) -> Tensor:
        return (self.linear(batch.signal / 100) - 1).square().mean()


@dataclass
class _FixedReader(ShardReader):
    """A reader that returns the same epochs for every shard."""

    night: QuantizedEpochs

    def stream(self, reads: Iterable[ShardRows]) -> Generator[QuantizedEpochs]:
        return (self.night for _ in reads)


def loop_outputs() -> Outputs:
    """Returns the losses of a few steps of the training loop, with its own batches."""
    signal = SignalSpec(1, 1)
    epochs = 24
    recording = TrainingRecording(
        Location(""), "", np.arange(epochs), np.arange(epochs), np.full(epochs, -1), epochs, 1
    )
    with seeded():
        method = _Regression(signal)
        reader = _FixedReader(QuantizedEpochs.of(fixed_epochs(epochs, signal).numpy()))
        loader = BatchLoader(reader, BatchOrder([recording], method.sampler(), batch_size=8, seed=0, window_mib=1))
        trainer = Trainer(method, loader, WorkerGroup(torch.device("cpu")), budget=6)
        trainer.train()
    return {"loss": list(trainer.history.loss.values())}
