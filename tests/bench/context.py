"""The probes with context: on real hypnograms with noisy features, on two real nights, and at size.

python -m tests.bench.context
"""

import tempfile
import time
from pathlib import Path

import mne
import numpy as np
import torch

import study
from methods.signal import SignalSpec
from study.probes.base import Night, standardise
from study.probes.registry import make_probe
from study.training.network import build_network, seeded
from tests.support.nights_with_noise import macro_f1, markov_hypnograms, noisy_nights

DATA = Path(__file__).parents[3] / "shared/data"
PROBES = ("logistic", "context", "hmm", "sequence")


def fit(name, nights, seed=0):
    with seeded(seed):
        probe = make_probe({"probe": name}, nights[0].features.shape[1])
        probe.fit(nights)
    return probe


def sleep_edf_hypnogram(file):
    """With 30 minutes of wake on each side."""
    codes = {"W": 0, "1": 1, "2": 2, "3": 3, "4": 3, "R": 4}
    bouts = mne.read_annotations(file)
    stages = np.repeat([codes.get(text[-1], -1) for text in bouts.description], (bouts.duration // 30).astype(int))
    asleep = np.flatnonzero(stages > 0)
    return stages[max(0, asleep[0] - 60) : asleep[-1] + 61]


def real_nights():
    """The log spectrum of the two whole nights, scaled within each."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "only.txt").write_text("ucddb018\nucddb022\n")
        study.prepare_cohort(DATA / "ucddb", f"{folder}/shards", rate=100, only=f"{folder}/only.txt")
        for person in ("ucddb018", "ucddb022"):
            epochs = study.load_epochs(f"{folder}/shards", subjects=[person])
            features = build_network("log-spectrum", {}, SignalSpec(1, 100)).embed(torch.from_numpy(epochs.signal))
            yield Night(standardise(features), torch.tensor(epochs.epoch).long(), torch.tensor(epochs.stage).long())


def main():
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    nights = noisy_nights(map(sleep_edf_hypnogram, sorted(DATA.glob("sleep-edf/**/*Hypnogram.edf"))), rng)
    print(
        f"{len(nights)} Sleep-EDF hypnograms:",
        {name: round(macro_f1(fit(name, nights[:24]), nights[24:]), 3) for name in PROBES},
    )
    pair = list(real_nights())
    for name in PROBES:
        scores = [macro_f1(fit(name, [first]), [second]) for first, second in (pair, pair[::-1])]
        print(f"Two real nights, {name}: {scores[0]:.3f} and {scores[1]:.3f}, mean {np.mean(scores):.3f}")
    for dimensions in (128, 768):
        nights = noisy_nights(markov_hypnograms(100, 1000, rng), rng, dimensions)
        started_at = time.process_time()
        probe = fit("sequence", nights)
        stated = probe.seconds(100_000, 0)
        seconds = time.process_time() - started_at
        print(f"sequence, 100 nights of {dimensions} dimensions: {seconds:.0f} s; stated {stated:.0f}")


if __name__ == "__main__":
    main()
