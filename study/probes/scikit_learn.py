"""Makes a probe of any scikit-learn classifier."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from methods.signal import N_STAGES
from study.probes.base import EpochProbe


class ScikitLearnProbe(EpochProbe):
    """The classifier that `build` returns. It is stored by skops, which runs no pickled code."""

    build: Callable[[], Any]
    classifier: Any = None

    def fit_epochs(self, features: Tensor, stages: Tensor) -> None:
        """Fits a new classifier. Without a `random_state` it draws from NumPy's generator, with the run's seed."""
        self.classifier = self.build()
        self.classifier.fit(features.numpy(), stages.numpy())

    def classify(self, features: Tensor) -> Tensor:
        """Returns the classifier's probabilities, or if it has none, 1 for the stage that it predicts."""
        if not hasattr(self.classifier, "predict_proba"):
            return torch.eye(N_STAGES)[self.classifier.predict(features.numpy())]
        probabilities = np.zeros((len(features), N_STAGES), np.float32)
        probabilities[:, self.classifier.classes_] = self.classifier.predict_proba(features.numpy())
        return torch.from_numpy(probabilities)

    def get_extra_state(self) -> Tensor:
        """Returns the fitted classifier as bytes."""
        import skops.io

        return torch.frombuffer(bytearray(skops.io.dumps(self.classifier)), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        """Loads the classifier. It trusts the types of scikit-learn, and of the packages that `build` takes from."""
        import skops.io

        stored = state.numpy().tobytes()
        new = self.build()
        parts = [self.build, type(new), *(type(part) for part in new.get_params().values() if hasattr(part, "fit"))]
        packages = {"sklearn", "numpy", *(part.__module__.partition(".")[0] for part in parts)}
        trusted = [name for name in skops.io.get_untrusted_types(data=stored) if name.partition(".")[0] in packages]
        self.classifier = skops.io.loads(stored, trusted)


@functools.cache
def probe_class_of(build: Callable[[], Any]) -> type[ScikitLearnProbe]:
    """Returns the class of probes that a function makes. Raises TypeError if that returns no classifier."""
    from sklearn.base import is_classifier

    built = build()
    if not (hasattr(built, "__sklearn_tags__") and is_classifier(built)):
        raise TypeError(f"it returned {type(built).__name__}, which is no classifier")
    title = f"scikit-learn's {' '.join(repr(built).split())} on the frozen, standardised embedding"
    return type(type(built).__name__, (ScikitLearnProbe,), {"build": staticmethod(build), "title": title})
