"""A hidden Markov model over logistic regression, which knows that stages last and which tend to follow which."""

from collections.abc import Sequence

import torch
from torch import Tensor

from methods.signal import N_STAGES
from study.probes.base import Night
from study.probes.logistic import Logistic

#: Before any label is seen, a stage is taken to stay with this probability. That counts as so many transitions.
PRIOR_STAY = 0.85
PRIOR_TRANSITIONS = 10
#: An exported model takes up to 2 to this power epochs, which is more than the longest recording has.
EXPORTED_DOUBLINGS = 16


def running_products(matrices: Tensor) -> Tensor:
    """Returns, for each of n × 5 × 5 matrices, the product of all up to it, scaled to add up to 1.

    Each round doubles the reach of a product, so that there is no loop over the epochs, which could not be exported.
    """
    rows = torch.arange(matrices.shape[0])
    for doubling in range(EXPORTED_DOUBLINGS if torch.compiler.is_exporting() else len(matrices).bit_length()):
        earlier = rows - 2**doubling
        matrices = torch.where((earlier >= 0)[:, None, None], matrices[earlier.clamp(0)] @ matrices, matrices)
        matrices = matrices / matrices.sum((1, 2), keepdim=True)
    return matrices


class HiddenMarkov(Logistic):
    """Gives each stage's probability given the whole stretch between two gaps, by the forward-backward algorithm."""

    title = "a hidden Markov model over logistic regression on the frozen, standardised embedding"
    shares: Tensor
    transitions: Tensor

    def fit(self, nights: Sequence[Night]) -> None:
        """Fits the regression, and counts the stages, and the transitions between labelled neighbours."""
        super().fit(nights)
        counts = torch.zeros(N_STAGES)
        pairs = torch.zeros(N_STAGES**2)
        for _, epoch_numbers, stages in nights:
            is_pair = (epoch_numbers.diff() == 1) & (stages[:-1] >= 0) & (stages[1:] >= 0)
            pairs += torch.bincount((N_STAGES * stages[:-1] + stages[1:])[is_pair], minlength=N_STAGES**2)
            counts += torch.bincount(stages[stages >= 0], minlength=N_STAGES)
        shares = counts / counts.sum()
        prior = PRIOR_STAY * torch.eye(N_STAGES) + (1 - PRIOR_STAY) * shares
        transitions = pairs.view(N_STAGES, N_STAGES) + PRIOR_TRANSITIONS * prior
        self.keep(shares=shares, transitions=transitions / transitions.sum(1, keepdim=True))

    def forward(self, features: Tensor, epoch_numbers: Tensor) -> Tensor:
        """Smooths the regression's probabilities. After a gap, nothing is known but the stages' shares."""
        likelihoods = super().forward(features, epoch_numbers) / self.shares.clamp_min(1e-9)
        rows = torch.arange(features.shape[0])
        follows = epoch_numbers - epoch_numbers[(rows - 1).clamp(0)] == 1
        steps = torch.where(follows[:, None, None], self.transitions, self.shares) * likelihoods[:, None]
        forward = running_products(steps).sum(1)
        from_here = running_products(steps.flip(0).mT).flip(0).sum(1)
        last = features.shape[0] - 1
        backward = torch.where((rows < last)[:, None], from_here[(rows + 1).clamp(max=last)], 1.0)
        joint = forward * backward
        return joint / joint.sum(1, keepdim=True)
