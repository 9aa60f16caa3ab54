"""Each of these fails when the library changes a private name that we use."""

import inspect

import pytest
import ray
import torch
from ray._private import ray_constants, services

from study.cluster import internals
from study.common.errors import StudyError


def test_ray_looks_for_no_address_once_it_is_kept_to_loopback(monkeypatch):
    monkeypatch.setattr(ray_constants, "ENABLE_RAY_CLUSTER", True)
    [(argument, address)] = internals.loopback_options().items()
    assert argument in inspect.getsource(ray.init)
    assert "ray_constants.ENABLE_RAY_CLUSTER" in inspect.getsource(services)
    assert (address, ray_constants.ENABLE_RAY_CLUSTER) == ("127.0.0.1", False)


def test_a_ray_that_cannot_be_kept_to_loopback_is_refused(monkeypatch):
    monkeypatch.delattr(ray_constants, "ENABLE_RAY_CLUSTER")
    with pytest.raises(StudyError, match="cannot be kept off the network"):
        internals.loopback_options()


def test_adam_on_a_cpu_asks_no_gpu_for_its_stream(monkeypatch):
    def open_context():
        raise AssertionError("a context was opened")

    def step():
        weight = torch.zeros(1, requires_grad=True)
        weight.grad = torch.ones(1)
        torch.optim.Adam([weight]).step()

    internals.keep_cpu_optimizers_off_gpus()
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "current_stream", open_context)
    step()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    with pytest.raises(AssertionError, match="a context was opened"):
        step()


def test_a_gru_is_traced():
    gru = torch.nn.GRU(2, 2)
    with internals.tracing_recurrent_layers():
        assert torch.compile(lambda x: gru(x)[0], fullgraph=True, backend="eager")(torch.ones(3, 2)).shape == (3, 2)
