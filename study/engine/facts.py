"""What a study records about itself, for its report and for MLflow."""

import functools
import importlib.metadata
import subprocess
from contextlib import suppress
from typing import Any

import numpy as np

from reports.metrics import STAGES
from reports.runs import Facts, scales_by_night
from study.common.errors import some
from study.ingest.cohorts.summary import cautions
from study.plans.config import make_config, recipe_names
from study.plans.data import StudyData
from study.plans.plan import Plan
from study.plans.space import Space
from study.record.folder import StudyFolder
from study.record.source import ROOT, source_hash
from study.scoring.model import build_network
from study.scoring.probes import NIGHT_EPOCHS
from study.scoring.samples import augmented_views, packed
from study.shards.codec import Packed, read_table

SPECTRUM_NIGHTS, SPECTRUM_EPOCHS = 8, 40
LIBRARIES = ("torch", "scikit-learn", "ray", "optuna")


@functools.cache
def code_version() -> str:
    """The release, the hash of its source, and in a checkout the commit."""
    parts = []
    with suppress(importlib.metadata.PackageNotFoundError):
        parts.append(importlib.metadata.version("sleepsweep"))
    parts.append(f"source {source_hash()}")
    if (ROOT / ".git").exists():
        with suppress(OSError, subprocess.CalledProcessError):
            describe = ["git", "describe", "--always", "--dirty"]
            parts.append(
                "git " + subprocess.check_output(describe, cwd=ROOT, text=True, stderr=subprocess.DEVNULL).strip()
            )
    return ", ".join(parts)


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


def _recipe_settings(plan: Plan) -> dict[str, dict[str, Any]]:
    if plan.config.recipe not in recipe_names():
        return {}
    recipe = make_config(plan.config.recipe, {})
    spaces = [Space(space.name, recipe, simulated=False) for space in plan.spaces]
    return {space.name: {name: space.base[name] for name in space.pinned} for space in spaces}


def gather_facts(plan: Plan, name: str) -> Facts:
    config, data, manifest = plan.config, plan.data, plan.data.cohort.manifest
    notes = list(dict.fromkeys([*cautions(manifest), *cautions(data.pretext_cohort.manifest)]))
    for space in plan.spaces:
        if remark := space.method.Params(**space.base).remark():
            notes.append(f"{space.title}: {remark}.")
        if "width" in space.pinned and any(":" in encoder for encoder in space.values("encoder")):
            notes.append(f"{space.title}: `width` changes nothing in an encoder of your own.")
    if any(run.role != "control" and scales_by_night(run.params) for run in plan.initial):
        scored = [entry for entry in manifest.recordings if any(entry.counts.values())]
        if partial := [e.name for e in scored if e.epochs < NIGHT_EPOCHS or sum(map(bool, e.counts.values())) < 3]:
            notes.append(
                f"Scaling within a night assumes a whole one. Of {len(scored)} scored recordings, {len(partial)} "
                f"are naps or fragments, with under three hours or three stages: {some(partial, 3)}."
            )
    return Facts(
        name=name,
        plan=config.plan,
        about=config.about,
        methods=config.methods,
        seeds=config.seeds,
        metric=config.metric,
        negligible=config.negligible,
        looks=max(1, len(config.looks_at)),
        most_seeds=config.until_decided,
        scored_people=sum(counts.any() for counts in data.cohort.subjects.values()),
        subjects=config.subjects,
        named_split=config.split is not None,
        train_apart=not config.pretext_data and set(data.splits[0].train).isdisjoint(data.splits[0].pretext),
        versions={name: importlib.metadata.version(name).partition("+")[0] for name in LIBRARIES},
        folds=len(data.splits),
        expected_runs=len(plan.initial) + len(plan.unnamed()),
        simulated=data.simulated,
        cohort=manifest.cohort,
        card=manifest.card,
        citation=manifest.citation,
        pretext_cohort=data.pretext_cohort.manifest.cohort if config.pretext_data else None,
        pretext_card=data.pretext_cohort.manifest.card if config.pretext_data else None,
        channels=manifest.channels,
        rate_hz=manifest.rate_hz,
        trim_wake_minutes=manifest.trim_wake_minutes,
        fingerprint=data.fingerprint,
        groups={group: len(people) for group, people in data.splits[0].model_dump().items()},
        paper={space.name: space.paper for space in plan.spaces},
        base={space.name: space.base for space in plan.spaces},
        axes=plan.axes,
        recipe=_recipe_settings(plan),
        starts={init: start.origin for init, start in data.starts.items()},
        figures=list(config.figures),
        equal_passes=config.passes is not None,
        notes=notes + plan.notes,
    )
