"""Brings MLflow up to date with a run. Doing so twice, or after a failure half-way, changes nothing more."""

import json
import math
import re
import time
from typing import Any

from reports.runs import Facts, Run, spell
from study.plans.config import StudyConfig
from study.tracking.server import Tracking

KEY, STATUS, PARENT = "sleepsweep.key", "status", "mlflow.parentRunId"
ARTIFACTS = "sleepsweep.artifacts"
#: MLflow's compare view opens on the metric that was logged first, and its charts on the one that sorts first.
HEADLINE = "Validation score"
VIEW = "scores"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
_STATES = {"running": "RUNNING", "finished": "FINISHED", "failed": "FAILED", "pruned": "KILLED", "waiting": "KILLED"}


def run_name(run: Run, folds: int) -> str:
    place = f"trial {run.trial}" if run.trial is not None else f"seed {run.seed}" + f" fold {run.fold}" * (folds > 1)
    return f"{run.label} · {place}" if run.role == "trial" else f"{run.label} · {run.role} {place}"


def _dataset(facts: Facts, config: StudyConfig) -> Any:
    from mlflow.entities import Dataset, DatasetInput, InputTag

    profile = json.dumps(
        {"people": facts.groups, "channels": facts.channels, "rate_hz": facts.rate_hz}, ensure_ascii=False
    )
    cohort = Dataset(
        facts.cohort[:250], facts.fingerprint[:36], "local", json.dumps({"uri": config.data}), profile=profile
    )
    return DatasetInput(cohort, [InputTag("mlflow.data.context", "training")])


