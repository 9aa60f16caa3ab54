import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from study.evaluation.target_probe import PENALTIES, ridge_weights


@pytest.mark.parametrize(("people", "dimensions", "outputs"), [(200, 30, 1), (200, 30, 3), (12, 40, 2), (30, 30, 1)])
@pytest.mark.parametrize("noise", [0.1, 3, 30])
def test_ridge_regression_is_scikit_learns(people, dimensions, outputs, noise):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(people, 5)) @ rng.normal(size=(5, dimensions)) + rng.normal(
        2, 0.3, (people, dimensions)
    )
    features[:, 0] = 0
    values = features[:, 1 : 1 + outputs] + noise * rng.normal(size=(people, outputs))
    expected = RidgeCV(PENALTIES * dimensions).fit(features, values).coef_.reshape(outputs, -1).T
    np.testing.assert_allclose(ridge_weights(features, values, PENALTIES * dimensions), expected, atol=1e-8)
