"""What an embedding holds besides the stage: who the person is, their age, and how their nights spread."""

import numpy as np
import torch
from torch import Tensor

from study.scoring.embedding import Features
from study.scoring.probes import nearest, standardiser
from study.shards.manifest import RecordingEntry

MAX_RECORDINGS, EPOCHS_EACH = 40, 150
NEAREST_SHARE = 0.2


def spaced_rows(entry: RecordingEntry, count: int = EPOCHS_EACH) -> np.ndarray:
    return np.linspace(0, entry.epochs - 1, min(count, entry.epochs)).astype(int)


def _identity(nights: list[Tensor], people: np.ndarray, share: float = 1, seed: int = 0) -> dict[str, float]:
    """From other nights if everyone has two; else from each night's first half to its second.

    Epochs next to each other are alike for other reasons, so they are never mixed at random.
    It learns from `share` of the epochs on the known side.
    """
    names, person, nights_each = np.unique(people, return_inverse=True, return_counts=True)
    if len(names) < 2:
        return {}
    across = nights_each.min() > 1
    last = {who: index for index, who in enumerate(person)}
    asked = [
        np.full(len(night), last[person[index]] == index) if across else np.arange(len(night)) >= len(night) / 2
        for index, night in enumerate(nights)
    ]
    query = torch.from_numpy(np.concatenate(asked))
    rows, who = torch.cat(nights), torch.from_numpy(np.repeat(person, [len(night) for night in nights]))
    if not query.any():
        return {}
    known = (~query).nonzero()[:, 0]
    if share < 1:
        known = known[np.random.default_rng([seed, 6]).permutation(len(known))[: max(1, round(share * len(known)))]]
    right = (who[known][nearest(rows[known], rows[query])].mode(1).values == who[query]).float()
    recall = [float(right[who[query] == one].mean()) for one in who[query].unique()]
    return {"identity_accuracy": float(np.mean(recall)), "identity_chance": 1 / len(names)}


def _age(known: list[tuple[Tensor, float]], asked: list[tuple[Tensor, float]]) -> dict[str, float]:
    if not asked or len({age for _, age in known}) < 2:
        return {}
    ages = torch.cat([torch.full((len(night),), float(age)) for night, age in known])
    rows = torch.cat([night for night, _ in known])
    errors = [float((ages[nearest(rows, night)].mean(1) - age).abs().mean()) for night, age in asked]
    blind = [abs(float(ages.mean()) - age) for _, age in asked]
    return {"age_error_years": float(np.mean(errors)), "age_error_blind_years": float(np.mean(blind))}


def near_distances(night: Tensor, other: Tensor) -> Tensor:
    """Each epoch's mean distance to the nearest fifth of the other night's epochs, per √dimension."""
    distances = torch.cdist(night, other).sort(1).values[:, int(night is other) :]
    return distances[:, : max(1, round(NEAREST_SHARE * len(other)))].mean(1) / night.shape[1] ** 0.5


def _spread(nights: list[Tensor], people: np.ndarray) -> dict[str, float]:
    found: dict[str, list[float]] = {}
    for i, night in enumerate(nights):
        for j, other in enumerate(nights):
            kind = "within_night" if i == j else "between_nights" if people[i] == people[j] else "between_people"
            if len(other) > (i == j):
                found.setdefault(f"spread_{kind}", []).append(float(near_distances(night, other).mean()))
    return {name: float(np.mean(values)) for name, values in found.items()}


def _effective_rank(rows: Tensor) -> float:
    """The exponential of the entropy of the singular values: about how many directions are in use."""
    values = torch.linalg.svdvals((rows - rows.mean(0))[:: max(1, len(rows) // 500)])
    return float(torch.special.entr(values / values.sum()).sum().exp())


def measure_traits(features: Features, train: list[RecordingEntry], held_out: list[RecordingEntry]) -> dict[str, float]:
    """On the held-out people, with features standardised on the training people."""
    train, held_out = train[:MAX_RECORDINGS], held_out[:MAX_RECORDINGS]
    nights = {entry.name: torch.from_numpy(features[entry.name][spaced_rows(entry)]) for entry in train + held_out}
    scaler = standardiser(torch.cat([nights[entry.name] for entry in train]))
    nights = {name: (rows - scaler["mean"]) / scaler["scale"] for name, rows in nights.items()}
    held, people = [nights[entry.name] for entry in held_out], np.array([entry.subject for entry in held_out])
    aged = ([(nights[e.name], e.age) for e in group if e.age is not None] for group in (train, held_out))
    rank = _effective_rank(torch.cat(list(nights.values())))
    return {"effective_rank": rank, **_identity(held, people), **_age(*aged), **_spread(held[:12], people)}


def identity_at(features: Features, held_out: list[RecordingEntry], share: float, seed: int) -> dict[str, float]:
    """How well a person is recognised by ten neighbours among `share` of the held-out people's known epochs."""
    entries = held_out[:MAX_RECORDINGS]
    nights = [torch.from_numpy(features[entry.name][spaced_rows(entry, 1000)]) for entry in entries]
    scaler, people = standardiser(torch.cat(nights)), np.array([entry.subject for entry in entries])
    found = _identity([(night - scaler["mean"]) / scaler["scale"] for night in nights], people, share, seed)
    return {"identity_at_share": found["identity_accuracy"]} if found else {}
