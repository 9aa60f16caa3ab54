"""Cohorts of many people that take little room: their shards are links to a few files."""

import os

import numpy as np
import torch

from methods.params import TrainingParams
from study.common.locations import Location
from study.shards.codec import write_shard
from study.shards.manifest import READER_VERSION, Manifest
from study.shards.night import Night
from tests.support.stand_ins import Sleeps

MAX_DIALECTS = 100


def linked_cohort(folder, people, nights, rate_hz=100):
    """Person i has a copy of `nights[i % len(nights)]`, an age and a diagnosis."""
    originals, entries = [], []
    for number, night in enumerate(nights):
        entry, epochs = night.quantize(f"original{number}", "", "simulated")
        write_shard(Location.of(folder / "originals" / f"{number}.parquet"), entry, epochs)
        originals.append(entry)
    (folder / "epochs").mkdir()
    rng = np.random.default_rng(0)
    for number in range(people):
        name = f"p{number:05}"
        os.link(folder / "originals" / f"{number % len(nights)}.parquet", folder / "epochs" / f"{name}.parquet")
        own = {"name": name, "subject": name, "shard": f"{name}.parquet", "content": name, "age": rng.uniform(40, 90)}
        entries.append(
            originals[number % len(nights)].model_copy(update=own | {"sketch": [], "other_channels_sketch": []})
        )
    rows = [f"{entry.subject}\t{rng.choice(['patient', 'control'])}" for entry in entries]
    (folder / "participants.tsv").write_text("\n".join(["participant_id\tdiagnosis", *rows]))
    channels = ["Fpz-Cz", "Pz-Oz"][: nights[0].signal_uv.shape[1]]
    Manifest(cohort="linked", channels=channels, rate_hz=rate_hz, recordings=entries, reader=READER_VERSION).save(
        Location.of(folder)
    )
    return str(folder)


def dialect_cohort(folder, people, dialects, epochs=256):
    """Each person shows their stage in one of so many dialects, which `LearnsDialects` must have met to read.

    So with many dialects more people truly help, and with one they do not. More hours never do.
    """
    rng = np.random.default_rng(1)
    nights = []
    for number in range(MAX_DIALECTS):
        stage = rng.integers(5, size=epochs)
        signal = rng.normal(size=(epochs, 1, 300))
        signal[:, 0, 0] = number % dialects
        signal[np.arange(epochs), 0, 1 + stage] += 20
        nights.append(Night(signal.astype(np.float32), np.arange(epochs), stage))
    return linked_cohort(folder, people, nights, rate_hz=10)


class LearnsDialects(Sleeps):
    class Params(TrainingParams):
        encoder: str = "tests.support.cohorts:no_encoder"

    def __init__(self, params, signal):
        super().__init__(params, signal)
        self.register_buffer("known", torch.zeros(MAX_DIALECTS))

    def dialect(self, signal):
        return signal[:, 0, 0].round().long().clamp(0, MAX_DIALECTS - 1)

    def loss(self, batch):
        if torch.is_grad_enabled():
            self.known[self.dialect(batch.signal)] = 1
        return self.weight.square().sum()

    def embed(self, signal):
        return signal[:, 0, 1:6] * self.known[self.dialect(signal), None] + signal[:, 0, 6:11]


def no_encoder(channels, samples, rate_hz):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(channels * samples, 4))
