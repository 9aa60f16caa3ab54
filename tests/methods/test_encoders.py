import copy

import numpy as np
import pytest
import scipy.stats
import torch
from torch import nn
from torch.nn import functional as F

from methods.encoders import ENCODERS, build_encoder
from methods.encoders.folding import folded
from methods.encoders.layers import Dropout
from methods.encoders.norm import BatchNorm
from methods.signal import SignalSpec


@pytest.mark.parametrize(
    ("name", "channels", "rate", "weights", "dim"),
    [
        ("stft", 2, 100, 25_218, 128),
        ("stft", 2, 125, 25_218, 256),
        ("stft", 2, 200, 25_218, 384),
        ("muleeg-time", 1, 100, 754_608, 256),
        ("muleeg-spectrogram", 1, 100, 123_926, 256),
        ("sleepdpc", 2, 100, 1_043_392, 128),
        ("sleepdpc", 6, 200, 1_043_456, 128),
        ("sleepdpc-2021", 2, 100, 4_060_992, 128),
        ("stagernet", 2, 100, 515_872, 128),
        ("stagernet-banville", 2, 100, 68_202, 100),
    ],
)
def test_sizes_are_the_papers(name, channels, rate, weights, dim):
    encoder = build_encoder(name, SignalSpec(channels, rate))
    assert (sum(weight.numel() for weight in encoder.parameters()), encoder.dim) == (weights, dim)


@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.parametrize(("channels", "rate", "width"), [(1, 100, 0.25), (3, 128, 0.1)])
def test_any_shape_trains_and_flat_epochs_stay_finite(name, channels, rate, width):
    encoder = build_encoder(name, SignalSpec(channels, rate), width)
    signal = torch.randn(4, channels, 30 * rate) * 30
    signal[0], signal[1] = 0, 250
    embedded = encoder(signal)
    embedded.square().mean().backward()
    assert embedded.shape == (4, encoder.dim)
    assert all(weight.grad.isfinite().all() for weight in encoder.parameters())


@pytest.mark.parametrize("rate", [10, 32, 64, 256])
def test_stft_encoder_takes_any_rate(rate):
    encoder = build_encoder("stft", SignalSpec(6, rate))
    assert encoder(torch.randn(2, 6, 30 * rate)).shape == (2, encoder.dim)


def test_stft_encoder_equals_the_papers_literal_network():
    torch.manual_seed(0)
    encoder = build_encoder("stft", SignalSpec(2, 100)).double()
    for dropout in (module for module in encoder.modules() if isinstance(module, Dropout)):
        dropout.p = 0
    signal = torch.randn(4, 2, 3000, dtype=torch.float64) * 30

    def layer(x, conv, norm, rows=slice(None)):
        x = F.conv2d(x, conv.weight[rows].transpose(2, 3), conv.bias[rows], conv.stride, 1)
        return F.batch_norm(x, None, None, norm.weight[rows], norm.bias[rows], training=True)

    window = torch.ones(256, dtype=torch.float64)
    spectra = [
        torch.stft(signal[:, c] * 1e-6, 256, 64, window=window, center=False, return_complex=True) for c in (0, 1)
    ]
    x = (torch.stack([part for one in spectra for part in (one.real, one.imag)], 1).abs() + 1e-8).log()
    x = F.elu(layer(x, *encoder.layers[:2]))
    for index, block in enumerate(encoder.layers[3:6]):
        half = block.entry[0].out_channels // 2
        x = layer(F.elu(layer(x, *block.entry, slice(half))), *block.main[1:]) + layer(
            x, *block.entry, slice(half, None)
        )
        x = F.max_pool2d(x, 2) if index else x
    torch.testing.assert_close(encoder(signal), x.transpose(2, 3).flatten(1))


@pytest.mark.parametrize("shape", [(8, 6, 5, 12), (3, 2, 1, 35), (2, 8, 1, 750)])
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-4), (torch.bfloat16, 2e-2)])
def test_fast_batch_norm_equals_torchs(shape, dtype, error):
    torch.manual_seed(0)
    fast = BatchNorm(shape[1])
    nn.init.normal_(fast.weight), nn.init.normal_(fast.bias)
    plain = nn.BatchNorm2d(shape[1])
    plain.load_state_dict(copy.deepcopy(fast.state_dict()))
    image = (torch.randn(shape) * 2 - 10).to(dtype, memory_format=torch.channels_last)
    upstream, results = torch.randn(shape).to(dtype), []
    for norm, x in ((fast, image.clone()), (plain, image.float().contiguous())):
        out = norm(x.requires_grad_())
        out.backward(upstream.to(out.dtype))
        results.append([out, x.grad, norm.weight.grad, norm.bias.grad, norm.running_var, norm.eval()(x)])
    for ours, theirs in zip(*results, strict=True):
        assert (ours.float() - theirs).norm() < error * theirs.norm()


@pytest.mark.parametrize("p", [0.2, 0.5])
def test_fast_dropout_drops_its_share_independently(p):
    torch.manual_seed(0)
    kept = Dropout(p)(torch.ones(50, 4, 10, 100).contiguous(memory_format=torch.channels_last))
    assert kept.unique().tolist() == pytest.approx([0, 1 / (1 - p)])
    by_channel = (kept == 0).transpose(0, 1).flatten(1).float()
    assert by_channel.mean(1).tolist() == pytest.approx([p] * 4, abs=0.01)
    assert (torch.corrcoef(by_channel) - torch.eye(4)).abs().max() < 0.02


def test_stagernet_reads_the_signal_below_30_hz_without_delay():
    time = np.arange(3000) / 100
    slow, fast = np.sin(2 * np.pi * 10 * time), np.sin(2 * np.pi * 45 * time)
    prepared = build_encoder("stagernet", SignalSpec(1, 100)).prepare(
        torch.tensor(40 * (slow + fast)).float()[None, None]
    )
    np.testing.assert_allclose(prepared.flatten()[50:-50], scipy.stats.zscore(slow)[50:-50], atol=0.02)


@pytest.mark.parametrize("name", ENCODERS)
@pytest.mark.parametrize("spec", [SignalSpec(2, 100), SignalSpec(1, 125)])
def test_a_folded_encoder_gives_what_the_plain_one_does_and_is_put_back(name, spec):
    torch.manual_seed(0)
    encoder, signal = build_encoder(name, spec, 0.25), 30 * torch.randn(4, spec.channels, spec.samples)
    for norm in (module for module in encoder.modules() if isinstance(module, BatchNorm)):
        norm.momentum = 0.9
        nn.init.normal_(norm.weight), nn.init.normal_(norm.bias)
    encoder(signal)
    plain = encoder.eval()(signal).detach()
    with folded(encoder):
        assert not any(isinstance(module, BatchNorm) for module in encoder.modules()) or "stft" not in name
        torch.testing.assert_close(encoder(signal), plain, rtol=1e-4, atol=1e-4 * float(plain.abs().max()))
    assert torch.equal(encoder(signal), plain)
