"""Samples what the report draws of the signal itself: its spectra by stage, and an epoch under each augmentation."""

import numpy as np
import torch

from methods.base import Method
from reports.metrics import STAGES
from reports.runs import Arrays
from study.evaluation.figure_samples import to_npz
from study.plans.channels import channel_indices, chosen_channels
from study.plans.data import StudyData
from study.plans.plan import Plan
from study.record.folder import StudyFolder
from study.shards.codec import read_epochs
from study.training.network import build_network

SPECTRUM_NIGHTS = 8
SPECTRUM_EPOCHS = 40


def stage_spectra(data: StudyData, channel: int) -> dict[str, list[float]]:
    """Returns each stage's median Welch spectrum of one channel, and under `hz` the frequencies.

    It samples epochs from the eight training nights that have the most different stages.
    """
    from scipy.signal import welch

    rate_hz = data.signal.rate_hz
    entries = sorted(data.cohort.recordings_of(data.splits[0].train), key=lambda entry: -entry.stage_count)
    signals_by_stage: dict[str, list[np.ndarray]] = {stage: [] for stage in STAGES}
    for entry in entries[:SPECTRUM_NIGHTS]:
        night = read_epochs(data.cohort.shard(entry))
        for code, stage in enumerate(STAGES):
            rows = np.flatnonzero(entry.stages() == code)
            signals_by_stage[stage] += list(night.microvolts(rows[:: 1 + len(rows) // SPECTRUM_EPOCHS])[:, channel])
    spectra: dict[str, list[float]] = {}
    for stage, signals in signals_by_stage.items():
        if signals:
            hz, power = welch(np.array(signals), rate_hz, nperseg=round(4 * rate_hz))
            shown = (hz >= 0.5) & (hz <= 40)
            spectra |= {"hz": hz[shown].tolist(), stage: np.median(power, 0)[shown].tolist()}
    return spectra


@torch.no_grad()
def _augment(method: Method, epoch_uv: np.ndarray) -> Arrays:
    """Returns an epoch's first channel under each of a method's augmentations, by name.

    A random draw that happens to leave the signal unchanged is drawn again.
    """
    signal = torch.tensor(epoch_uv)[None]
    original = signal[0, 0]
    augmented = {}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for name, transform in method.transforms().items():
            draws = (transform(signal.clone())[0, 0] for _ in range(30))
            augmented[name] = next((draw for draw in draws if not draw.equal(original)), original).numpy()
    return augmented


def save_augmented_epochs(plan: Plan, study: StudyFolder) -> None:
    """Stores one training epoch under each method's augmentations. It is an N2 epoch of median amplitude, if any."""
    cohort = plan.data.cohort
    entry = max(cohort.recordings_of(plan.data.splits[0].train), key=lambda entry: entry.counts["N2"])
    rows = np.flatnonzero(entry.stages() == STAGES.index("N2")) if entry.counts["N2"] else np.arange(entry.epochs)
    epochs = read_epochs(cohort.shard(entry)).microvolts(rows)
    channel = plan.channels_read()[0]
    epoch = epochs[np.argsort(epochs[:, channel].std(-1))[len(epochs) // 2]]
    augmented: Arrays = {}
    for space in plan.spaces:
        method = build_network(space.name, space.network_params(space.base), plan.data.signal)
        indices = channel_indices(plan.data.signal, chosen_channels(space.method.Params, space.base))
        if indices[0] == channel:  # the figure sets them beside that channel as it was recorded
            augmented |= {f"{space.title}/{name}": signal for name, signal in _augment(method, epoch[indices]).items()}
    if augmented:
        study.augmented_epochs_file.write(to_npz({"recorded": epoch[channel]} | augmented))
