"""Has Ray Tune place the dispatcher's jobs as trials, receive what they report, and stop those that are pruned."""

import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import ray
from ray import tune
from ray.tune.schedulers import FIFOScheduler

from study.cluster.session import temporary_environment
from study.common.command import TerminationSignal
from study.engine.dispatch import Dispatcher
from study.engine.worker import JOB, MESSAGE, PLACEMENT_GROUP, WorkerContext, WorkerGroupError, make_trainable
from study.probes.registry import without_probe_params

POLL_S = 0.2
TUNE_ENVIRONMENT = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    # Left at 1, the autoscaler would see demand for one trial at a time. The dispatcher sets the real limit.
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",
}


class _WithDispatcher:
    """The base of our searcher, scheduler, stopper and callback, which all pass Tune's calls on to the dispatcher."""

    def __init__(self, dispatcher: Dispatcher, poll: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self.dispatcher = dispatcher
        self.poll = poll

    def __getstate__(self) -> dict[str, Any]:
        """Pickles nothing. Tune saves these objects for a restore, but a study resumes from its own folder."""
        return {}

    @contextmanager
    def stopping_on_error(self) -> Iterator[None]:
        """Catches an error of the driver's, and stops the study. It is raised again once Tune has stopped."""
        try:
            yield
        except Exception as error:
            self.dispatcher.fatal_error = self.dispatcher.fatal_error or error


class _Searcher(_WithDispatcher, tune.search.Searcher):
    """Gives Tune the dispatcher's jobs as the configurations of its trials."""

    def suggest(self, trial_id: str) -> Any:
        """Returns the next trial's configuration, or None to be asked again later, or FINISHED when all have ended."""
        with self.stopping_on_error():
            if not self.dispatcher.active:  # Tune then does nothing but ask here, and calls no callback
                self.poll()
            trial = None if self.dispatcher.fatal_error else self.dispatcher.next_trial(trial_id)
            if trial:
                run = trial.runs[0]
                return {"method": run.method, "seed": run.seed, **without_probe_params(run.used_params), JOB: trial}
        return None if self.dispatcher.expects_trials and not self.dispatcher.fatal_error else self.FINISHED

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        """Does nothing. Tune requires this method, but our callback handles a trial's end."""

    def save_to_dir(self, *args: Any, **kwargs: Any) -> None:
        """Saves nothing, since a study resumes from its own folder and not from Tune's."""


class _Scheduler(_WithDispatcher, FIFOScheduler):
    """Stops the trials that the search prunes."""

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        """Passes a trial's report to the dispatcher, and returns STOP if the trial is pruned, or else CONTINUE."""
        with self.stopping_on_error():
            if self.dispatcher.on_message(trial.trial_id, result[MESSAGE]):
                return self.STOP
        return self.CONTINUE


class _Stopper(_WithDispatcher, tune.Stopper):
    """Ends Tune's whole experiment after a fatal error or a signal. It stops no single trial."""

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        """Returns whether every trial is to be stopped, as the study has met a fatal error or a signal."""
        return bool(self.dispatcher.fatal_error)


def _end_workers(trial: Any) -> None:
    """Kills the workers that have reported for a trial, and frees their resources. Ray Train's would outlive it."""
    if trial.last_result.get(PLACEMENT_GROUP):
        ray.util.remove_placement_group(trial.last_result[PLACEMENT_GROUP])


class _Callback(_WithDispatcher, tune.Callback):
    """Tells the dispatcher of trials that end, kills those that hang, and moves the progress bar."""

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        """Five times a second, polls the cluster and the tasks, and kills trials that hang."""
        if time.monotonic() <= self.dispatcher.polled_at + POLL_S:
            return
        with self.stopping_on_error():
            self.poll()
            for trial_id in self.dispatcher.find_stalled_trials():
                # Tune's own stop would wait for it to answer.
                _end_workers(next(trial for trial in trials if trial.trial_id == trial_id))

    def on_experiment_end(self, trials: list[Any], **info: Any) -> None:
        """Frees the Ray Train workers of the trials that a signal or an error has stopped."""
        for trial in trials:
            if trial.trial_id in self.dispatcher.active:
                _end_workers(trial)

    def on_trial_result(self, iteration: int, trials: list[Any], trial: Any, result: Any, **info: Any) -> None:
        """Drops our message from a trial's result, since Tune would keep each trial's last one in memory."""
        del result[MESSAGE]

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        """Tells the dispatcher that a trial has ended without an error."""
        with self.stopping_on_error():
            if trial.config[JOB].uses_ray_train:
                _end_workers(trial)
            self.dispatcher.on_trial_end(trial.trial_id, None)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        """Frees a failed trial's Ray Train workers, and tells the dispatcher the last line of its error."""
        cause = "see the log"
        with suppress(OSError, TypeError, IndexError):  # `get_error` reads a copy that is not made yet
            last_line = Path(trial.error_file).read_text().strip().splitlines()[-1]
            cause = last_line.rpartition(f"{WorkerGroupError.__name__}: ")[2][:600]
        with self.stopping_on_error():
            _end_workers(trial)
            self.dispatcher.on_trial_end(trial.trial_id, cause)


@contextmanager
def _stop_on_signals(dispatcher: Dispatcher) -> Iterator[None]:
    """Handles Ctrl-C and SIGTERM. The first lets Tune stop its trials cleanly, and a second does not wait."""

    def handle(number: int, frame: object) -> None:
        """Asks for the study to stop, and raises at once if it was already stopping."""
        is_second = dispatcher.fatal_error is not None
        dispatcher.fatal_error = TerminationSignal() if number == signal.SIGTERM else KeyboardInterrupt()
        if is_second:
            raise dispatcher.fatal_error

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _run_tune(dispatcher: Dispatcher, context: WorkerContext, poll: Callable[[], None]) -> None:
    """Runs Tune for as long as the dispatcher expects trials. Nothing is restored from its files, which are deleted."""
    tune_config = tune.TuneConfig(
        search_alg=_Searcher(dispatcher, poll),
        scheduler=_Scheduler(dispatcher),
        num_samples=-1,
        reuse_actors=True,
        trial_dirname_creator=lambda trial: trial.trial_id,
    )
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        callback = _Callback(dispatcher, poll)
        run_config = tune.RunConfig("tune", scratch, callbacks=[callback], stop=_Stopper(dispatcher), verbose=0)
        tune.Tuner(make_trainable(context), tune_config=tune_config, run_config=run_config).fit()


def run_jobs(dispatcher: Dispatcher, context: WorkerContext, on_poll: Callable[[], None]) -> None:
    """Runs the dispatcher's jobs until there are none left, and raises any error that stopped them."""

    def poll(timeout_s: float = 0) -> None:
        dispatcher.poll_cluster()
        dispatcher.poll_tasks(timeout_s)
        on_poll()

    with temporary_environment(TUNE_ENVIRONMENT), _stop_on_signals(dispatcher):
        while not dispatcher.fatal_error:
            if dispatcher.expects_trials:
                _run_tune(dispatcher, context, poll)
            poll(POLL_S)
            if not (dispatcher.fatal_error or dispatcher.expects_trials or dispatcher.tasks.running):
                return
    raise dispatcher.fatal_error
