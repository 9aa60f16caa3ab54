"""Reads and writes the files of one study. They are the record, from which MLflow and `results.csv` are made."""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from reports.formatting import value_sort_key
from reports.metadata import StudyMetadata
from reports.runs import Run, RunSpec
from reports.statistics.study_results import StudyResults
from study.common.errors import StudyError, check_format_version, describe_exception, describe_validation_error
from study.common.locations import Location
from study.plans import migrations
from study.plans.config import FORMAT_VERSION, StudyConfig
from study.plans.config_loading import make_config
from study.plans.registry import results_of
from study.plans.splits import Split

Model = TypeVar("Model", bound=BaseModel)


def _write_model(file: Location, model: BaseModel) -> None:
    """Writes a pydantic model as JSON, with the present format version."""
    file.write(json.dumps({"format_version": FORMAT_VERSION, **model.model_dump(by_alias=True)}), durable=True)


def _read_model(file: Location, model_class: type[Model], upgrade: Callable[[Any], Any] = dict) -> Model:
    """Reads a pydantic model from JSON. Raises StudyError if the file is damaged, or of a newer format."""
    content = file.read_json()
    check_format_version(content, FORMAT_VERSION, str(file))
    try:
        return model_class.model_validate(upgrade(content))
    except ValidationError as error:
        raise StudyError(f"{file} is damaged: {describe_validation_error(error)}.") from error
    except (KeyError, TypeError, ValueError) as error:
        raise StudyError(f"{file} is damaged: {describe_exception(error)}.") from error


@dataclass(frozen=True)
class StudyFolder:
    """A study's folder, on a disk or in an object store."""

    root: Location

    @classmethod
    def open(cls, root: Location) -> "StudyFolder":
        """Returns the study in this folder. Raises StudyError if there is none, or it cannot be read."""
        study = cls(root)
        if not study.exists():
            raise StudyError(f"{root} is not a study: it has no study.yaml. Give WORKSPACE/NAME.")
        study.read_metadata()
        return study

    @property
    def workspace(self) -> Location:
        """The folder that holds this study and others."""
        return self.root.parent

    @property
    def config_file(self) -> Location:
        """The file with the study's settings."""
        return self.root / "study.yaml"

    @property
    def metadata_file(self) -> Location:
        """The file with what the study's runs have in common."""
        return self.root / "facts.json"

    @property
    def log_file(self) -> Location:
        """The file with what Ray and the workers printed."""
        return self.root / "ray.log"

    @property
    def mlflow_open_marker(self) -> Location:
        """An empty file that exists from a driver's start until it has closed the study's runs in MLflow."""
        return self.root / ".driven"

    @property
    def augmented_epochs_file(self) -> Location:
        """The file with one epoch under each augmentation, for the report."""
        return self.root / "records" / "augmentations.npz"

    def run_file(self, spec: RunSpec) -> Location:
        """Returns the file with a run's specification and result."""
        return self.root / "records" / f"{spec.key}.json"

    def checkpoint_file(self, spec: RunSpec) -> Location:
        """Returns the training checkpoint of a run's network. Runs that differ only in their probe share it."""
        return self.root / "checkpoints" / f"network-{spec.network_key}.pt"

    def stable_checkpoint_file(self, spec: RunSpec) -> Location:
        """Returns the checkpoint that longer runs go on from: that before a run's cooldown, or else its last."""
        if spec.stable_steps == spec.budget:
            return self.checkpoint_file(spec)
        return self.root / "checkpoints" / f"stable-{spec.network_key}.pt"

    @property
    def features_root(self) -> Location:
        """The folder with the features that wait for a probe. It is deleted when the study ends."""
        return self.root / "features"

    def features_folder(self, spec: RunSpec) -> Location:
        """Returns the folder with what the runs of one network are evaluated from. It is deleted when they end."""
        return self.features_root / f"network-{spec.network_key}"

    def progress_file(self, spec: RunSpec) -> Location:
        """Returns a file whose content changes for as long as a run's task on a CPU advances."""
        return self.features_root / f"progress-{spec.key}"

    def weights_file(self, spec: RunSpec) -> Location:
        """Returns the file with the weights of a run's network, until the run has ended."""
        return self.checkpoint_file(spec) if spec.budget else self.features_folder(spec) / "weights.pt"

    def model_file(self, spec: RunSpec) -> Location:
        """Returns the file with a run's fitted probe, and whatever else it takes to stage a new night."""
        return self.root / "checkpoints" / f"run-{spec.key}.pt"

    def sample_file(self, spec: RunSpec) -> Location:
        """Returns the file with a sample of a run's embeddings and predictions, for the report's figures."""
        return self.root / "records" / f"{spec.key}.npz"

    def snapshot_file(self, spec: RunSpec, step: int) -> Location:
        """Returns the file with a sample of a run's embeddings after so many training steps."""
        return self.root / "records" / f"{spec.network_key}-step-{step}.npz"

    def exists(self) -> bool:
        """Returns whether the folder holds a study."""
        return self.config_file.exists()

    def save(self, config: StudyConfig, metadata: StudyMetadata, splits: list[Split]) -> None:
        """Writes the study's splits, metadata and settings."""
        (self.root / "split.json").write(splits[0].model_dump_json(indent=1))
        if len(splits) > 1:
            (self.root / "folds.json").write(json.dumps([split.model_dump() for split in splits], indent=1))
        _write_model(self.metadata_file, metadata)
        self.config_file.write(config.to_yaml(), durable=True)  # last, as it is what makes this folder a study

    def save_run(self, run: Run) -> None:
        """Writes a run's specification and its result so far."""
        _write_model(self.run_file(run), run)

    def read_config(self) -> StudyConfig:
        """Returns the study's stored settings."""
        return make_config(self.config_file.uri, {})

    def read_metadata(self) -> StudyMetadata:
        """Returns the study's stored metadata."""
        return _read_model(self.metadata_file, StudyMetadata)

    def read_splits(self) -> list[dict[str, list[str]]]:
        """Returns, for each fold, the people in each group."""
        folds = self.root / "folds.json"
        return folds.read_json() if folds.exists() else [(self.root / "split.json").read_json()]

    def read_runs(self) -> list[Run]:
        """Returns all the study's stored runs, in an order that does not depend on which ended first."""
        files = [file for file in (self.root / "records").children() if file.name.endswith(".json")]
        with ThreadPoolExecutor(16 if self.root.remote else 1) as pool:
            runs = list(pool.map(lambda file: _read_model(file, Run, migrations.upgrade_run), files))
        return sort_runs(runs)

    def read_results(self) -> StudyResults:
        """Returns the study's metadata and runs, ready for statistics."""
        return results_of(self.read_metadata(), self.read_runs())


def sort_runs(runs: list[Run]) -> list[Run]:
    """Sorts runs by role with trials first, and then by method, trial number, setting, seed and fold."""

    def sort_key(run: Run) -> tuple[Any, ...]:
        setting = [(name, value_sort_key(value)) for name, value in run.overrides.items()]
        return run.role != "trial", run.role, run.method, run.trial or 0, setting, run.arm, run.seed, run.fold

    return sorted(runs, key=sort_key)
