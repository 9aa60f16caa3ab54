"""Writes a study's runs to MLflow. Writing one twice, or again after a failure half-way, changes nothing more."""

import json
import math
import re
import time
from typing import Any

from reports.formatting import format_value
from reports.metadata import StudyMetadata
from reports.metrics import logged_name
from reports.runs import Run
from reports.targets import MAE
from study.plans.config import StudyConfig
from study.tracking.server import TrackingStore

#: The tags of an MLflow run: our own key for it, its status here, its parent, and whether its artifacts have arrived.
KEY_TAG = "sleepsweep.key"
STATUS_TAG = "status"
PARENT_TAG = "mlflow.parentRunId"
ARTIFACTS_TAG = "sleepsweep.artifacts"
#: MLflow's compare view opens on the metric that was logged first, and its charts on the one that sorts first.
MAIN_METRIC = "Validation score"
VIEW_NAME = "scores"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW_NAME}"
_STATES = {"running": "RUNNING", "finished": "FINISHED", "failed": "FAILED", "pruned": "KILLED", "waiting": "KILLED"}
#: A metric's name, a step, and its value there.
MetricPoint = tuple[str, int, float]


def run_name(run: Run, folds: int) -> str:
    """Returns a run's name in MLflow, such as `ContraWR+ sigma=1 · seed 0`."""
    if run.trial is not None:
        which = f"trial {run.trial}"
    else:
        which = f"seed {run.seed} fold {run.fold}" if folds > 1 else f"seed {run.seed}"
    return f"{run.label} · {which}" if run.role == "trial" else f"{run.label} · {run.role} {which}"


def _dataset_input(metadata: StudyMetadata, config: StudyConfig) -> Any:
    """Returns a study's cohort as the dataset that MLflow shows with each run."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    profile = {"people": metadata.group_sizes, "channels": metadata.channels, "rate_hz": metadata.rate_hz}
    cohort = Dataset(
        metadata.cohort[:250],
        metadata.fingerprint[:36],
        "local",
        json.dumps({"uri": config.data}),
        profile=json.dumps(profile, ensure_ascii=False),
    )
    return DatasetInput(cohort, [InputTag("mlflow.data.context", "training")])


def _metric_series(run: Run, metric: str) -> dict[str, dict[int, float]]:
    """Returns all that MLflow is to have of a run's metrics: by name, the value at each step."""
    # The main metric is logged before the loss, as NaN until it is known.
    series = {MAIN_METRIC: {0: math.nan} if run.loss else {}, **run.series}
    if not run.ended:
        return series
    final = run.metrics()
    if run.status != "finished":  # a pruned run's last probe is no final score, so it stays out of the compare view
        final = {name: value for name, value in final.items() if "val_" not in name}
    if f"val_{logged_name(metric)}" in final:
        final[MAIN_METRIC] = run.score(metric, "validation")
    return series | {name: {run.steps: value} for name, value in final.items()}


def _trained_from(run: Run) -> float | None:
    """Returns when a run's first step ended, if it has trained its own network already."""
    return min(run.times.values()) if run.times and not run.reused_from else None


def _end_ms(run: Run, mlflow_run: Any) -> int | None:
    """Returns about when a run ended, if MLflow hears of it only afterwards, and else None for now."""
    is_late = STATUS_TAG not in mlflow_run.data.tags and _trained_from(run)
    return round(1000 * (max(run.times.values()) + run.probe_s)) if is_late else None


def _mlflow_params(run: Run) -> dict[str, str]:
    """Returns a run's method, seed, fold and parameters as text. `steps` is the number that it was planned for."""
    params = {"method": run.method, "seed": run.seed, "fold": run.fold, **run.used_params}
    if "steps" in params:
        params["steps"] = run.budget
    return {name: format_value(None) if value is None else str(value) for name, value in params.items()}