class Writer:
    """A study is an experiment with one parent run, and a child for each of its runs."""

    def __init__(self, tracking: Tracking, facts: Facts, config: StudyConfig) -> None:
        self.client, self.facts = tracking.client(), facts
        self.tags = {
            "simulated": str(facts.simulated).lower(),
            "cohort": facts.cohort,
            "data_fingerprint": facts.fingerprint,
            "mlflow.source.name": "sleepsweep sweep",
            "mlflow.source.type": "LOCAL",
        }
        self.dataset = _dataset(facts, config)
        self.experiment = tracking.experiment(self.client, facts.name)
        key = facts.token
        self.parent = self._find(f"tags.`{KEY}` = '{key}'").get(key) or self._create(facts.name, {KEY: key})
        self.parent_id = self.parent.info.run_id
        self.children = self._find(f"tags.`{PARENT}` = '{self.parent_id}'")
        self.logged: dict[tuple[str, str], set[int]] = {}
        settings = {name: str(value)[:6000] for name, value in config.identity().items() if value not in (None, {})}
        self._log(self.parent_id, params={} if self.parent.data.params else settings)
        self.client.update_run(self.parent_id, "RUNNING")

    def _find(self, condition: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        token = None
        while True:
            page = self.client.search_runs([self.experiment], condition, page_token=token)
            found |= {run.data.tags.get(KEY): run for run in page}
            if not (token := page.token):
                return found

    def _create(self, name: str, tags: dict[str, str]) -> Any:
        name = "[simulated] " * self.facts.simulated + name
        made = self.client.create_run(self.experiment, tags=self.tags | tags, run_name=name[:250])
        self.client.log_inputs(made.info.run_id, [self.dataset])
        return made

    def _log(
        self,
        run_id: str,
        metrics: list[tuple[str, int, float]] | None = None,
        params: dict[str, str] | None = None,
        tags: dict[str, str] | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = round(time.time() * 1000)
        if metrics or params or tags:
            self.client.log_batch(
                run_id,
                [Metric(name, value, now, step) for name, step, value in metrics or []],
                [Param(*item) for item in (params or {}).items()],
                [RunTag(*item) for item in (tags or {}).items()],
            )

    def _unlogged(self, stored: Any, name: str, points: dict[int, float]) -> list[tuple[str, int, float]]:
        run_id = stored.info.run_id
        if (run_id, name) not in self.logged:
            history = self.client.get_metric_history(run_id, name) if name in stored.data.metrics else []
            self.logged[run_id, name] = {metric.step for metric in history}
        new = [(name, step, value) for step, value in points.items() if step not in self.logged[run_id, name]]
        self.logged[run_id, name] |= points.keys()
        return new

    def write(self, run: Run) -> None:
        if run.key not in self.children:
            tags = {KEY: run.key, PARENT: self.parent_id, "role": run.role, "code_version": run.code_version}
            tags["arm"] = run.label[:250] + " (search trial)" * (run.trial is not None)
            self.children[run.key] = self._create(run_name(run, self.facts.folds), tags)
        stored = self.children[run.key]
        run_id, status = stored.info.run_id, stored.data.tags.get(STATUS)
        if status == run.status and run.ended and stored.data.tags.get("message", "") == run.message:
            return
        # The score takes its place before the loss, as NaN until it is known.
        series = {HEADLINE: {0: math.nan} if run.loss else {}, "loss": run.loss, f"pruning_val_{run.metric}": run.rungs}
        if run.ended:  # a pruned run's last probe is no final score, so it stays out of the compare view
            final = {
                name: value for name, value in run.figures().items() if run.status == "finished" or "val_" not in name
            }
            if run.status == "finished" and (score := final.get(f"val_{self.facts.metric}")) is not None:
                final[HEADLINE] = score
            series |= {name: {run.steps: value} for name, value in final.items()}
        metrics = [point for name, points in series.items() for point in self._unlogged(stored, name, points)]
        if status == run.status == "running":
            self._log(run_id, metrics)
            return
        params = {"method": run.method, "seed": run.seed, "fold": run.fold, **run.used_params}
        if "steps" in params:
            params["steps"] = run.budget
        self._log(run_id, metrics, {name: spell(v) if v is None else str(v) for name, v in params.items()})
        if run.status == "running":
            self.client.update_run(run_id, "RUNNING")
        else:
            self.client.set_terminated(run_id, _STATES[run.status])
        # Last, as the mark that all the rest has arrived.
        tags = {STATUS: run.status, "message": run.message, "precision": run.precision, "device": run.device}
        tags |= {"reused_from": run.reused_from} if run.reused_from else {}
        self._log(run_id, tags=tags)
        stored.data.tags.update(tags)

    def write_artifacts(self, run: Run) -> None:
        """Logs a finished run's confusion matrices, once `write` has been given the run."""
        stored = self.children[run.key]
        if run.test and ARTIFACTS not in stored.data.tags:
            matrices = {"validation": run.validation and run.validation.model_dump(), "test": run.test.model_dump()}
            self.client.log_dict(stored.info.run_id, matrices, "confusion.json")
            self._log(stored.info.run_id, tags={ARTIFACTS: "logged"})
            stored.data.tags[ARTIFACTS] = "logged"

    def describe(self, sentences: list[str]) -> None:
        """MLflow shows the parent's description as Markdown, in which users' names must stay text."""
        lines = [re.sub(r"([\\`*_<>\[\]#|~&])", r"\\\1", line) for line in sentences]
        self._log(self.parent_id, tags={"mlflow.note.content": "\n\n".join(lines)[:5000]})

    def headline(self, scores: dict[str, float], step: int) -> None:
        """The parent's own metrics. `step` rises as the study grows, so that the latest are the ones shown."""
        self._log(self.parent_id, [(name, step, value) for name, value in scores.items() if math.isfinite(value)])

    def save_view(self) -> None:
        """MLflow's table shows no metric until it is told to. This view has the scores, averaged by arm."""
        score = f"metrics.`val_{self.facts.metric}`"
        state = {
            "searchFilter": f"tags.{STATUS} = 'finished'",
            "orderByKey": score,
            "orderByAsc": False,
            "selectedColumns": [score, f"metrics.`test_{self.facts.metric}`"],
            "groupBy": {"aggregateFunction": "average", "groupByKeys": [{"mode": "tag", "groupByData": "arm"}]},
        }
        view = {"name": "Scores by arm", "createdAt": self.parent.info.start_time, "state": json.dumps(state)}
        self.client.set_experiment_tag(self.experiment, VIEW_TAG, json.dumps(view))

    def log_model(self, run: Run, folder: str) -> None:
        from mlflow.entities import LoggedModelOutput

        condition = f"tags.`{KEY}` = '{self.facts.token}-{run.key}' AND status = 'READY'"
        if not self.client.search_logged_models([self.experiment], condition):
            tags, params = {KEY: f"{self.facts.token}-{run.key}"}, {"arm": run.label[:250], "seed": str(run.seed)}
            model = self.client.create_logged_model(self.experiment, "stager", self.parent_id, tags, params)
            self.client.log_model_artifacts(model.model_id, folder)
            self.client.log_outputs(self.parent_id, [LoggedModelOutput(model.model_id, 0)])
            self.client.finalize_logged_model(model.model_id, "READY")

    def close(self, status: str) -> None:
        close_study(self.client, self.experiment, self.parent_id, status)


def close_study(client: Any, experiment: str, parent_id: str, status: str) -> None:
    while running := client.search_runs(
        [experiment], f"tags.`{PARENT}` = '{parent_id}' and attributes.status = 'RUNNING'"
    ):
        for stored in running:
            client.set_terminated(stored.info.run_id, "KILLED")
            client.set_tag(stored.info.run_id, STATUS, "interrupted")
    client.set_terminated(parent_id, status)
