import math

import numpy as np
import pytest
import scipy.signal
import torch

import study
from methods.losses.contrastive import diverse_loss, nt_xent
from methods.params import ProbeParams
from methods.registry import METHODS, method_class
from methods.signal import Batch, SignalSpec
from study.evaluation.embedding import embed_night
from study.shards.codec import QuantizedEpochs
from study.training.network import build_network
from tests.support.studies import CPU, SMALL, planned

TRAINED = [name for name in METHODS if method_class(name).trains()]
ONE, TWO = SignalSpec(1, 100), SignalSpec(2, 100)


def for_two_eeg_channels(name):
    return {"modalities": "channels"} if name == "cross-modal" else {}


def size(module):
    return sum(weight.numel() for weight in module.parameters())


def batch_for(method, count=4, device="cpu"):
    rows = method.sampler().draw(np.arange(400), np.zeros(400, int), np.random.default_rng(0)).rows[:count]
    signal = torch.randn(*rows.shape, method.signal.channels, 3000, generator=torch.Generator().manual_seed(1)) * 30
    return Batch(signal.to(device), (torch.arange(count) % 2).to(device))


def test_part_sizes_are_the_papers():
    assert len(METHODS) == 31
    assert size(build_network("contrawr", {}, TWO).projector) == 33_024
    assert size(build_network("byol", {}, SignalSpec(2, 125)).predictor) == 131_584
    assert size(build_network("supervised", {}, TWO).head) == 4_293
    assert size(build_network("muleeg", {}, ONE)) == 1_242_054
    dpc = build_network("sleepdpc", {}, TWO)
    assert (size(dpc.aggregator), size(dpc.predictor)) == (198_144, 33_024)


@pytest.mark.parametrize("name", TRAINED)
def test_the_random_control_computes_what_the_untrained_method_does(name, tiny):
    short = {"tau_pos": 3, "tau_neg": 8} if "tau_pos" in method_class(name).Params.model_fields else {}
    runs = planned(
        tiny, name, plan="grid", seeds=1, seed=3, set=SMALL | short | for_two_eeg_channels(name)
    ).initial_runs
    [control] = [run for run in runs if run.arm == runs[0].control_arms["random"]]
    night = QuantizedEpochs.of(study.load_epochs(tiny, subjects=["sim01"]).signal[:6])
    own, untrained = (
        embed_night(build_network(run.network_method, run.params, TWO, run.seed), night, np.arange(6), CPU.device)
        for run in (runs[0], control)
    )
    assert own.std(0).max() > 0
    np.testing.assert_array_equal(own, untrained)


def test_the_target_is_a_moving_average_without_gradient():
    method = build_network("contrawr", {"ema": 0.9}, TWO)
    before, optimizer = method.target[1][0].weight.clone(), method.optimizer()
    method(batch_for(method)).backward()
    optimizer.step()
    method.after_step()
    torch.testing.assert_close(
        method.target[1][0].weight, 0.9 * before + 0.1 * method.projector[0].weight, atol=1e-7, rtol=0
    )
    assert all(weight.grad is None for weight in method.target.parameters())


def test_mocos_queue_is_first_in_first_out():
    method = build_network("moco", {"queue_size": 6}, TWO)
    before = method.queue.clone()
    method(batch_for(method))
    assert torch.equal(method.queue[:2], before[4:])
    assert len(method.queue) == 6


def test_muleeg_adds_its_terms_as_the_paper_does():
    weights = {"lambda_contrastive": 2, "lambda_diverse": 3, "lambda_fusion": 0.5}
    method = build_network("muleeg", {"width": 0.25, "augmentations": "none", **weights}, ONE).eval()
    batch = batch_for(method)
    time, spectrum = method.encoder(batch.signal), method.spectrogram(batch.signal)
    t, s = [head(time) for head in method.time_heads], [head(spectrum) for head in method.spectrum_heads]
    f = [head(torch.cat([time, spectrum], 1)) for head in method.fusion_heads]
    expected = 2 * (nt_xent(*t, 1) + nt_xent(*s, 1) + 0.5 * nt_xent(*f, 1)) + 3 * diverse_loss(*t, *s, 10)
    torch.testing.assert_close(method(batch), expected)


@pytest.mark.parametrize("name", ["relative-positioning", "temporal-shuffling"])
def test_temporal_losses_follow_their_formula(name):
    method = build_network(name, {"width": 0.25}, ONE).eval().requires_grad_(False)
    batch, total = batch_for(method), 0
    for epochs, target in zip(batch.signal, batch.target, strict=True):
        h = method.encoder(epochs)
        contrast = torch.cat([(h[i] - h[i + 1]).abs() for i in range(len(h) - 1)])
        chance = 1 / (1 + math.exp(-(method.head.weight[0] @ contrast + method.head.bias[0])))
        total -= math.log(chance if target else 1 - chance)
    assert float(method(batch)) == pytest.approx(total / 4, rel=1e-5)


def test_band_power_is_scipys_welch():
    signal = torch.randn(3, 2, 3000) * 30
    hz, power = scipy.signal.welch(signal.numpy(), 100, nperseg=256)
    power /= power.sum(-1, keepdims=True)
    edges = [(0.5, 4.5), (4.5, 8.5), (8.5, 11.5), (11.5, 15.5), (15.5, 30)]
    expected = np.stack([power[..., (hz >= low) & (hz < high)].mean(-1) for low, high in edges], -1)
    method = method_class("band-power")(ProbeParams(), TWO)
    np.testing.assert_allclose(method.embed(signal), expected.reshape(3, 10), rtol=1e-4)
    assert method.embed(torch.zeros(1, 2, 3000)).isfinite().all()


def tone(hz, rate_hz, size_uv):
    return size_uv * torch.sin(2 * torch.pi * hz * torch.arange(30 * rate_hz) / rate_hz)


@pytest.mark.parametrize("name", ["hand-features", "log-spectrum"])
@pytest.mark.parametrize(("rate_hz", "muscle_hz", "mains_hz"), [(100, 40, 49.9), (256, 80, 60.02), (256, 110, 100.03)])
def test_features_see_muscle_activity_and_not_the_mains(name, rate_hz, muscle_hz, mains_hz):
    method = build_network(name, {}, SignalSpec(1, rate_hz))
    signal = 20 * torch.randn(4, 1, 30 * rate_hz, generator=torch.Generator().manual_seed(0))

    def moved_by(hz):
        return (method.embed(signal + tone(hz, rate_hz, 40)) - method.embed(signal)).abs().max()

    assert moved_by(muscle_hz) > 1
    assert moved_by(mains_hz) < 0.05
    assert method.embed(torch.zeros_like(signal)).isfinite().all()


def test_the_log_spectrum_is_scipys_welch():
    signal = 30 * torch.randn(3, 2, 3000)
    hz, density = scipy.signal.welch(signal.numpy(), 100, nperseg=400)
    found = build_network("log-spectrum", {}, TWO).embed(signal).unflatten(1, (2, -1)).exp()
    np.testing.assert_allclose(found[..., 0], density[..., (hz >= 0.5) & (hz < 1)].sum(-1) / 4, rtol=1e-3)
    np.testing.assert_allclose(found.sum(-1), density[..., (hz >= 0.5) & (hz < 48)].sum(-1) / 4, rtol=1e-3)
