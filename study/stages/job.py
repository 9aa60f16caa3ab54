"""Takes a job through its stages. A job is the runs that share one network, or one run whose features are stored."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from reports.runs import Run, RunResult
from study.evaluation.feature_store import MissingFeaturesError
from study.identity.code_changes import check_worker_code
from study.identity.code_fingerprint import PROBE
from study.stages.context import RunUpdate, StudyContext
from study.stages.embed import embed
from study.stages.evaluate import evaluate
from study.stages.train import Training
from study.training.loop import DegenerateRunError
from study.training.worker_group import WorkerGroup

REPORT_INTERVAL_S = 2.0


class Job:
    """Runs the stages that its runs have left, on this worker. Every worker of the job makes one.

    Args:
        runs: The runs, as far as they have come.
        context: The study.
        workers: The workers that train together.
        report: Is called on rank zero whenever a run advances or ends. Given a search's early score, it returns whether
            the run is pruned, and then the job ends at once.
        handling_errors: Is entered around each stage, with the runs that an error in it would end.
    """

    def __init__(
        self,
        runs: list[Run],
        context: StudyContext,
        workers: WorkerGroup,
        report: Callable[[RunUpdate], bool | None],
        handling_errors: Callable[[list[Run]], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self.runs = runs
        self.signal = context.data.signal
        self.context = context.as_seen_by(runs[0])
        self.workers = workers
        self.report = report
        self.handling_errors = handling_errors
        self._reported_at = 0.0

    def _report(self, run: Run, in_training_loop: bool = False) -> bool:
        """Sends a run's state to the driver, from rank zero only. Returns whether the run is pruned."""
        if not self.workers.is_rank_zero:
            return False
        pruned = self.report(RunUpdate(run, in_training_loop))
        self._reported_at = time.monotonic()
        return bool(pruned)

    def _report_if_due(self, latest: Callable[[], RunUpdate]) -> None:
        """Tells the driver, every few seconds, that the job advances."""
        if time.monotonic() > self._reported_at + REPORT_INTERVAL_S:
            self._report(*latest())

    def _fail(self, run: Run, error: DegenerateRunError) -> None:
        """Reports a run as failed, without any earlier validation score, which would pass for its result."""
        self._report(run.replace(status="failed", message=str(error), outcomes={}))

    def _train_and_embed(self) -> list[Run]:
        """Returns the runs with the place of their features, or none if the network is pruned or degenerate."""
        first = self.runs[0]
        check_worker_code(self.context.code, first.network_method, first, self.signal)
        training = Training(first, self.context, self.workers, self._report, self._report_if_due)
        try:
            network = training.run()
        except DegenerateRunError as error:
            for run in self.runs:
                self._fail(Run.of(run, training.result), error)
            if self.workers.is_rank_zero:
                self.context.study.checkpoint_file(first).delete()
            return []
        if network is None:
            return []
        started_at = time.monotonic()
        store, size_bytes = embed(network, self.runs, self.context, self.workers, training.on_progress)
        share_s = (time.monotonic() - started_at) / len(self.runs)
        result: RunResult = training.result.replace(
            features=store.folder.uri, feature_bytes=size_bytes, probe_s=share_s
        )
        embedded = [Run.of(run, result) for run in self.runs]
        for run in embedded:
            self._report(run)
        return embedded

    def _evaluate(self, run: Run) -> None:
        """Reports a run as finished or failed, or as having to be embedded again."""
        check_worker_code(self.context.code, PROBE, run, self.signal)
        try:
            self._report(evaluate(run, self.context, self.workers, lambda: self._report_if_due(lambda: RunUpdate(run))))
        except DegenerateRunError as error:
            self._fail(run, error)
        except MissingFeaturesError:
            self._report(run.replace(features=""))

    def execute(self, evaluates: Callable[[Run], bool] = lambda run: True) -> None:
        """Evaluates the runs if they are embedded. Else trains, embeds, and evaluates those that `evaluates` picks."""
        embedded = [run.replace(status="running") for run in self.runs if run.features]
        if not embedded:
            with self.handling_errors(self.runs):
                embedded = list(filter(evaluates, self._train_and_embed()))
        for run in embedded:
            with self.handling_errors([run]):
                self._evaluate(run)
