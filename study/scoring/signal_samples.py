"""What the report draws of the signal itself: its spectra by stage, and an epoch under each augmentation."""

import numpy as np

from reports.metrics import STAGES
from study.plans.data import StudyData
from study.plans.plan import Plan
from study.record.folder import StudyFolder
from study.scoring.model import build_network
from study.scoring.samples import augmented_views, packed
from study.shards.codec import Packed, read_table

SPECTRUM_NIGHTS, SPECTRUM_EPOCHS = 8, 40


def stage_spectra(data: StudyData) -> dict[str, list[float]]:
    """The first channel's median Welch spectrum, over some epochs of the training nights with the most stages."""
    from scipy.signal import welch

    cohort, rate_hz = data.cohort, data.signal.rate_hz
    entries = sorted(cohort.recordings_of(data.splits[0].train), key=lambda e: -sum(map(bool, e.counts.values())))
    epochs: dict[str, list[np.ndarray]] = {stage: [] for stage in STAGES}
    for entry in entries[:SPECTRUM_NIGHTS]:
        night, stage = Packed.from_table(read_table(cohort.shard(entry))), entry.timeline()[1]
        for code, name in enumerate(STAGES):
            rows = np.flatnonzero(stage == code)
            epochs[name] += list(night.microvolts(rows[:: 1 + len(rows) // SPECTRUM_EPOCHS])[:, 0])
    spectra: dict[str, list[float]] = {}
    for name, signals in epochs.items():
        if signals:
            hz, power = welch(np.array(signals), rate_hz, nperseg=round(4 * rate_hz))
            shown = (hz >= 0.5) & (hz <= 40)
            spectra |= {"hz": hz[shown].tolist(), name: np.median(power, 0)[shown].tolist()}
    return spectra


def store_views(plan: Plan, study: StudyFolder) -> None:
    """A training night's epoch of middling size, in N2 if it has any, under each method's augmentations."""
    cohort, views = plan.data.cohort, dict[str, np.ndarray]()
    entry = max(cohort.recordings_of(plan.data.splits[0].train), key=lambda entry: entry.counts["N2"])
    rows = np.flatnonzero((entry.timeline()[1] == STAGES.index("N2")) | (not entry.counts["N2"]))
    epochs = Packed.from_table(read_table(cohort.shard(entry))).microvolts(rows)
    epoch = epochs[np.argsort(epochs[:, 0].std(-1))[len(epochs) // 2]]
    for space in plan.spaces:
        own = augmented_views(build_network(space.name, space.base, plan.data.signal), epoch)
        views |= {f"{space.title}/{name}": view for name, view in own.items()}
    if views:
        study.views.write(packed({"recorded": epoch[0]} | views))