class MlflowWriter:
    """Writes one study to MLflow: as an experiment with one parent run, and a child for each of the study's runs."""

    def __init__(self, tracking: TrackingStore, metadata: StudyMetadata, config: StudyConfig) -> None:
        self.client = tracking.client()
        self.metadata = metadata
        self._common_tags = {
            "simulated": str(metadata.simulated).lower(),
            "cohort": metadata.cohort,
            "data_fingerprint": metadata.fingerprint,
            "mlflow.source.name": "sleepsweep sweep",
            "mlflow.source.type": "LOCAL",
        }
        self._dataset = _dataset_input(metadata, config)
        self.experiment_id = tracking.experiment_id(self.client, metadata.name)
        parents = self._search(f"tags.`{KEY_TAG}` = '{metadata.study_id}'")
        self.parent = parents.get(metadata.study_id) or self._create_run(metadata.name, {KEY_TAG: metadata.study_id})
        self.parent_id = self.parent.info.run_id
        #: MLflow's runs, by the key of ours.
        self.children = self._search(f"tags.`{PARENT_TAG}` = '{self.parent_id}'")
        #: By MLflow's run id and a metric's name, the steps that MLflow has.
        self._logged_steps: dict[str, dict[str, set[int]]] = {}
        if not self.parent.data.params:
            settings = {name: str(value)[:6000] for name, value in config.identity().items() if value not in (None, {})}
            self._log_batch(self.parent_id, params=settings)
        self.client.update_run(self.parent_id, "RUNNING")

    def _search(self, condition: str) -> dict[str, Any]:
        """Returns all the experiment's MLflow runs that match a filter, by our key for them."""
        runs: dict[str, Any] = {}
        page_token = None
        while True:
            page = self.client.search_runs([self.experiment_id], condition, page_token=page_token)
            runs |= {run.data.tags.get(KEY_TAG): run for run in page}
            page_token = page.token
            if not page_token:
                return runs

    def recover(self, key: str) -> None:
        """Asks MLflow what it has of a run, after a write that failed. It raises if MLflow takes no write at all."""
        self.client.update_run(self.parent_id, "RUNNING")
        known = self.children.pop(key, None)
        if known:
            self._logged_steps.pop(known.info.run_id, None)
        self.children |= self._search(f"tags.`{PARENT_TAG}` = '{self.parent_id}' and tags.`{KEY_TAG}` = '{key}'")

    def _create_run(self, name: str, tags: dict[str, str], started_at: float | None = None) -> Any:
        """Creates an MLflow run with the study's tags and dataset. Its name says so if the data is simulated."""
        if self.metadata.simulated:
            name = f"[simulated] {name}"
        start_ms = round(1000 * started_at) if started_at else None
        created = self.client.create_run(self.experiment_id, start_ms, self._common_tags | tags, name[:250])
        self.client.log_inputs(created.info.run_id, [self._dataset])
        return created

    def _log_batch(
        self,
        run_id: str,
        metrics: list[MetricPoint] | None = None,
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
        times: dict[int, float] | None = None,
    ) -> None:
        """Logs metrics, parameters and tags to an MLflow run in one call. A step without one of `times` is now."""
        from mlflow.entities import Metric, Param, RunTag

        now = time.time()
        times = times or {}
        if metrics or params or tags:
            self.client.log_batch(
                run_id,
                [Metric(name, value, round(1000 * times.get(step, now)), step) for name, step, value in metrics or []],
                [Param(*item) for item in (params or {}).items()],
                [RunTag(*item) for item in (tags or {}).items()],
            )

    def _new_points(self, mlflow_run: Any, name: str, by_step: dict[int, float]) -> list[MetricPoint]:
        """Returns those values of a metric that an MLflow run does not have yet, and counts them as logged."""
        run_id = mlflow_run.info.run_id
        by_name = self._logged_steps.setdefault(run_id, {})
        if name not in by_name:
            history = self.client.get_metric_history(run_id, name) if name in mlflow_run.data.metrics else []
            by_name[name] = {metric.step for metric in history}
        logged = by_name[name]
        points = [(name, step, value) for step, value in by_step.items() if step not in logged]
        logged.update(by_step)
        return points

    def _child(self, run: Run) -> Any:
        """Returns the MLflow run for one of the study's runs, and creates it if there is none."""
        if run.key not in self.children:
            tags = {KEY_TAG: run.key, PARENT_TAG: self.parent_id, "role": run.role, "code_version": run.code_version}
            tags["arm"] = run.label[:250] if run.trial is None else f"{run.label[:250]} (search trial)"
            self.children[run.key] = self._create_run(run_name(run, self.metadata.folds), tags, _trained_from(run))
        return self.children[run.key]

    def write(self, run: Run) -> None:
        """Brings a run's parameters, metrics and status in MLflow up to date."""
        child = self._child(run)
        run_id = child.info.run_id
        same_status = child.data.tags.get(STATUS_TAG) == run.status
        if same_status and run.ended and child.data.tags.get("message", "") == run.message:
            return
        series = _metric_series(run, self.metadata.metric)
        metrics = [point for name, by_step in series.items() for point in self._new_points(child, name, by_step)]
        if same_status and run.status == "running":
            self._log_batch(run_id, metrics, times=run.times)
            return
        self._log_batch(run_id, metrics, _mlflow_params(run), times=run.times)
        if run.status == "running":
            self.client.update_run(run_id, "RUNNING")
        else:
            self.client.set_terminated(run_id, _STATES[run.status], _end_ms(run, child))
        # The status tag is written last, as the sign that all the rest has arrived.
        tags = {STATUS_TAG: run.status, "message": run.message, "precision": run.precision, "device": run.device}
        if run.reused_from:
            tags["reused_from"] = run.reused_from
        self._log_batch(run_id, tags=tags)
        child.data.tags.update(tags)

    def write_artifacts(self, run: Run) -> None:
        """Logs a finished run's confusion matrices, once `write` has been given the run."""
        child = self.children[run.key]
        if run.staging("test") and ARTIFACTS_TAG not in child.data.tags:
            staged = {group: run.staging(group) for group in ("validation", "test")}
            matrices = {group: scores and scores.model_dump() for group, scores in staged.items()}
            self.client.log_dict(child.info.run_id, matrices, "confusion.json")
            self._log_batch(child.info.run_id, tags={ARTIFACTS_TAG: "logged"})
            child.data.tags[ARTIFACTS_TAG] = "logged"

    def set_description(self, sentences: list[str]) -> None:
        """Sets the parent run's description. MLflow shows it as Markdown, so special characters are escaped."""
        lines = [re.sub(r"([\\`*_<>\[\]#|~&])", r"\\\1", sentence) for sentence in sentences]
        self._log_batch(self.parent_id, tags={"mlflow.note.content": "\n\n".join(lines)[:5000]})

    def log_parent_metrics(self, scores: dict[str, float], step: int) -> None:
        """Logs finite scores to the parent run. `step` must rise as the study grows, so that the latest are shown."""
        self._log_batch(self.parent_id, [(name, step, value) for name, value in scores.items() if math.isfinite(value)])

    def save_view(self) -> None:
        """Saves a view of MLflow's table of runs that shows the scores, averaged by setting. The default shows none."""
        metric = logged_name(self.metadata.metric)
        score = f"metrics.`val_{metric}`"
        state = {
            "searchFilter": f"tags.{STATUS_TAG} = 'finished'",
            "orderByKey": score,
            "orderByAsc": self.metadata.metric.endswith(MAE),
            "selectedColumns": [score, f"metrics.`test_{metric}`"],
            "groupBy": {"aggregateFunction": "average", "groupByKeys": [{"mode": "tag", "groupByData": "arm"}]},
        }
        view = {"name": "Scores by arm", "createdAt": self.parent.info.start_time, "state": json.dumps(state)}
        self.client.set_experiment_tag(self.experiment_id, VIEW_TAG, json.dumps(view))

    def log_model(self, run: Run, folder: str) -> None:
        """Logs the model in `folder` as an output of the parent run, unless MLflow already has this run's model."""
        from mlflow.entities import LoggedModelOutput

        key = f"{self.metadata.study_id}-{run.key}"
        if self.client.search_logged_models([self.experiment_id], f"tags.`{KEY_TAG}` = '{key}' AND status = 'READY'"):
            return
        params = {"arm": run.label[:250], "seed": str(run.seed)}
        model = self.client.create_logged_model(self.experiment_id, "stager", self.parent_id, {KEY_TAG: key}, params)
        self.client.log_model_artifacts(model.model_id, folder)
        self.client.log_outputs(self.parent_id, [LoggedModelOutput(model.model_id, 0)])
        self.client.finalize_logged_model(model.model_id, "READY")

    def close(self, status: str) -> None:
        """Ends the study's parent run with this MLflow status, and marks any child that is still running as KILLED."""
        close_study(self.client, self.experiment_id, self.parent_id, status)


def close_study(client: Any, experiment_id: str, parent_id: str, status: str) -> None:
    """Marks each child of an MLflow run that is still running as KILLED, and ends the parent with this status."""
    condition = f"tags.`{PARENT_TAG}` = '{parent_id}' and attributes.status = 'RUNNING'"
    while running := client.search_runs([experiment_id], condition):
        for child in running:
            client.set_terminated(child.info.run_id, "KILLED")
            client.set_tag(child.info.run_id, STATUS_TAG, "interrupted")
    client.set_terminated(parent_id, status)
