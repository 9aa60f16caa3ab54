"""The files of one study. They are the record; MLflow and `results.csv` are made from them."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from reports.runs import Facts, Run, order, scales_by_night
from reports.statistics.evidence import Evidence
from study.common.errors import StudyError, check_format, explain
from study.common.locations import Location
from study.plans.config import FORMAT_VERSION, StudyConfig
from study.plans.splits import Split

Model = TypeVar("Model", bound=BaseModel)


def _write(file: Location, model: BaseModel) -> None:
    file.write(json.dumps({"format_version": FORMAT_VERSION, **model.model_dump()}), durable=True)


def _read(file: Location, kind: type[Model]) -> Model:
    content = file.read_json()
    check_format(content.get("format_version") if isinstance(content, dict) else None, FORMAT_VERSION, str(file))
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        raise StudyError(f"{file} is damaged: {explain(error)}.") from error


def _read_run(file: Location) -> Run:
    run = _read(file, Run)
    # Format 2 always scaled this control, and its name did not say so.
    if run.method == "hand-features" and run.role == "control" and scales_by_night(run.params):
        run.point["probe_scaling"] = "night"
    if run.prune_below and not run.rung_steps:  # earlier searches all had a lag, and their first five draws were random
        run.rung_steps = sorted(run.prune_below)
        run.drawn_at_random = 0 < (run.trial or 0) < 6
    return run


@dataclass(frozen=True)
class StudyFolder:
    root: Location

    @classmethod
    def open(cls, root: Location) -> "StudyFolder":
        study = cls(root)
        if not study.exists():
            raise StudyError(f"{root} is not a study: it has no study.yaml. Give WORKSPACE/NAME.")
        study.facts()
        return study

    @property
    def config_file(self) -> Location:
        return self.root / "study.yaml"

    @property
    def log(self) -> Location:
        return self.root / "ray.log"

    @property
    def driven(self) -> Location:
        """Exists from a driver's start until it has told MLflow of its end."""
        return self.root / ".driven"

    def checkpoint(self, run: Run) -> Location:
        return self.root / "checkpoints" / f"network-{run.training}.pt"

    def model(self, run: Run) -> Location:
        return self.root / "checkpoints" / f"run-{run.key}.pt"

    def sample(self, run: Run) -> Location:
        return self.root / "records" / f"{run.key}.npz"

    def snapshot(self, run: Run, step: int) -> Location:
        return self.root / "records" / f"{run.training}-step-{step}.npz"

    @property
    def views(self) -> Location:
        return self.root / "records" / "augmentations.npz"

    def exists(self) -> bool:
        return self.config_file.exists()

    def save(self, config: StudyConfig, facts: Facts, splits: list[Split]) -> None:
        (self.root / "split.json").write(splits[0].model_dump_json(indent=1))
        if len(splits) > 1:
            (self.root / "folds.json").write(json.dumps([split.model_dump() for split in splits], indent=1))
        _write(self.root / "facts.json", facts)
        self.config_file.write(config.to_yaml(), durable=True)  # last: it is what makes this folder a study

    def facts(self) -> Facts:
        return _read(self.root / "facts.json", Facts)

    def format_version(self) -> int:
        return (self.root / "facts.json").read_json()["format_version"]

    def splits(self) -> list[Any]:
        folds = self.root / "folds.json"
        return folds.read_json() if folds.exists() else [(self.root / "split.json").read_json()]

    def run_file(self, run: Run) -> Location:
        return self.root / "records" / f"{run.key}.json"

    def save_run(self, run: Run) -> None:
        _write(self.run_file(run), run)

    def runs(self) -> list[Run]:
        files = [file for file in (self.root / "records").children() if file.name.endswith(".json")]
        with ThreadPoolExecutor(16 if self.root.remote else 1) as pool:
            return in_order(list(pool.map(_read_run, files)))

    def evidence(self) -> Evidence:
        return Evidence(self.facts(), self.runs())


def in_order(runs: list[Run]) -> list[Run]:
    """An order that does not depend on which run ended first."""

    def place(run: Run) -> tuple[Any, ...]:
        values = [(name, order(value)) for name, value in run.point.items()]
        return run.role != "trial", run.role, run.method, run.trial or 0, values, run.arm, run.seed, run.fold

    return sorted(runs, key=place)
