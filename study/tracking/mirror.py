"""Copies a study to MLflow from a background thread, so that a slow or absent server stops no training."""

import logging
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Self

from reports.metadata import StudyMetadata
from reports.page.summary import make_summary
from reports.runs import Run
from reports.statistics.questions import make_findings
from reports.statistics.selection import best_in_each_fold
from reports.statistics.study_results import StudyResults
from reports.targets import MAE
from study.common.terminal import print_line
from study.plans.config import StudyConfig
from study.record.folder import StudyFolder
from study.record.report_files import REPORT, REPORT_FOLDERS
from study.tracking.server import TrackingStore, describe_artifact_error
from study.tracking.writer import MAIN_METRIC, MlflowWriter

RETRY_S = 2
#: How long MLflow may keep failing before a study ends without it, and the same for a study that was interrupted.
FLUSH_TIMEOUT_S = 120
INTERRUPTED_FLUSH_TIMEOUT_S = 15
#: How often in a row a write may fail while MLflow takes others.
TRIES = 3
#: Something to write to MLflow.
Write = Callable[[MlflowWriter], None]


def _log_files(study: StudyFolder, results: StudyResults, writer: MlflowWriter) -> None:
    """Logs a study's report, tables, settings and best model as artifacts of its parent run in MLflow."""
    from mlflow.exceptions import MlflowException

    from study.tracking.flavor import save_model

    names = (REPORT, "results.csv", "scores.csv", "findings.csv", "study.yaml", "split.json")
    files = [(study.root / name, "") for name in names if (study.root / name).exists()]
    files += [(file, folder) for folder in REPORT_FOLDERS for file in (study.root / folder).children()]
    best = results.best_run
    with tempfile.TemporaryDirectory() as staging:
        for file, folder in files:
            Path(staging, folder).mkdir(exist_ok=True)
            Path(staging, folder, file.name).write_bytes(file.read())
        model_folder = Path(staging, "model")
        if best and results.metadata.has_stages and study.model_file(best).exists():
            save_model(study, best, model_folder)
        writer.client.log_artifacts(writer.parent_id, staging)
        if best and model_folder.exists():
            try:
                writer.log_model(best, str(model_folder))
            except MlflowException as error:
                if error.error_code != "ENDPOINT_NOT_FOUND":  # a server from before MLflow 3
                    raise


def _log_summary(results: StudyResults, writer: MlflowWriter) -> None:
    """Logs the best setting's scores and the study's main findings to its parent run in MLflow."""
    metadata = results.metadata
    if results.best_run:
        writer.client.set_tag(writer.parent_id, "best_run_id", results.best_run.run_id)
    findings = make_findings(results)
    best = best_in_each_fold(results.representative_arms, metadata.choosing_folds)
    if best:
        keys = {run.key for run in best.runs}
        scores: dict[str, float] = {}
        for finding in findings:
            if (
                finding.kind == "score"
                and {run.key for run in finding.arms[0].runs} == keys
                and not finding.arms[0].is_control
            ):
                name = (
                    f"on_{finding.other_cohort}_{finding.metric}" if finding.other_cohort else f"test_{finding.metric}"
                )
                estimate = finding.reported
                scores |= {name: estimate.value, f"{name}_low": estimate.low, f"{name}_high": estimate.high}
        if best.validation:
            scores[MAIN_METRIC] = best.validation.score()
            if not metadata.metric.endswith(MAE):
                scores[f"val_{metadata.metric}"] = best.validation.score()
        writer.log_parent_metrics(scores, step=len(results.runs))
    writer.save_view()
    writer.set_description(make_summary(results, findings).paragraphs)


