"""Samples what the report draws of a run, as small arrays: held-out embeddings, their scatter, and a night's stages."""

import io

import numpy as np
import torch

from methods.signal import N_STAGES
from reports.runs import Arrays
from study.evaluation.diagnostics import MAX_RECORDINGS, distance_to_nearest_fifth, evenly_spaced_rows
from study.evaluation.embedding import Features
from study.probes.base import standardise
from study.shards.manifest import RecordingEntry

SAMPLE_EPOCHS = 900
PRINCIPAL_COMPONENTS = 32
EPOCHS_PER_STAGE = 1000


def to_npz(arrays: Arrays) -> bytes:
    """Returns named arrays as the bytes of a compressed `.npz` file."""
    buffer = io.BytesIO()
    np.savez_compressed(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def _standardised(nights: list[np.ndarray]) -> torch.Tensor:
    """Joins several nights' embeddings, and scales each dimension to mean 0 and deviation 1."""
    return standardise(torch.from_numpy(np.concatenate(nights)))


def _principal_components(nights: list[np.ndarray]) -> np.ndarray:
    """Returns the first 32 principal components of several nights' standardised embeddings, in float16."""
    left, singular_values, _ = torch.linalg.svd(_standardised(nights), full_matrices=False)
    return (left * singular_values)[:, :PRINCIPAL_COMPONENTS].numpy().astype(np.float16)


def _ages(entries: list[RecordingEntry]) -> np.ndarray:
    """Returns the age of each recording's person, or NaN where it is not known."""
    return np.array([np.nan if entry.age is None else entry.age for entry in entries])


def embedding_sample(features: Features, held_out: list[RecordingEntry]) -> Arrays:
    """Returns the principal components of about 900 held-out epochs, with each one's stage, person, night and age."""
    entries = held_out[:MAX_RECORDINGS]
    chosen = [(entry, evenly_spaced_rows(entry, SAMPLE_EPOCHS // len(entries))) for entry in entries]
    sizes = [len(rows) for _, rows in chosen]
    return {
        "components": _principal_components([features[entry.name][rows] for entry, rows in chosen]),
        "stage": np.concatenate([entry.stages()[rows] for entry, rows in chosen]),
        "person": np.repeat([entry.subject for entry in entries], sizes),
        "night": np.repeat([entry.name for entry in entries], sizes),
        "age": np.repeat(_ages(entries), sizes),
    }


def night_sample(night: RecordingEntry, predicted: np.ndarray) -> Arrays:
    """Returns one night's name, epoch numbers, true stages and predicted stages, for drawing its hypnogram."""
    return {
        "night_name": np.array(night.name),
        "night_clock": night.epoch_numbers(),
        "night_true": night.stages(),
        "night_predicted": predicted.astype(np.int8),
    }


def stage_sample(features: Features, held_out: list[RecordingEntry]) -> Arrays:
    """Returns the principal components and stages of up to 1,000 random held-out epochs of each stage."""
    stages = np.concatenate([entry.stages() for entry in held_out])
    rng = np.random.default_rng(0)
    chosen = np.zeros(len(stages), bool)
    for stage in range(N_STAGES):
        chosen[rng.permutation(np.flatnonzero(stages == stage))[:EPOCHS_PER_STAGE]] = True
    masks = np.split(chosen, np.cumsum([entry.epochs for entry in held_out])[:-1])
    nights = [features[entry.name][mask] for entry, mask in zip(held_out, masks, strict=True)]
    return {"stages_components": _principal_components(nights), "stages_stage": stages[chosen]}


def spread_sample(features: Features, held_out: list[RecordingEntry]) -> Arrays:
    """Returns how scattered each held-out night's embeddings are, over all its epochs and then in each stage.

    The measure is an epoch's mean distance to the nearest fifth of its night.
    """
    entries = held_out[:MAX_RECORDINGS]
    chosen = [(entry, evenly_spaced_rows(entry, 1000)) for entry in entries]
    embeddings = _standardised([features[entry.name][rows] for entry, rows in chosen])
    spreads = []
    for (entry, rows), night in zip(chosen, embeddings.split([len(rows) for _, rows in chosen]), strict=True):
        distances = distance_to_nearest_fifth(night, night)
        stages = torch.from_numpy(entry.stages()[rows])
        by_stage = [float(distances[stages == stage].mean()) for stage in range(N_STAGES)]
        spreads.append([float(distances.mean()), *by_stage])
    people = np.array([entry.subject for entry in entries])
    return {"spread": np.array(spreads), "spread_person": people, "spread_age": _ages(entries)}
