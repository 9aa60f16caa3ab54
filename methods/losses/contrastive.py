"""Contrastive and other losses on the cosine similarity of embeddings."""

import torch
from torch import Tensor
from torch.nn import functional as F


def _info_nce(vectors: Tensor, positive_index: Tensor, temperature: float) -> Tensor:
    """Returns the InfoNCE loss, in which each of n vectors must pick out its positive from the n − 1 others.

    Args:
        vectors: The embeddings, … × n × D. Any leading axes hold separate sets of n.
        positive_index: For each of the n vectors, the index of its positive.
        temperature: What the cosine similarities are divided by.

    Returns:
        The mean cross-entropy, a scalar.
    """
    unit = F.normalize(vectors, dim=-1)
    is_self = torch.eye(len(positive_index), dtype=torch.bool, device=unit.device)
    logits = (unit @ unit.transpose(-1, -2) / temperature).masked_fill(is_self, -torch.inf)
    return F.cross_entropy(logits.flatten(0, -2), positive_index.expand(logits.shape[:-1]).flatten())


def nt_xent(view1: Tensor, view2: Tensor, temperature: float) -> Tensor:
    """Returns SimCLR's normalised temperature-scaled cross-entropy (Chen et al. 2020).

    Each of the 2B embeddings must pick out the other view of its own epoch from the 2B − 1 others.

    Args:
        view1: The embeddings of each epoch's first view, B × D.
        view2: The embeddings of each epoch's second view, B × D.
        temperature: What the cosine similarities are divided by.

    Returns:
        The mean loss, a scalar.
    """
    positive_index = torch.arange(2 * len(view1), device=view1.device).roll(len(view1))
    return _info_nce(torch.cat([view1, view2]), positive_index, temperature)


def diverse_loss(time1: Tensor, time2: Tensor, spectrum1: Tensor, spectrum2: Tensor, temperature: float) -> Tensor:
    """Returns mulEEG's diverse loss (Kumar, Reddy et al. 2022), which keeps its two encoders complementary.

    Among an epoch's four embeddings, each must pick out the one from the same encoder. Other epochs play no part.

    Args:
        time1: The time encoder's embeddings of the first view, B × D.
        time2: The time encoder's embeddings of the second view, B × D.
        spectrum1: The spectrogram encoder's embeddings of the first view, B × D.
        spectrum2: The spectrogram encoder's embeddings of the second view, B × D.
        temperature: What the cosine similarities are divided by.

    Returns:
        The mean loss, a scalar.
    """
    positive_index = torch.arange(4, device=time1.device) ^ 1  # 1, 0, 3, 2
    return _info_nce(torch.stack([time1, time2, spectrum1, spectrum2], 1), positive_index, temperature)


def queue_loss(anchor: Tensor, positive: Tensor, queue: Tensor, temperature: float) -> Tensor:
    """Returns MoCo's InfoNCE loss (He et al. 2020): each anchor must pick out its positive from a queue of negatives.

    Args:
        anchor: The embeddings of one view, B × D.
        positive: The embeddings of the other view, B × D.
        queue: The negatives, Q × D.
        temperature: What the cosine similarities are divided by.

    Returns:
        The mean loss, a scalar.
    """
    anchor, positive, queue = (F.normalize(vectors, dim=1) for vectors in (anchor, positive, queue))
    logits = torch.cat([(anchor * positive).sum(1, keepdim=True), anchor @ queue.T], 1) / temperature
    return -logits.log_softmax(1)[:, 0].mean()


def negative_cosine(prediction: Tensor, target: Tensor) -> Tensor:
    """Returns the negative cosine similarity, the loss of BYOL (Grill et al. 2020) and SimSiam (Chen and He 2021).

    Args:
        prediction: The predicted embeddings, B × D.
        target: The embeddings to match, B × D. No gradient reaches them.

    Returns:
        The mean loss, a scalar from −1 to 1.
    """
    return -F.cosine_similarity(prediction, target.detach()).mean()
