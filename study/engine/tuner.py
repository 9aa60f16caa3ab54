"""Hands the ledger's jobs to Ray Tune, which places them, reuses their actors and restarts the lost ones."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ray import tune
from ray.util.queue import Queue

from reports.runs import Run
from study.cluster.session import environment
from study.common.command import Terminated
from study.engine.ledger import Ledger
from study.engine.worker import Shared, run_job, summary

RESTARTS = 3
POLL_S = 0.25


class _Dispatcher(tune.search.Searcher):
    """To Tune it is a search algorithm. Its state is the ledger's, so it has nothing of its own to save."""

    def __init__(self, ledger: Ledger, mailbox: Queue, parallel: int) -> None:
        super().__init__()
        self.ledger, self.mailbox, self.parallel = ledger, mailbox, parallel
        self.jobs: dict[str, list[Run]] = {}
        self.faults: dict[str, str] = {}
        self.stop: BaseException | None = None

    def read_mail(self) -> None:
        try:
            for message in self.mailbox.get_nowait_batch(self.mailbox.size()):
                if isinstance(message, Run):
                    self.ledger.record(message)
                else:
                    self.stop = self.stop or message
        except Exception as error:  # raised again once Tune has stopped its trials
            self.stop = self.stop or error

    def suggest(self, trial_id: str) -> Any:
        if self.stop or len(self.jobs) >= self.parallel:
            return self.FINISHED if self.stop else None
        if job := self.ledger.next_job():
            self.jobs[trial_id] = job
            return {"runs": "\n".join(run.model_dump_json() for run in job)}
        return None if self.jobs else self.FINISHED

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        self.read_mail()
        job = self.jobs.pop(trial_id, [])
        if error and not self.stop:
            self.ledger.give_up(
                job, f"its workers failed {RESTARTS + 1} times: {self.faults.get(trial_id, 'see the log')}"
            )

    def save_to_dir(self, *args: Any, **kwargs: Any) -> None:
        pass


class _Watcher(tune.Callback):
    def __init__(self, dispatcher: _Dispatcher, show: Callable[..., None]) -> None:
        self.dispatcher, self.show, self.polled_at = dispatcher, show, 0.0

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if time.monotonic() > self.polled_at + POLL_S:
            self.dispatcher.read_mail()
            self.show(*self.dispatcher.ledger.progress())
            self.polled_at = time.monotonic()

    def on_trial_recover(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        if error := trial.get_pickled_error():
            self.dispatcher.faults[trial.trial_id] = summary(error)


class _Stopper(tune.Stopper):
    def __init__(self, dispatcher: _Dispatcher | None = None) -> None:
        self.dispatcher = dispatcher

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Stopper, ()  # Tune pickles it with each trial, for a restore that we never ask for

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return bool(self.dispatcher and self.dispatcher.stop)


@contextmanager
def _stop_on_signals(dispatcher: _Dispatcher) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM lets Tune stop its trials in order; a second does not wait."""

    def handle(number: int, frame: object) -> None:
        impatient, dispatcher.stop = (
            dispatcher.stop,
            Terminated() if number == signal.SIGTERM else KeyboardInterrupt(),
        )
        if impatient:
            raise dispatcher.stop

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_jobs(ledger: Ledger, shared: Shared, show: Callable[..., None]) -> None:
    """Returns when the plan asks for nothing more."""
    resources, scratch = shared.resources, shared.study.scratch
    dispatcher = _Dispatcher(ledger, shared.mailbox, resources.parallel)
    settings = {
        "TUNE_DISABLE_SIGINT_HANDLER": "1",
        "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
        "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
        # Left at 1, the autoscaler would see demand for one trial at a time.
        "TUNE_MAX_PENDING_TRIALS_PG": str(resources.parallel),
    }
    with environment(settings), _stop_on_signals(dispatcher):
        tune.run(
            tune.with_parameters(run_job, shared=shared),
            name="tune",
            search_alg=dispatcher,
            num_samples=-1,
            resources_per_trial=tune.PlacementGroupFactory([resources.per_trial]),
            storage_path=scratch.path,
            storage_filesystem=scratch.filesystem,
            callbacks=[_Watcher(dispatcher, show)],
            stop=_Stopper(dispatcher),
            trial_dirname_creator=lambda trial: trial.trial_id,
            reuse_actors=True,
            max_failures=RESTARTS,
            raise_on_failed_trial=False,
            verbose=0,
        )
    dispatcher.read_mail()
    if dispatcher.stop:
        raise dispatcher.stop
