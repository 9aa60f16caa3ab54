"""Holds a GPU to what a CPU computes. `make test-gpu` runs this; without a GPU, the CPU stands in for it."""

import math
import os
import time
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

from methods.registry import METHODS, method_class
from study.common.locations import Location
from study.evaluation.embedding import embed_night
from study.probes.base import Night
from study.probes.registry import make_probe
from study.training.compilation import LIMITS, flat_gradient
from study.training.loop import Trainer
from study.training.network import build_network
from study.training.noise import bare_trainer, fixed_batch, noise_batch
from study.training.worker_group import WorkerGroup
from tests.gpu.support import CPU, DEVICE, HAS_GPU, NIGHT, SIGNAL, DrawingOnTheCpu, loader_of, network

pytestmark = pytest.mark.gpu
TRAINED = [name for name in METHODS if method_class(name).trains()]
PAPERS = {"contrawr": 256, "muleeg": 256, "sleepdpc": 64, "relative-positioning": 100}
PRECISIONS = ["float32", "auto", "float16"] if HAS_GPU else ["float32"]


def loss_and_gradient(name, workers):
    method = network(name)
    batch = fixed_batch(method)
    batch = type(batch)(batch.signal.to(workers.device), batch.target.to(workers.device))
    trainer = bare_trainer(method, workers)
    trainer.optimization.scaler = torch.amp.GradScaler(workers.device.type, 16, enabled=workers.precision == "float16")
    with DrawingOnTheCpu():
        return float(trainer.step(batch)), flat_gradient(method)


@pytest.mark.parametrize("name", TRAINED)
def test_a_step_gives_the_cpus_loss_and_gradient(name):
    cpu_loss, cpu_gradient = loss_and_gradient(name, WorkerGroup(CPU))
    for precision in PRECISIONS:
        workers = WorkerGroup(DEVICE, precision=precision)
        loss, gradient = loss_and_gradient(name, workers)
        tolerance, least_cosine = LIMITS[workers.hardware.precision]
        assert loss == pytest.approx(cpu_loss, rel=tolerance, abs=tolerance), precision
        assert torch.cosine_similarity(gradient, cpu_gradient, 0) > least_cosine, precision


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_resumed_training_goes_on_as_an_undisturbed_one(precision, tmp_path):
    def trainer(checkpoint=None):
        method = build_network("contrawr", {"width": 0.25, "batch_size": 16}, SIGNAL)
        return Trainer(method, loader_of(method), WorkerGroup(DEVICE, precision=precision), 8, checkpoint)

    file = Location.of(tmp_path / "network.pt")
    whole, stopped = trainer(), trainer(file)
    whole.train()
    stopped.train(frozenset([4]), lambda history: False)
    stopped.save()
    resumed = trainer(file)
    assert resumed.history.steps == 4
    resumed.train()
    assert resumed.history.loss == pytest.approx(whole.history.loss, rel=0.03 if HAS_GPU else 0)


@pytest.mark.parametrize("name", PAPERS)
def test_embeddings_are_the_cpus_though_a_user_has_turned_tf32_on(name):
    method, numbers = network(name), np.arange(len(NIGHT.codes))
    on_cpu = embed_night(method, NIGHT, numbers, CPU)
    torch.backends.cudnn.allow_tf32 = True
    torch.set_float32_matmul_precision("high")
    found = embed_night(method.to(DEVICE), NIGHT, numbers, DEVICE)
    assert np.linalg.norm(found - on_cpu) < 1e-4 * np.linalg.norm(on_cpu)
    assert "tf32" not in (torch.backends.cudnn.conv.fp32_precision, torch.backends.cuda.matmul.fp32_precision)


