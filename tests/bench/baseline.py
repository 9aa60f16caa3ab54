"""How the papers' code works: a file an epoch, augmentation a sample, a DataLoader, eager float32.

The networks and losses are ours with every fast path taken out, so both sides compute the same thing.
"""

import copy
import pickle
import time
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from scipy import signal as scipy_signal
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, Dataset

import study
from methods.encoders.base import Encoder
from methods.encoders.layers import Dropout
from methods.encoders.norm import BatchNorm
from methods.encoders.stft import Block, STFTEncoder
from methods.signal import Batch, SignalSpec
from study.training.network import build_network
from tests.bench.product import warm_up_steps


def write_files(shards, folder):
    epochs = study.load_epochs(shards)
    Path(folder).mkdir()
    for index, (signal, stage) in enumerate(zip(epochs.signal, epochs.stage, strict=True)):
        Path(folder, f"{index}.pkl").write_bytes(pickle.dumps({"X": signal, "y": stage}))


def _noise(x, amplitude, high=True, low=True):
    knots = np.interp(np.linspace(0, 1, len(x)), np.linspace(0, 1, 30), np.random.uniform(-1, 1, 30))
    return x + amplitude * (high * np.random.uniform(-1, 1, len(x)) + low * knots)


_FILTERS = [scipy_signal.butter(1, band, "band", fs=100) for band in ((1, 5), (30, 49))]


def contrawr_view(x):
    x, kind = x.copy(), np.random.randint(4)
    for channel in range(len(x) if kind < 2 else 0):
        first, second = np.random.rand(2) < 0.5
        if kind == 0 and (first or second):
            used = [f for f, use in zip(_FILTERS, (first, second), strict=True) if use]
            x[channel] = sum(scipy_signal.lfilter(*f, x[channel]).clip(-250, 250) for f in used)
        elif kind == 1 and np.random.rand() < 0.5:
            x[channel] = _noise(x[channel], 0.05 * (np.ptp(x[channel]) + 100), first, second).clip(-250, 250)
    return np.roll(x, np.random.randint(1, 2999), 1) if kind == 2 else x[::-1].copy() if kind == 3 else x


def muleeg_views(x):
    first, length = np.stack([_noise(row, 0.05 * np.ptp(row)) for row in x]), np.random.randint(50, 200)
    start = np.random.randint(3000 - length)
    first[:, start : start + length] = 0
    gain = 1.5 + 2 * np.random.rand() + 0.05 * (3 + np.random.rand()) * (2 * np.random.randn(*x.shape) - 1)
    return first, gain * (x[:, ::-1] if np.random.rand() < 0.5 else x)


class Files(Dataset):
    def __init__(self, folder, name):
        self.folder, self.name, self.count = Path(folder), name, len(list(Path(folder).iterdir()))

    def __len__(self):
        return self.count

    def read(self, index):
        return pickle.loads((self.folder / f"{index % self.count}.pkl").read_bytes())

    def __getitem__(self, index):
        epoch = self.read(index)
        x, target = epoch["X"], np.random.randint(2)
        if self.name == "contrawr":
            x = [contrawr_view(x), contrawr_view(x)]
        elif self.name == "muleeg":
            x = muleeg_views(x)
        elif self.name == "sleepdpc":
            x = [x, *(self.read(index + step)["X"] for step in range(1, 10))]
        elif self.name == "relative-positioning":
            x = [x, self.read(index + (5 if target else 150))["X"]]
        else:
            target = epoch["y"]
        return np.array(x, np.float32), target


class PlainBlock(nn.Module):
    def __init__(self, block):
        super().__init__()
        a, b = block.entry[0].in_channels, block.entry[0].out_channels // 2
        self.main = nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b), block.main)
        self.shortcut, self.after = nn.Sequential(nn.Conv2d(a, b, 3, 2, 1), nn.BatchNorm2d(b)), block.after

    def forward(self, x):
        return self.after(self.main(x) + self.shortcut(x))


