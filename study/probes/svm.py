"""A support vector machine with a Gaussian kernel. scikit-learn fits it, and it is kept as tensors."""

import math
from itertools import combinations

import torch
from torch import Tensor

from methods.signal import N_STAGES
from study.probes.base import EpochProbe, MaxEpochs
from study.probes.knn import COMPARED_EPOCHS, comparison_seconds, squared_distances
from study.probes.logistic import Penalty

#: Fitting takes time with the square of the epochs. So it takes more than these only if it is given their number.
MAX_EPOCHS = 20_000
#: The kernel of so many epochs is computed as one product of matrices, which is far faster than scikit-learn's way.
#: Fewer are quick either way, and more take too much memory.
PRECOMPUTED_EPOCHS = range(2000, 10_001)


def _kernel(rows: Tensor, known: Tensor) -> Tensor:
    """Returns the Gaussian kernel of each of `rows` with each row of `known`."""
    return squared_distances(rows, known).div_(-rows.shape[1]).exp_()


class SupportVectorMachine(EpochProbe):
    """Has a binary classifier for each pair of stages: its `dual` weight on each `support` vector, and its `bias`."""

    title = "a support vector machine with a Gaussian kernel"
    deterministic = True
    uses_gpu = True
    support: Tensor
    dual: Tensor
    bias: Tensor
    pairs: Tensor

    class Params(EpochProbe.Params):
        probe_penalty: Penalty = 1.0
        probe_max_epochs: MaxEpochs = COMPARED_EPOCHS

    def seconds(self, labelled: int, scored: int) -> float:
        """Takes two epochs in three to become support vectors."""
        size = min(labelled, self.params.probe_max_epochs or MAX_EPOCHS)
        slowness = 3 if size in PRECOMPUTED_EPOCHS else 20
        return comparison_seconds(size * (slowness * size + 2 * scored // 3), self.dimensions)

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Fits the classifiers, one against one."""
        from sklearn.svm import SVC

        stride = math.ceil(len(stages) / (self.params.probe_max_epochs or MAX_EPOCHS))
        features = features[::stride]
        stages = stages[::stride]
        present = stages.unique().cpu()
        if len(present) == 1:
            self.keep(support=features[:1], dual=torch.zeros(1, 1), bias=torch.ones(1), pairs=present.repeat(1, 2))
            return
        model = SVC(C=1 / self.params.probe_penalty, gamma=1 / features.shape[1])
        if len(stages) in PRECOMPUTED_EPOCHS:
            model.set_params(kernel="precomputed").fit(_kernel(features, features).cpu().numpy(), stages.cpu().numpy())
        else:
            model.fit(features.cpu().numpy(), stages.cpu().numpy())
        pairs = list(combinations(range(len(present)), 2))
        vector_class = torch.arange(len(present)).repeat_interleave(torch.tensor(model.n_support_))
        coefficients = torch.tensor(model.dual_coef_)
        dual = torch.zeros(len(vector_class), len(pairs), dtype=coefficients.dtype)
        for column, (a, b) in enumerate(pairs):
            dual[vector_class == a, column] = coefficients[b - 1, vector_class == a]
            dual[vector_class == b, column] = coefficients[a, vector_class == b]
        sign = 1 if len(present) > 2 else -1  # with two classes, scikit-learn flips the signs
        self.keep(
            support=features[torch.tensor(model.support_).long()],
            dual=sign * dual.float(),
            bias=sign * torch.tensor(model.intercept_).float(),
            pairs=present[torch.tensor(pairs)],
        )

    def classify(self, features: Tensor) -> Tensor:
        """Returns each stage's share of the classifiers' votes."""
        kernel = _kernel(features, self.support)
        winners = torch.where(kernel @ self.dual + self.bias > 0, self.pairs[:, 0], self.pairs[:, 1])
        return torch.nn.functional.one_hot(winners, N_STAGES).float().mean(1)
