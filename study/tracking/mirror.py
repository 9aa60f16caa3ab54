"""Keeps MLflow in step from a thread of its own, so that a slow or absent server stops no training."""

import logging
import tempfile
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Self

from reports.page.wording import headlines, incomplete_notice, sentence
from reports.runs import Facts, Run
from reports.statistics.choice import best_in_each_fold
from reports.statistics.evidence import Evidence
from reports.statistics.findings import find
from study.common.terminal import say
from study.plans.config import StudyConfig
from study.record.folder import StudyFolder
from study.record.publish import REPORT, REPORT_FOLDERS
from study.tracking.server import Tracking, artifact_fault
from study.tracking.writer import HEADLINE, Writer

RETRY_S, PATIENCE_S, LAST_PATIENCE_S = 2, 120, 15
ARTIFACT_TRIES = 3


def _log_files(study: StudyFolder, evidence: Evidence, writer: Writer) -> None:
    from mlflow.exceptions import MlflowException

    from study.tracking.flavor import save_model

    files = [(study.root / name, "") for name in (REPORT, "results.csv", "findings.csv", "study.yaml", "split.json")]
    files += [(file, name) for name in REPORT_FOLDERS for file in (study.root / name).children()]
    with tempfile.TemporaryDirectory() as staging:
        for file, folder in files:
            Path(staging, folder).mkdir(exist_ok=True)
            Path(staging, folder, file.name).write_bytes(file.read())
        if (best := evidence.chosen_run) and study.model(best).exists():
            save_model(study, best, Path(staging, "model"))
        writer.client.log_artifacts(writer.parent_id, staging)
        if best and Path(staging, "model").exists():
            try:
                writer.log_model(best, str(Path(staging, "model")))
            except MlflowException as error:
                if error.error_code != "ENDPOINT_NOT_FOUND":  # a server from before MLflow 3
                    raise


def _log_summary(evidence: Evidence, writer: Writer) -> None:
    if evidence.chosen_run:
        writer.client.set_tag(writer.parent_id, "best_run_id", evidence.chosen_run.run_id)
    if arm := best_in_each_fold(evidence.featured, evidence.facts.folds):
        metric, score = evidence.facts.metric, evidence.score(arm)
        scores = {
            f"test_{metric}{end}": x for end, x in (("", score.value), ("_low", score.low), ("_high", score.high))
        }
        scores |= dict.fromkeys([f"val_{metric}", HEADLINE], arm.validation.score()) if arm.validation else {}
        writer.headline(scores, len(evidence.runs))
    writer.save_view()
    said = [sentence(finding, evidence.facts) for finding in headlines(find(evidence))]
    writer.describe(said if evidence.complete else [incomplete_notice(evidence), *said])


class Mirror:
    """The only writer. It holds each run's latest state until MLflow has taken it."""

    def __init__(self, tracking: Tracking, facts: Facts, config: StudyConfig) -> None:
        self.tracking = tracking
        self._connect = partial(Writer, tracking, facts, config)
        self._changed = threading.Condition()
        self._pending: dict[str, Callable[[Writer], None]] = {"start": lambda writer: None}
        #: What goes to the artifact store. It waits for all the rest, which must not depend on that store.
        self._artifacts: dict[str, Callable[[Writer], None]] = {}
        self._artifact_failures, self._artifact_fault = 0, ""
        self._ids: dict[str, str] = {}
        self._failing_since: float | None = None
        self._fault, self._closed, self.closed_in_order = "", False, False
        self._thread = threading.Thread(target=self._work, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        status = "FINISHED" if kind is None else "KILLED" if issubclass(kind, KeyboardInterrupt) else "FAILED"
        if kind:
            with self._changed:
                self._artifacts.clear()
        else:
            self.wait()  # a writer that connects anew opens the study's run again
        self._queue("close", lambda writer: writer.close(status))
        self.closed_in_order = self.wait(LAST_PATIENCE_S if kind else PATIENCE_S)
        if self._artifact_fault:
            say(f"{self._artifact_fault} The same command will then send them.", "yellow")
        if not self.closed_in_order:
            say(
                f"MLflow at {self.tracking} is behind ({self._fault}). The same command will bring it up to date.",
                "yellow",
            )
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _queue(self, key: str, action: Callable[[Writer], None], artifact: bool = False) -> None:
        with self._changed:
            if not artifact:
                self._pending[key] = action
            elif not self._artifact_fault:
                self._artifacts[key] = action
            self._changed.notify_all()

    def send(self, run: Run) -> None:
        self._queue(run.key, lambda writer: writer.write(run))
        if run.status == "finished":
            self._queue(run.key, lambda writer: writer.write_artifacts(run), artifact=True)

    def finish(self, study: StudyFolder, evidence: Evidence) -> None:
        """Logs the findings, the report and the best model to the parent run."""
        self._queue("summary", partial(_log_summary, evidence))
        self._queue("files", partial(_log_files, study, evidence), artifact=True)

    def run_ids(self) -> dict[str, str]:
        """Those that MLflow has given or confirmed since this was last asked."""
        with self._changed:
            found, self._ids = self._ids, {}
        return found

    def wait(self, patience_s: float = PATIENCE_S) -> bool:
        """Until MLflow has everything, or has been failing for `patience_s`."""
        with self._changed:
            while self._pending or self._artifacts:
                if self._failing_since and time.monotonic() > self._failing_since + patience_s:
                    return False
                self._changed.wait(0.5)
            return True

    def _artifact_failed(self, place: str, error: Exception) -> None:
        """Gives up on artifacts once several in a row have failed, though the server answered in between."""
        self._artifact_failures += 1
        if self._artifact_failures >= ARTIFACT_TRIES:
            with self._changed:
                self._artifact_fault = artifact_fault(place, error)
                self._artifacts.clear()
                self._failing_since = None

    def _work(self) -> None:
        writer: Writer | None = None
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pending or self._artifacts or self._closed)
                if self._closed:
                    return
                queue = self._pending or self._artifacts
                key, action = next(iter(queue.items()))
            try:
                writer = writer or self._connect()
                action(writer)
            except Exception as error:  # whatever it is, the study's own files have the results
                if not self._failing_since:
                    logging.getLogger(__name__).warning("MLflow failed; trying again", exc_info=True)
                self._failing_since = self._failing_since or time.monotonic()
                if writer and queue is self._artifacts:
                    self._artifact_failed(writer.parent.info.artifact_uri, error)
                # We cannot know what arrived, so the next writer asks MLflow what it has.
                writer, self._fault = None, type(error).__name__
                time.sleep(RETRY_S)
                continue
            with self._changed:
                if key in writer.children:
                    self._ids[key] = writer.children[key].info.run_id
                if queue is self._artifacts:
                    self._artifact_failures = 0
                self._failing_since = None
                if queue.get(key) is action:
                    del queue[key]
                self._changed.notify_all()