class PlainEncoder(nn.Module):
    def __init__(self, encoder):
        super().__init__()
        self.encoder = encoder

    def forward(self, x):
        if not isinstance(self.encoder, STFTEncoder):
            return self.encoder.layers(self.encoder.prepare(x).contiguous())
        options = {"window": x.new_ones(256), "center": False, "return_complex": True}
        spectra = torch.stack([torch.stft(c * self.encoder.gain, 256, 64, **options) for c in x.unbind(1)], 1)
        return self.encoder.layers(torch.cat([(part.abs() + 1e-8).log() for part in (spectra.real, spectra.imag)], 1))


def plainly(module):
    for name, child in module.named_children():
        plainly(child)
        for fast, plain in ((Block, PlainBlock), (Encoder, PlainEncoder)):
            if isinstance(child, fast):
                setattr(module, name, plain(child))
        for fast, plain in ((BatchNorm, nn.BatchNorm2d), (Dropout, nn.Dropout)):
            if isinstance(child, fast):
                child.__class__ = plain
    return module


def train(folder, name, batch_size, steps, workers, threads, device="cpu"):
    """The method, and its epochs a second after warming up."""
    torch.set_num_threads(threads)
    method = plainly(build_network(name, {}, SignalSpec(2, 100)))
    for weight in method.parameters():
        weight.data = weight.data.clone(memory_format=torch.contiguous_format)
    if name == "contrawr":
        method.target = copy.deepcopy(nn.Sequential(method.encoder, method.projector)).requires_grad_(False)
        method.project = lambda batch: method.projector(method.encoder(batch.signal[:, 0]))
        method.project_target = lambda batch: method.target(batch.signal[:, 1])
    if name == "muleeg":
        method.views = lambda batch: batch.signal.unbind(1)
    method.to(device)
    optimizer = torch.optim.Adam([weight for weight in method.parameters() if weight.requires_grad], 2e-4)
    files = Files(folder, name)
    sampler = torch.utils.data.RandomSampler(files, num_samples=batch_size * steps)
    batches = islice(DataLoader(files, batch_size, sampler=sampler, num_workers=workers), steps)
    for step, (signal, target) in enumerate(batches, 1):
        optimizer.zero_grad()
        loss = method(Batch(signal.to(device), target.to(device)))
        loss.backward()
        optimizer.step()
        method.after_step()
        loss.item()  # as the papers' loops do, to print it
        if step == warm_up_steps(device):
            began = time.perf_counter()
    epochs_per_step = batch_size if name in ("contrawr", "muleeg") else batch_size * signal.shape[1]
    return method, (steps - warm_up_steps(device)) * epochs_per_step / (time.perf_counter() - began)


def rate(*arguments):
    return train(*arguments)[1]


def trial(folder, *arguments):
    method, _ = train(folder, "contrawr", *arguments)
    with torch.no_grad():
        batches = [(method.eval().embed(x), y) for x, y in DataLoader(Files(folder, "probe"), 256)]
    features, stage = (torch.cat(part).numpy() for part in zip(*batches, strict=True))
    cut = round(0.6 * len(stage))
    return LogisticRegression(max_iter=500).fit(features[:cut], stage[:cut]).score(features[cut:], stage[cut:])


def reading(folder, count):
    began = time.perf_counter()
    for _ in islice(DataLoader(Files(folder, "probe"), 256, shuffle=True), count // 256):
        pass
    return count // 256 * 256 / (time.perf_counter() - began)


def prepare(folder, out):
    import mne

    began = time.perf_counter()
    for path in Path(folder).glob("*-PSG.edf"):
        signal = mne.io.read_raw_edf(path, preload=True, verbose="error").get_data()[:2]
        stages = mne.read_annotations(str(path).replace("PSG", "Hypnogram")).description
        for index in range(signal.shape[1] // 3000):
            epoch = {"X": signal[:, 3000 * index : 3000 * (index + 1)], "y": stages[index]}
            Path(out, f"{path.stem}-{index}.pkl").write_bytes(pickle.dumps(epoch))
    return time.perf_counter() - began
