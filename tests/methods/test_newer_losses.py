"""Each loss against its paper's formula, written out with loops."""

import math
from itertools import product

import numpy as np
import pytest
import scipy.signal
import torch

from methods.barlow_twins import barlow_loss
from methods.masked import log_spectra, masked_loss
from methods.ts_tcc import permute, temporal_loss
from methods.vicreg import vicreg_loss
from study.training.network import build_network
from tests.methods.test_methods import TWO, batch_for

N, D = 7, 4


def draw(*shape, seed=0):
    return np.random.default_rng(seed).normal(0.3, 0.8, shape)


def test_vicreg():
    a, b = draw(N, D), draw(N, D, seed=1)
    invariance = sum((a[n, d] - b[n, d]) ** 2 for n, d in product(range(N), range(D))) / (N * D)
    variance = sum(max(0, 1 - math.sqrt(z[:, d].var(ddof=1) + 1e-4)) for z in (a, b) for d in range(D)) / (2 * D)
    covariance = sum(np.cov(z[:, i], z[:, j])[0, 1] ** 2 for z in (a, b) for i in range(D) for j in range(D) if i != j)
    assert variance > 0
    found = vicreg_loss(torch.tensor(a), torch.tensor(b), 2, 3, 5)
    assert float(found) == pytest.approx(2 * invariance + 3 * variance + 5 * covariance / D)


def test_barlow_twins():
    a, b, expected = draw(N, D), draw(N, D, seed=1), 0
    for i, j in product(range(D), repeat=2):
        correlation = np.corrcoef(a[:, i], b[:, j])[0, 1]
        expected += (1 - correlation) ** 2 if i == j else 0.3 * correlation**2
    assert float(barlow_loss(torch.tensor(a), torch.tensor(b), 0.3)) == pytest.approx(expected, rel=1e-3)


def test_temporal_contrasting():
    predicted, future, expected = draw(N, 3, D), draw(N, 3, D, seed=1), 0
    for n, k in product(range(N), range(3)):
        chances = [math.exp(future[n, k] @ predicted[other, k]) for other in range(N)]
        expected -= math.log(chances[n] / sum(chances)) / (3 * N)
    assert float(temporal_loss(torch.tensor(predicted), torch.tensor(future))) == pytest.approx(expected)


def test_ts_tccs_context_sees_nothing_that_it_predicts(monkeypatch):
    method = build_network("ts-tcc", {"width": 0.25}, TWO).eval()
    monkeypatch.setattr(torch, "randint", lambda *args, **options: torch.tensor(9))
    read, other = (torch.randn(4, method.sequence_length, method.encoder.dim, requires_grad=True) for _ in range(2))
    method.predict_future(read, other)[0].backward()
    assert read.grad.abs().sum((0, 2)).nonzero()[:, 0].tolist() == list(range(10))
    assert other.grad.abs().sum((0, 2)).nonzero()[:, 0].tolist() == list(range(10, 10 + method.predicted_steps))


def test_permuting_keeps_every_sample_and_cuts_at_most_ten_times():
    torch.manual_seed(0)
    ramp = torch.arange(3000.0).expand(200, 2, -1)
    moved = permute(ramp)
    assert torch.equal(moved.sort(-1).values, ramp)
    assert torch.equal(moved[:, 0], moved[:, 1])
    assert set((moved[:, 0].diff() != 1).sum(1).tolist()) == set(range(11))


def test_masked_reconstruction():
    rebuilt, spectra, hidden = draw(N, 30, D), draw(N, 30, D, seed=1), draw(N, 30, seed=2) > 0.3
    errors = [
        (rebuilt[n, t, d] - (spectra[n, t, d] - spectra[..., d].mean()) / spectra[..., d].std()) ** 2
        for n, t, d in product(range(N), range(30), range(D))
        if hidden[n, t]
    ]
    found = masked_loss(*map(torch.tensor, (rebuilt, spectra, hidden)))
    assert float(found) == pytest.approx(np.mean(errors), rel=1e-4)


def test_the_masked_target_is_scipys_spectrogram_and_the_encoder_never_sees_it():
    method = build_network("masked", {"width": 0.25}, TWO)
    signal = batch_for(method).signal
    parts = scipy.signal.spectrogram(signal.double().numpy(), window="hann", nperseg=100, noverlap=0, mode="complex")[2]
    np.testing.assert_allclose(
        log_spectra(signal), np.log(0.375 * abs(parts) ** 2 + 1e-2).reshape(4, -1, 30), atol=1e-2
    )
    hidden = method.draw_mask(signal)
    assert hidden.sum(1).tolist() == [15] * 4
    assert torch.equal((method.apply_mask(signal, hidden).unflatten(-1, (30, 100)) == 0).all(-1).all(1), hidden)


@pytest.mark.parametrize(("settings", "gains"), [({}, 3000), ({"gain_per": "epoch"}, 1)])
def test_ts_tcc_draws_a_gain_for_each_sample_as_its_authors_do_or_for_each_epoch(settings, gains):
    scaled = build_network("ts-tcc", {"width": 0.25, **settings}, TWO).transforms()["scale"](torch.ones(500, 2, 3000))
    assert torch.equal(scaled[:, 0], scaled[:, 1])
    assert len(scaled[0, 0].unique()) == pytest.approx(gains, rel=0.01)
    assert [scaled.mean(), scaled.std()] == pytest.approx([2, 1.5], abs=0.2)


def test_the_tokens_of_visible_seconds_get_a_gradient(monkeypatch):
    """They are the only kind that a probe sees."""
    method = build_network("masked", {"width": 0.25}, TWO)
    tokens = torch.randn(4, 30, method.encoder.dim, requires_grad=True)
    monkeypatch.setattr(method.encoder, "sequence", lambda signal: tokens)
    method(batch_for(method)).backward()
    assert (tokens.grad.abs().sum(-1) > 0).all()
