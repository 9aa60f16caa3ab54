"""Measures what an embedding holds besides the stage: who the person is, their age, and how their nights scatter."""

import numpy as np
import torch
from torch import Tensor

from study.evaluation.embedding import Features
from study.probes.base import mean_and_scale
from study.shards.manifest import RecordingEntry

MAX_RECORDINGS = 40
EPOCHS_PER_RECORDING = 150
NEAREST_SHARE = 0.2
NEIGHBOURS = 10


def nearest_neighbours(known: Tensor, queries: Tensor) -> Tensor:
    """Returns, for each query, the indices of the ten nearest rows of `known`, by Euclidean distance."""
    count = min(NEIGHBOURS, len(known))
    return torch.cat([torch.cdist(part, known).topk(count, largest=False).indices for part in queries.split(256)])


def evenly_spaced_rows(entry: RecordingEntry, count: int = EPOCHS_PER_RECORDING) -> np.ndarray:
    """Returns the indices of up to `count` epochs, spread evenly over a recording."""
    return np.linspace(0, entry.epochs - 1, min(count, entry.epochs)).astype(int)


def _query_mask(nights: list[Tensor], person_of_night: np.ndarray) -> Tensor:
    """Returns, for each epoch of these nights, whether its person is to be guessed from the other epochs.

    If everyone has two nights, those are each person's last night. Otherwise they are the second half of each night.
    Neighbouring epochs are alike for other reasons, so they are never split at random.
    """
    if np.bincount(person_of_night).min() > 1:
        last_night = {person: index for index, person in enumerate(person_of_night)}
        masks = [np.full(len(night), last_night[person_of_night[index]] == index) for index, night in enumerate(nights)]
    else:
        masks = [np.arange(len(night)) >= len(night) / 2 for night in nights]
    return torch.from_numpy(np.concatenate(masks))


def _subject_identification_accuracy(
    nights: list[Tensor], people: np.ndarray, share: float = 1, seed: int = 0
) -> dict[str, float]:
    """Returns the balanced accuracy with which ten nearest neighbours tell whose an epoch is, and that of chance.

    Args:
        nights: Each night's embeddings.
        people: Each night's person. With fewer than two people, nothing is returned.
        share: The share of the reference epochs that the neighbours are taken from.
        seed: The seed that chooses that share.
    """
    names, person_of_night = np.unique(people, return_inverse=True)
    if len(names) < 2:
        return {}
    is_query = _query_mask(nights, person_of_night)
    if not is_query.any():
        return {}
    embeddings = torch.cat(nights)
    person = torch.from_numpy(np.repeat(person_of_night, [len(night) for night in nights]))
    references = (~is_query).nonzero()[:, 0]
    if share < 1:
        shuffled = np.random.default_rng([seed, 6]).permutation(len(references))
        references = references[shuffled[: max(1, round(share * len(references)))]]
    votes = person[references][nearest_neighbours(embeddings[references], embeddings[is_query])]
    true_person = person[is_query]
    correct = (votes.mode(1).values == true_person).float()
    recalls = [float(correct[true_person == index].mean()) for index in true_person.unique()]
    return {"identity_accuracy": float(np.mean(recalls)), "identity_chance": 1 / len(names)}


def _age_errors(train: list[tuple[Tensor, float]], held_out: list[tuple[Tensor, float]]) -> dict[str, float]:
    """Returns the mean absolute error of ages guessed by ten nearest neighbours, and that of guessing the mean age.

    Both arguments list nights as their embeddings and the person's age. With too few ages, nothing is returned.
    """
    if not held_out or len({age for _, age in train}) < 2:
        return {}
    ages = torch.cat([torch.full((len(night),), float(age)) for night, age in train])
    references = torch.cat([night for night, _ in train])
    errors = [
        float((ages[nearest_neighbours(references, night)].mean(1) - age).abs().mean()) for night, age in held_out
    ]
    errors_of_mean = [abs(float(ages.mean()) - age) for _, age in held_out]
    return {"age_error_years": float(np.mean(errors)), "age_error_blind_years": float(np.mean(errors_of_mean))}


def distance_to_nearest_fifth(night: Tensor, other: Tensor) -> Tensor:
    """Returns each epoch's mean distance to the nearest fifth of the other night's epochs, divided by √dimensions."""
    distances = torch.cdist(night, other).sort(1).values
    if night is other:
        distances = distances[:, 1:]  # not the epoch's distance to itself
    return distances[:, : max(1, round(NEAREST_SHARE * len(other)))].mean(1) / night.shape[1] ** 0.5


def _mean_distances(nights: list[Tensor], people: np.ndarray) -> dict[str, float]:
    """Returns how far embeddings lie apart within a night, between one person's nights, and between people."""
    distances: dict[str, list[float]] = {}
    for i, night in enumerate(nights):
        for j, other in enumerate(nights):
            if i == j and len(night) < 2:
                continue
            if i == j:
                name = "spread_within_night"
            else:
                name = "spread_between_nights" if people[i] == people[j] else "spread_between_people"
            distances.setdefault(name, []).append(float(distance_to_nearest_fifth(night, other).mean()))
    return {name: float(np.mean(values)) for name, values in distances.items()}


def _effective_rank(embeddings: Tensor) -> float:
    """Returns about how many directions the embeddings use: their effective rank (Roy and Vetterli 2007).

    That is the exponential of the entropy of their singular values.
    """
    values = torch.linalg.svdvals((embeddings - embeddings.mean(0))[:: max(1, len(embeddings) // 500)])
    return float(torch.special.entr(values / values.sum()).sum().exp())


def measure_diagnostics(
    features: Features, train: list[RecordingEntry], held_out: list[RecordingEntry]
) -> dict[str, float]:
    """Returns an embedding's effective rank, and how well it tells the held-out people's identity and age.

    It uses a sample of epochs from up to 40 recordings of each group, standardised on the training people.
    """
    train = train[:MAX_RECORDINGS]
    held_out = held_out[:MAX_RECORDINGS]
    nights = {
        entry.name: torch.from_numpy(features[entry.name][evenly_spaced_rows(entry)]) for entry in train + held_out
    }
    mean, scale = mean_and_scale(torch.cat([nights[entry.name] for entry in train]))
    nights = {name: (rows - mean) / scale for name, rows in nights.items()}
    held_out_nights = [nights[entry.name] for entry in held_out]
    people = np.array([entry.subject for entry in held_out])

    def with_ages(entries: list[RecordingEntry]) -> list[tuple[Tensor, float]]:
        return [(nights[entry.name], entry.age) for entry in entries if entry.age is not None]

    return {
        "effective_rank": _effective_rank(torch.cat(list(nights.values()))),
        **_subject_identification_accuracy(held_out_nights, people),
        **_age_errors(with_ages(train), with_ages(held_out)),
        **_mean_distances(held_out_nights[:12], people),
    }


def subject_identification_with_few_epochs(
    features: Features, held_out: list[RecordingEntry], share: float, seed: int
) -> dict[str, float]:
    """Returns how well nearest neighbours identify the held-out people, given only a `share` of their other epochs."""
    entries = held_out[:MAX_RECORDINGS]
    nights = [torch.from_numpy(features[entry.name][evenly_spaced_rows(entry, 1000)]) for entry in entries]
    mean, scale = mean_and_scale(torch.cat(nights))
    nights = [(night - mean) / scale for night in nights]
    accuracy = _subject_identification_accuracy(nights, np.array([entry.subject for entry in entries]), share, seed)
    return {"identity_at_share": accuracy["identity_accuracy"]} if accuracy else {}