@pytest.mark.parametrize("name", ["knn", "svm"])
def test_a_probe_stages_as_on_the_cpu(name):
    if name == "svm":
        pytest.importorskip("sklearn", reason="scikit-learn solves the SVM; only its kernel is on the GPU")
    stages = torch.arange(600) % 5
    features = torch.randn(600, 16, generator=torch.Generator().manual_seed(0)) + 2 * torch.eye(5, 16)[stages]

    def staged(device):
        probe = make_probe({"probe": name}, 16, device)
        probe.fit([Night(*(tensor[:400].to(device) for tensor in (features, torch.arange(600), stages)))])
        return probe.probabilities(features[400:].numpy(), np.arange(200)).argmax(1)

    found = staged(DEVICE)
    assert (found == staged(CPU)).mean() > 0.98
    assert (found == stages[400:].numpy()).mean() > 0.6


def test_fine_tuning_moves_only_the_layers_that_are_not_frozen():
    params = {"probe": "finetune", "probe_batch_size": 8, "probe_frozen_layers": 1, "probe_layer_decay": 0.9}
    method = network("sleepdpc")
    tuned = make_probe(params, method.encoder.dim, DEVICE).attach(method).to(DEVICE)
    first, *_, last = (layer[0] for layer in tuned.layers())
    before = [first.clone(), last.clone()]
    Trainer(tuned, loader_of(tuned), WorkerGroup(DEVICE, precision="auto"), 2).train()
    assert [torch.equal(*pair) for pair in zip((first, last), before, strict=True)] == [True, False]


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="there are not two GPUs")
def test_no_context_has_strayed_to_the_first_gpu():
    assert not torch._C._cuda_hasPrimaryContext(0)


def _train_together(rank, folder, uses_gpus):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    device = torch.device("cuda", rank) if uses_gpus else CPU
    if uses_gpus:
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if uses_gpus else "gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    method = network("simclr", batch_size=16)
    Trainer(method, loader_of(method), WorkerGroup(CPU, precision="auto").in_process_group().on(device), 3).train()
    torch.save([weight.detach().cpu() for weight in method.parameters()], folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_workers_end_with_the_same_weights_through_nccl_if_there_are_two_gpus(tmp_path):
    torch.multiprocessing.spawn(_train_together, (tmp_path, torch.cuda.device_count() > 1), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert all(map(torch.equal, first, second))
    assert not torch.equal(first[0], next(network("simclr").parameters()))


def epochs_a_second(name, size, workers):
    method = build_network(name, {"batch_size": size}, SIGNAL)
    trainer, batch = bare_trainer(method, workers), noise_batch(method, size, workers.device)
    for steps in (3, 20) if workers.device.type == "cuda" else (1, 1):  # the first round warms up
        started_at = time.perf_counter()
        assert math.isfinite([trainer.step(batch) for _ in range(steps)][-1])
    return steps * batch.signal.shape[:-2].numel() / (time.perf_counter() - started_at), trainer.compilation


def test_the_table_of_speeds(capsys):
    name = torch.cuda.get_device_name(DEVICE) if HAS_GPU else "There is NO GPU here, so all this ran on the CPU"
    auto = WorkerGroup(DEVICE, precision="auto")
    lines = [f"{name}. Epochs a second, with torch {torch.__version__}:", ""]
    lines += [f"| Method | Batch | float32 | `auto`: {auto.hardware.precision} | Ratio |", "|---|---|---|---|---|"]
    for method, size in PAPERS.items():
        size = size if HAS_GPU else 2
        plain, fast = (epochs_a_second(method, size, workers)[0] for workers in (WorkerGroup(DEVICE), auto))
        lines.append(f"| {method} | {size} | {plain:,.0f} | {fast:,.0f} | {fast / plain:.1f} |")
    if HAS_GPU:  # compiling takes a minute
        rate, remark = epochs_a_second("contrawr", 256, WorkerGroup(DEVICE, precision="auto", compile=True))
        lines += ["", f"contrawr with --compile: {rate:,.0f}; {remark}", "Please send us this table."]
    with capsys.disabled():
        print("\n\n" + "\n".join(lines))


def test_torch_finds_the_gpu_if_the_machine_has_one():
    devices = [] if os.environ.get("CUDA_VISIBLE_DEVICES") == "" else list(Path("/dev").glob("nvidia[0-9]*"))
    assert HAS_GPU or not devices, f"torch {torch.__version__} cannot use the GPU: check its build and the driver"
