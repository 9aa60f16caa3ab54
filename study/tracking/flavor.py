"""Saves and loads a study's best model as an MLflow `pyfunc` model, with no pickled code in it."""

import importlib.metadata
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from reports.metrics import STAGES
from reports.runs import Run
from study.common.locations import Location
from study.evaluation.model import load_model, restore_stager
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.record.folder import StudyFolder


class _Model:
    """A network and its probe, with the `predict` method that MLflow calls."""

    def __init__(self, path: str) -> None:
        self.stager = restore_stager(load_checkpoint(Location.of(path)))

    def predict(self, model_input: np.ndarray, params: dict[str, Any] | None = None) -> Any:
        """Returns a DataFrame of each epoch's stage and probabilities, for (epochs, channels, samples) in µV."""
        import pandas as pd

        signal = np.asarray(model_input, np.float32)
        spec = self.stager.network.signal
        if signal.shape[1:] != (spec.channels, spec.samples):
            raise ValueError(f"expected n × {spec.channels} × {spec.samples} in µV, not {signal.shape}")
        probabilities, _ = self.stager.stage_night(signal, np.arange(len(signal)))
        frame = pd.DataFrame(probabilities, columns=[f"p_{stage}" for stage in STAGES])
        frame.insert(0, "stage", np.array(STAGES)[probabilities.argmax(1)])
        return frame


def _load_pyfunc(path: str) -> _Model:
    """Loads the model from its checkpoint. MLflow calls this by name."""
    return _Model(path)


def save_model(study: StudyFolder, run: Run, folder: Path) -> None:
    """Writes a run's network and probe into a folder, as an MLflow model."""
    import mlflow.pyfunc

    with tempfile.TemporaryDirectory() as staging:
        file = Path(staging, "model.pt")
        save_checkpoint(Location.of(file), load_model(study, run))
        # sleepsweep itself is left out: it is on no index, where a stranger's package could answer to the name.
        requirements = [f"torch=={importlib.metadata.version('torch').partition('+')[0]}"]
        mlflow.pyfunc.save_model(
            str(folder), loader_module=__name__, data_path=str(file), pip_requirements=requirements
        )
