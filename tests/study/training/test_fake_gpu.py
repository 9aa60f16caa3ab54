"""No step may make the host wait for the device: on a GPU, the host is what limits these methods."""

import numpy as np
import pytest
import torch

from methods.simclr import SimCLR
from study.evaluation import embedding
from study.shards.codec import QuantizedEpochs
from study.training.network import build_network
from study.training.worker_group import WorkerGroup
from tests.methods.test_methods import TRAINED, TWO, for_two_eeg_channels
from tests.support.fake_gpu import FAKE_GPU, HostWaitsError, step_on_fake_gpu
from tests.support.studies import CPU


@pytest.mark.parametrize("name", TRAINED)
def test_a_step_never_waits_for_the_device_and_reaches_every_weight(name):
    method = build_network(name, {"width": 0.25} | for_two_eeg_channels(name), TWO)
    assert step_on_fake_gpu(method, 4).launches > 50
    assert all(weight.grad is not None for weight in method.parameters() if weight.requires_grad)


WAITS = {
    "item": lambda x: x.sum().item(),
    "if": lambda x: bool(x.sum() > 0),
    "to the host": lambda x: x.cpu(),
    "mask": lambda x: x[x > 0],
    "blocking copy": lambda x: torch.ones(2).to(x.device),
    "host indices": lambda x: x[torch.tensor([0, 1])],
    "list of indices": lambda x: x[[0, 1]],
    "Python's values": lambda x: torch.tensor([1.0, 2.0], device=x.device),
}


@pytest.mark.parametrize("wait", WAITS)
def test_the_fake_gpu_notices_each_way_of_waiting(wait, monkeypatch):
    calls = []

    def after_step(method):
        calls.append(1)
        if len(calls) == 2:  # the step that is watched
            WAITS[wait](next(method.parameters()))

    monkeypatch.setattr(SimCLR, "after_step", after_step)
    with pytest.raises(HostWaitsError):
        step_on_fake_gpu(build_network("simclr", {"width": 0.25}, TWO), 4)


def test_a_gpu_embeds_nights_of_any_length_in_three_shapes():
    batches = [batch for count in range(1, 1300) for batch in embedding.batch_rows(count, FAKE_GPU)]
    assert {len(batch) for batch in batches} == {128, 256, 512}


@pytest.mark.parametrize("name", ["contrawr", "sleepdpc"])
def test_padding_a_batch_changes_no_embedding(name, monkeypatch):
    method = build_network(name, {"width": 0.1}, TWO)
    night = QuantizedEpochs.of(np.random.default_rng(0).normal(0, 30, (21, 2, 3000)))
    numbers = np.delete(np.arange(23), [5, 6])
    plain = embedding.embed_night(method, night, numbers, CPU.device)
    batch_rows = embedding.batch_rows
    monkeypatch.setattr(embedding, "GPU_BATCH_SIZES", (8, 16))
    monkeypatch.setattr(embedding, "batch_rows", lambda count, device: batch_rows(count, FAKE_GPU))
    np.testing.assert_allclose(embedding.embed_night(method, night, numbers, CPU.device), plain, rtol=1e-4, atol=1e-6)


def test_batch_norm_is_synchronised_on_several_gpus_unless_that_is_declined():
    def syncs(device, world_size, **options):
        return WorkerGroup(torch.device(device), 0, world_size, **options).hardware.sync_batch_norm

    assert syncs("cuda", 2)
    assert not any([syncs("cuda", 2, sync_batch_norm=False), syncs("cuda", 1), syncs("cpu", 2)])


def test_warm_up_clipping_and_logging_never_wait_for_the_device():
    assert step_on_fake_gpu(build_network("docs.examples.spread:Spread", {"width": 0.25, "steps": 2}, TWO), 4).launches
