"""A study's best model as an MLflow `pyfunc` model, with no pickled code in it."""

import importlib.metadata
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from reports.metrics import STAGES
from reports.runs import Run
from study.common.locations import Location
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.record.folder import StudyFolder
from study.scoring.model import restore, whole_model


class _Model:
    def __init__(self, path: str) -> None:
        self.stager, self.montage = restore(load_checkpoint(Location.of(path)))

    def predict(self, model_input: np.ndarray, params: dict[str, Any] | None = None) -> Any:
        """Consecutive epochs, n × channels × samples in µV, to a stage and its probabilities for each."""
        import pandas as pd

        signal, spec = np.asarray(model_input, np.float32), self.stager.network.signal
        if signal.shape[1:] != (spec.channels, spec.samples):
            raise ValueError(f"expected n × {spec.channels} × {spec.samples} in µV, not {signal.shape}")
        probabilities, _ = self.stager.stage(signal, np.arange(len(signal)))
        frame = pd.DataFrame(probabilities, columns=[f"p_{stage}" for stage in STAGES])
        frame.insert(0, "stage", np.array(STAGES)[probabilities.argmax(1)])
        return frame


def _load_pyfunc(path: str) -> _Model:
    """MLflow calls this by name."""
    return _Model(path)


def save_model(study: StudyFolder, run: Run, folder: Path) -> None:
    import mlflow.pyfunc

    with tempfile.TemporaryDirectory() as staging:
        file = Path(staging, "model.pt")
        save_checkpoint(Location.of(file), whole_model(study, run))
        # sleepsweep itself is left out: it is on no index, where a stranger's package could answer to the name.
        requirements = [f"torch=={importlib.metadata.version('torch').partition('+')[0]}"]
        mlflow.pyfunc.save_model(
            str(folder), loader_module=__name__, data_path=str(file), pip_requirements=requirements
        )
