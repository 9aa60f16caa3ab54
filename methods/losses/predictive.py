"""SleepDPC's two loss terms (Xiao et al. 2021). Both compare embeddings by inner products, without normalising."""

import torch
from torch import Tensor


def predictive_loss(predicted: Tensor, embedded: Tensor) -> Tensor:
    """Returns SleepDPC's predictive contrastive loss (Xiao et al. 2021).

    Each prediction must pick out the epoch that it was made for from all B × S epochs of the batch.

    Args:
        predicted: The predicted embeddings of each segment's last K epochs, B × K × D.
        embedded: The true embeddings of B segments of S consecutive epochs, B × S × D.

    Returns:
        The mean loss, a scalar.
    """
    positive_scores = (predicted * embedded[:, -predicted.shape[1] :]).sum(-1)
    return ((predicted @ embedded.flatten(0, 1).T).logsumexp(-1) - positive_scores).mean()


def discriminative_loss(embedded: Tensor) -> Tensor:
    """Returns SleepDPC's discriminative contrastive loss (Xiao et al. 2021).

    Each epoch must pick out the other epochs of its own segment from all other epochs of the batch.

    Args:
        embedded: The embeddings of B segments of S consecutive epochs, B × S × D.

    Returns:
        The mean loss, a scalar.
    """
    flat = embedded.flatten(0, 1)
    index = torch.arange(len(flat), device=flat.device)
    segment = index // embedded.shape[1]
    scores = (flat @ flat.T).masked_fill(index[:, None] == index, -torch.inf)
    same_segment_scores = scores.masked_fill(segment[:, None] != segment, -torch.inf)
    return (scores.logsumexp(1) - same_segment_scores.logsumexp(1)).mean()