class MlflowMirror:
    """The only writer to MLflow. It queues each run's latest state, and retries until MLflow has taken it.

    It is a context manager: its thread starts on entry, and on exit the study's parent run is closed.
    """

    def __init__(self, tracking: TrackingStore, metadata: StudyMetadata, config: StudyConfig) -> None:
        self.tracking = tracking
        #: Whether MLflow had everything when the context was left.
        self.flushed = False
        self._connect = partial(MlflowWriter, tracking, metadata, config)
        self._changed = threading.Condition()
        #: By key, what is still to be written. The first entry only makes it connect.
        self._pending: dict[str, Write] = {"start": lambda writer: None}
        #: What goes to the artifact store. It waits for all the rest, which must not depend on that store.
        self._pending_artifacts: dict[str, Write] = {}
        self._artifact_failures = 0
        self._artifact_error = ""
        #: By key, the writes that MLflow refuses, which are set aside until the end, and how often each has failed.
        self._refused: dict[str, Write] = {}
        self._refusals: Counter[str] = Counter()
        self._refusal = ""
        self._new_run_ids: dict[str, str] = {}
        self._failing_since: float | None = None
        self._last_error = ""
        self._closed = False
        self._thread = threading.Thread(target=self._write_until_closed, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        """Closes the study's parent run, waits for MLflow to catch up, and warns if it does not."""
        if error_type is None:
            status = "FINISHED"
            with self._changed:
                self._pending |= self._refused
                self._refused = {}
                self._changed.notify_all()
            self.flush()  # first, since a writer that connects anew opens the parent run again
        else:
            status = "KILLED" if issubclass(error_type, KeyboardInterrupt) else "FAILED"
            with self._changed:
                self._pending_artifacts.clear()
        self._enqueue("close", lambda writer: writer.close(status))
        self.flushed = self.flush(INTERRUPTED_FLUSH_TIMEOUT_S if error_type else FLUSH_TIMEOUT_S)
        if self._artifact_error:
            print_line(f"{self._artifact_error} The same command will then send them.", "yellow")
        if self._refused:
            print_line(
                f"MLflow refuses {len(self._refused)} of this study's runs or summaries, and has the rest. "
                f"{self._refusal} The study's folder has them all, and the same command tries them again.",
                "yellow",
            )
        if not self.flushed:
            remedy = "The same command will bring it up to date."
            print_line(f"MLflow at {self.tracking} is behind ({self._last_error}). {remedy}", "yellow")
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _enqueue(self, key: str, write: Write, artifact: bool = False) -> None:
        """Queues a write in place of any with the same key. Artifacts are dropped once their store is given up."""
        with self._changed:
            if not artifact:
                (self._refused if key in self._refused else self._pending)[key] = write
            elif not self._artifact_error and key not in self._refused:
                self._pending_artifacts[key] = write
            self._changed.notify_all()

    def log_run(self, run: Run) -> None:
        """Queues a run's present state for MLflow, and once it has finished, its confusion matrices."""
        self._enqueue(run.key, lambda writer: writer.write(run))
        if run.status == "finished":
            self._enqueue(run.key, lambda writer: writer.write_artifacts(run), artifact=True)

    def log_report(self, study: StudyFolder, results: StudyResults) -> None:
        """Queues the study's findings, report and best model for its parent run."""
        self._enqueue("summary", partial(_log_summary, results))
        self._enqueue("files", partial(_log_files, study, results), artifact=True)

    def pop_run_ids(self) -> dict[str, str]:
        """Returns, by run key, the ids that MLflow has given or confirmed since this was last called."""
        with self._changed:
            run_ids = self._new_run_ids
            self._new_run_ids = {}
        return run_ids

    def flush(self, timeout_s: float = FLUSH_TIMEOUT_S) -> bool:
        """Waits until MLflow has everything, and returns True, or until it has been failing for `timeout_s`."""
        with self._changed:
            while self._pending or self._pending_artifacts:
                if self._failing_since and time.monotonic() > self._failing_since + timeout_s:
                    return False
                self._changed.wait(0.5)
            return True

    def _count_artifact_failure(self, artifact_uri: str, error: Exception) -> None:
        """Counts a failed write of an artifact. After three in a row, it gives up on all artifacts."""
        self._artifact_failures += 1
        if self._artifact_failures >= TRIES:
            with self._changed:
                self._artifact_error = describe_artifact_error(artifact_uri, error)
                self._pending_artifacts.clear()
                self._failing_since = None

    def _is_refused(self, writer: MlflowWriter, key: str, error: Exception) -> bool:
        """Returns whether MLflow takes other writes than this one that failed. After three tries it is set aside."""
        try:
            writer.recover(key)
        except Exception:
            self._refusals.pop(key, None)
            return False
        self._refusals[key] += 1
        if self._refusals[key] >= TRIES:
            logging.getLogger(__name__).warning("MLflow refuses %s", key, exc_info=error)
            with self._changed:
                self._refusal = self.tracking.describe_error(error)
                self._refused[key] = self._pending.pop(key)
                self._pending_artifacts.pop(key, None)
                self._failing_since = None
                self._changed.notify_all()
        return True

    def _write_until_closed(self) -> None:
        """Makes the queued writes to MLflow one by one, in the background thread, and retries those that fail."""
        writer: MlflowWriter | None = None
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._pending_artifacts or self._closed)
                if self._closed:
                    return
                queue = self._pending or self._pending_artifacts
                key, write = next(iter(queue.items()))
            try:
                writer = writer or self._connect()
                write(writer)
            except Exception as error:  # whatever it is, the study's own files have the results
                if writer and queue is self._pending and self._is_refused(writer, key, error):
                    continue
                if not self._failing_since:
                    logging.getLogger(__name__).warning("MLflow failed; trying again", exc_info=True)
                    self._failing_since = time.monotonic()
                if writer and queue is self._pending_artifacts:
                    self._count_artifact_failure(writer.parent.info.artifact_uri, error)
                self._last_error = type(error).__name__
                writer = None  # we cannot know what arrived, so the next writer asks MLflow what it has
                time.sleep(RETRY_S)
                continue
            with self._changed:
                if key in writer.children:
                    self._new_run_ids[key] = writer.children[key].info.run_id
                if queue is self._pending_artifacts:
                    self._artifact_failures = 0
                self._refusals.pop(key, None)
                self._failing_since = None
                if queue.get(key) is write:  # and not a newer state of the same run
                    del queue[key]
                self._changed.notify_all()
