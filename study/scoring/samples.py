"""What the report draws of a run, as small arrays: held-out embeddings, their spread, and a night's stages."""

import io

import numpy as np
import torch

from methods.base import Method
from methods.signal import N_STAGES
from reports.runs import Arrays
from study.scoring.embedding import Features
from study.scoring.probes import standardiser
from study.scoring.traits import MAX_RECORDINGS, near_distances, spaced_rows
from study.shards.manifest import RecordingEntry

PICTURE_EPOCHS, PICTURE_DIMS, EACH_STAGE = 900, 32, 1000


def packed(arrays: Arrays) -> bytes:
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _standardised(nights: list[np.ndarray]) -> torch.Tensor:
    scaler = standardiser(rows := torch.from_numpy(np.concatenate(nights)))
    return (rows - scaler["mean"]) / scaler["scale"]


def _components(nights: list[np.ndarray]) -> np.ndarray:
    left, values, _ = torch.linalg.svd(_standardised(nights), full_matrices=False)
    return (left * values)[:, :PICTURE_DIMS].numpy().astype(np.float16)


def _ages(entries: list[RecordingEntry]) -> np.ndarray:
    return np.array([np.nan if entry.age is None else entry.age for entry in entries])


def embedding_sample(features: Features, held_out: list[RecordingEntry]) -> Arrays:
    entries = held_out[:MAX_RECORDINGS]
    chosen = [spaced_rows(entry, PICTURE_EPOCHS // len(entries)) for entry in entries]
    sizes = [len(part) for part in chosen]
    return {
        "components": _components([features[e.name][r] for e, r in zip(entries, chosen, strict=True)]),
        "stage": np.concatenate([e.timeline()[1][r] for e, r in zip(entries, chosen, strict=True)]),
        "person": np.repeat([entry.subject for entry in entries], sizes),
        "night": np.repeat([entry.name for entry in entries], sizes),
        "age": np.repeat(_ages(entries), sizes),
    }


def night_sample(night: RecordingEntry, predicted: np.ndarray) -> Arrays:
    clock, stage = night.timeline()
    names = {"night_name": np.array(night.name), "night_clock": clock}
    return names | {"night_true": stage, "night_predicted": predicted.astype(np.int8)}


def stage_sample(features: Features, held_out: list[RecordingEntry]) -> Arrays:
    """Up to 1,000 epochs of each stage."""
    stages, rng = np.concatenate([entry.timeline()[1] for entry in held_out]), np.random.default_rng(0)
    chosen = np.zeros(len(stages), bool)
    for stage in range(N_STAGES):
        chosen[rng.permutation(np.flatnonzero(stages == stage))[:EACH_STAGE]] = True
    parts = np.split(chosen, np.cumsum([entry.epochs for entry in held_out])[:-1])
    rows = [features[entry.name][part] for entry, part in zip(held_out, parts, strict=True)]
    return {"stages_components": _components(rows), "stages_stage": stages[chosen]}


def spread_sample(features: Features, held_out: list[RecordingEntry]) -> Arrays:
    """A row a night: its epochs' mean distance to its nearest fifth, over all and then for each stage."""
    entries, spreads = held_out[:MAX_RECORDINGS], []
    chosen = [spaced_rows(entry, 1000) for entry in entries]
    rows = _standardised([features[e.name][r] for e, r in zip(entries, chosen, strict=True)])
    for entry, own, night in zip(entries, chosen, rows.split([len(own) for own in chosen]), strict=True):
        near, stage = near_distances(night, night), torch.from_numpy(entry.timeline()[1][own])
        spreads.append([float(part.mean()) for part in (near, *(near[stage == code] for code in range(N_STAGES)))])
    people = np.array([entry.subject for entry in entries])
    return {"spread": np.array(spreads), "spread_person": people, "spread_age": _ages(entries)}


@torch.no_grad()
def augmented_views(method: Method, epoch_uv: np.ndarray) -> Arrays:
    """The first channel under each augmentation. A draw that happens to leave it alone is drawn again."""
    signal, views = torch.tensor(epoch_uv)[None], {}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for name, transform in method.transforms().items():
            draws = (transform(signal.clone())[0, 0] for _ in range(30))
            views[name] = next((view for view in draws if not view.equal(signal[0, 0])), signal[0, 0]).numpy()
    return views
