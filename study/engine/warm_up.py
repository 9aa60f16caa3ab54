"""Does slow work in a thread while the driver waits: imports as Ray starts, and a figure as the last runs go on."""

import importlib
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

from reports.metadata import StudyMetadata
from reports.runs import Run
from study.engine.run_queue import RunQueue
from study.plans.registry import results_of
from study.record.folder import StudyFolder, sort_runs
from study.record.report_files import project_best_run


@contextmanager
def importing_meanwhile() -> Iterator[None]:
    """Imports, in a thread, the slow libraries that a study's code fingerprints need. It waits for them on leaving."""
    with ThreadPoolExecutor(1) as thread:
        for module in ("torch._dynamo", "sklearn.linear_model"):
            thread.submit(importlib.import_module, module)
        yield


class EarlyFigures:
    """Computes the report's slowest figure in a thread while the last runs go on, for the best run so far."""

    def __init__(self, queue: RunQueue, study: StudyFolder, metadata: StudyMetadata) -> None:
        self.queue = queue
        self.study = study
        self.metadata = metadata
        self.thread = ThreadPoolExecutor(1)
        self._latest: Future[None] | None = None
        self._steps_seen = 0

    def _project(self, runs: list[Run]) -> None:
        """Projects the best run's embeddings. An error stays in its future, as the report will meet it again."""
        project_best_run(self.study, results_of(self.metadata, sort_runs(runs)))

    def poll(self) -> None:
        """Starts on the figure if the last training has begun, and another has ended since the last start."""
        is_busy = self._latest is not None and not self._latest.done()
        if not is_busy and self.queue.steps_done != self._steps_seen and not self.queue.has_training_to_start:
            self._steps_seen = self.queue.steps_done
            self._latest = self.thread.submit(self._project, list(self.queue.runs.values()))
