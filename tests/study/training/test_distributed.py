import time
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

from methods.gather import on_this_worker_alone
from methods.signal import Batch
from study.common.locations import Location
from study.training.loop import Trainer
from study.training.network import build_network
from study.training.worker_group import WorkerGroup
from tests.methods.test_methods import TWO, batch_for
from tests.support.studies import CPU, loader_of


def gradients(workers):
    """With dropout and augmentation off, and batch-norm statistics fixed."""
    found = {}
    for name in (
        "contrawr",
        "avg-knn",
        "simclr",
        "moco",
        "muleeg",
        "sleepdpc",
        "vicreg",
        "barlow-twins",
        "ts-tcc",
        "masked",
        "supervised-pretext",
        "own",
    ):
        settings = {"width": 0.25, "augmentations": "none", "top_k": 3, "projection": 16}
        if name == "own":  # which has weights that it never uses
            name, settings["encoder"] = "simclr", "tests.support.encoders:build"
        fields = type(build_network(name, {"width": 0.25}, TWO).params).model_fields
        method = (
            build_network(name, {key: value for key, value in settings.items() if key in fields}, TWO).double().eval()
        )
        whole = batch_for(method, 8)
        method.draw_mask = lambda signal: signal[:, 0, :30] > 0  # what `masked` hides must not depend on the worker
        torch.manual_seed(0)
        model = workers.wrap_ddp(method)
        model(
            Batch(
                whole.signal.double().chunk(workers.world_size)[workers.rank],
                whole.target.chunk(workers.world_size)[workers.rank],
            )
        ).backward()
        gradient = [weight.grad.flatten() for weight in method.parameters() if weight.grad is not None]
        found[name, method.params.encoder] = torch.cat(gradient)
        if name == "moco":
            found["queue"] = method.queue
    return found


def _worker(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(gradients(WorkerGroup(torch.device("cpu"), rank, 2)), folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.long
def test_the_gradient_on_two_workers_equals_that_on_one(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(_worker, (tmp_path,), nprocs=2)
    alone = gradients(WorkerGroup(torch.device("cpu")))
    for rank in (0, 1):
        for name, shared in torch.load(tmp_path / f"{rank}.pt").items():
            assert (shared - alone[name]).norm() < 1e-6 * alone[name].norm(), name


def _with_a_slow_leader_and_lagging_storage(rank, folder, data):
    """Each worker has a folder of its own, and only the leader's has the checkpoint."""
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    workers = CPU.in_process_group()
    method = build_network("simclr", {"width": 0.25}, TWO)
    loader = loader_of(data, batch_size=4)
    checkpoint = Location.of(folder / str(rank) / "network.pt")
    if workers.is_rank_zero:
        with on_this_worker_alone():
            Trainer(method, loader, workers.single_worker(), 3, checkpoint).train()
    steps = Trainer(method, loader, workers, 3, checkpoint).history.steps
    dist.distributed_c10d._set_pg_timeout(timedelta(seconds=0.5))  # in place of half an hour
    if workers.is_rank_zero:
        time.sleep(2)
    torch.save((steps, workers.broadcast(rank)), folder / f"{rank}.pt")


@pytest.mark.long
def test_workers_start_from_the_leaders_checkpoint_and_outwait_its_probe(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(_with_a_slow_leader_and_lagging_storage, (tmp_path, tiny), nprocs=2)
    assert [torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1)] == [(3, 0)] * 2


def weights_under_each_schedule(data, workers):
    found = {}
    for schedule in ("constant", "plateau", "cosine", "wsd"):
        recipe = {"schedule": schedule, "warmup_steps": 3, "accumulate": 2, "clip_grad_norm": 1, "optimizer": "adamw"}
        trainer = Trainer(build_network("tests.support.recipes:Plain", recipe, TWO), loader_of(data), workers, 12)
        trainer.train()
        found[schedule] = trainer.method.state_dict(), trainer.history.curves
    return found


def _training_worker(rank, folder, data):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(weights_under_each_schedule(data, CPU.in_process_group()), folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.mark.long
def test_two_workers_end_with_the_weights_and_curves_of_one_under_each_schedule(tiny, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.multiprocessing.spawn(_training_worker, (tmp_path, tiny), nprocs=2)
    torch.testing.assert_close(
        torch.load(tmp_path / "0.pt"), weights_under_each_schedule(tiny, CPU), atol=1e-5, rtol=1e-3
    )
