"""ContraWR's loss (Yang et al. 2023): an epoch should be nearer to its other view than to the "world".

The world representation is the paper's name for an average of the batch's embeddings, which replaces negatives.
"""

import torch
from torch import Tensor


def mean_world(positive: Tensor) -> Tensor:
    """Returns ContraWR's world representation (Yang et al. 2023): the mean embedding of the batch.

    Args:
        positive: The embeddings of one view, B × D, of unit length.

    Returns:
        Their mean, 1 × D.
    """
    return positive.mean(0, keepdim=True)


def weighted_world(anchor: Tensor, positive: Tensor, temperature: float) -> Tensor:
    """Returns the world representation of ContraWR+ (Yang et al. 2023): a batch mean weighted by similarity.

    Args:
        anchor: The embeddings of one view, B × D, of unit length.
        positive: The embeddings of the other view, B × D, of unit length.
        temperature: What the similarities are divided by before the softmax that gives the weights.

    Returns:
        For each anchor, the weighted mean of `positive`, B × D.
    """
    return (anchor @ positive.T / temperature).softmax(1) @ positive


def nearest_world(anchor: Tensor, positive: Tensor, top_k: int) -> Tensor:
    """Returns the world representation of AVG-KNN (Yang et al. 2023): the mean of each anchor's nearest neighbours.

    Args:
        anchor: The embeddings of one view, B × D, of unit length.
        positive: The embeddings of the other view, B × D, of unit length.
        top_k: How many other epochs to average. A smaller batch gives all of its other epochs.

    Returns:
        For each anchor, the mean of the nearest rows of `positive` other than its own, B × D.
    """
    similarity = (anchor.detach() @ positive.T).fill_diagonal_(-torch.inf)
    return positive[similarity.topk(min(top_k, len(anchor) - 1)).indices].mean(1)


def world_loss(anchor: Tensor, positive: Tensor, world: Tensor, sigma: float, margin: float) -> Tensor:
    """Returns ContraWR's triplet loss (Yang et al. 2023), in which the batch's average serves as the negative.

    Args:
        anchor: The embeddings of one view, B × D, of unit length.
        positive: The embeddings of the other view, B × D, of unit length.
        world: The average that the paper calls the world representation, B × D or 1 × D.
        sigma: The width of the Gaussian kernel that measures similarity.
        margin: How much more similar to the anchor the positive should be than the world.

    Returns:
        The mean hinge loss, a scalar.
    """

    def gaussian_similarity(other: Tensor) -> Tensor:
        """Returns the Gaussian kernel between each anchor and the same row of `other`, of shape B."""
        return torch.exp(-(anchor - other).square().sum(1) / (2 * sigma**2))

    return (gaussian_similarity(world) + margin - gaussian_similarity(positive)).relu().mean()
