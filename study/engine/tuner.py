"""Ray Tune places the dispatcher's jobs as its trials, receives what they report, and stops those that are pruned."""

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

from study.cluster.session import environment
from study.common.command import Terminated
from study.engine.dispatch import Dispatcher
from study.engine.worker import MESSAGE, PLACEMENT_GROUP, Shared, trainable

POLL_S = 0.2
SETTINGS = {
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
    # Left at 1, the autoscaler would see demand for one trial at a time. The dispatcher sets the real limit.
    "TUNE_MAX_PENDING_TRIALS_PG": "100000",
}


class _Dispatched:
    """A part of Tune that the dispatcher steers."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its parts for a restore, but a study goes on from its own folder

    @contextmanager
    def stopping_on_error(self) -> Iterator[None]:
        """An error here is the driver's, not a trial's. It is raised again once Tune has stopped its trials."""
        try:
            yield
        except Exception as error:
            self.dispatcher.stop = self.dispatcher.stop or error


class _Searcher(_Dispatched, tune.search.Searcher):
    def suggest(self, trial_id: str) -> Any:
        with self.stopping_on_error():
            order = None if self.dispatcher.stop else self.dispatcher.next_order(trial_id)
            if order:
                return {"order": order}
        return None if self.dispatcher.active and not self.dispatcher.stop else self.FINISHED

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        pass

    def save_to_dir(self, *args: Any, **kwargs: Any) -> None:
        pass


class _Scheduler(_Dispatched, FIFOScheduler):
    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        with self.stopping_on_error():
            if self.dispatcher.receive(trial.trial_id, result[MESSAGE]):
                return self.STOP
        return self.CONTINUE


class _Stopper(_Dispatched, tune.Stopper):
    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return bool(self.dispatcher.stop)


class _Watcher(_Dispatched, tune.Callback):
    def __init__(self, dispatcher: Dispatcher, show: Callable[..., None]) -> None:
        super().__init__(dispatcher)
        self.show = show

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if time.monotonic() > self.dispatcher.polled_at + POLL_S:
            with self.stopping_on_error():
                self.dispatcher.poll_cluster()
                stalled = self.dispatcher.stalled()
                for trial in [trial for trial in trials if trial.trial_id in stalled] if stalled else []:
                    ray.kill(trial.temporary_state.ray_actor)  # Tune's own stop would wait for it to answer
                self.show(*self.dispatcher.ledger.progress(self.dispatcher.running))

    def on_trial_result(self, iteration: int, trials: list[Any], trial: Any, result: Any, **info: Any) -> None:
        del result[MESSAGE]  # Tune would keep each trial's last

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        with self.stopping_on_error():
            self.dispatcher.trial_ended(trial.trial_id, None)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        cause = "see the log"
        with suppress(OSError, TypeError, IndexError):  # `get_error` reads a copy that is not made yet
            cause = Path(trial.error_file).read_text().strip().splitlines()[-1][:300]
        with self.stopping_on_error():
            if trial.last_result.get(PLACEMENT_GROUP):  # Ray Train's would outlive an actor that was killed
                ray.util.remove_placement_group(trial.last_result[PLACEMENT_GROUP])
            self.dispatcher.trial_ended(trial.trial_id, cause)


@contextmanager
def _stop_on_signals(dispatcher: Dispatcher) -> Iterator[None]:
    """The first Ctrl-C or SIGTERM lets Tune stop its trials in order; a second does not wait."""

    def handle(number: int, frame: object) -> None:
        impatient = dispatcher.stop is not None
        dispatcher.stop = Terminated() if number == signal.SIGTERM else KeyboardInterrupt()
        if impatient:
            raise dispatcher.stop

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def run_jobs(dispatcher: Dispatcher, shared: Shared, show: Callable[..., None]) -> None:
    """Returns when the plan asks for nothing more. Nothing is restored from Tune's files, so they stay on this node."""
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch, environment(SETTINGS), _stop_on_signals(dispatcher):
        tune_config = tune.TuneConfig(
            search_alg=_Searcher(dispatcher),
            scheduler=_Scheduler(dispatcher),
            num_samples=-1,
            reuse_actors=True,
            trial_dirname_creator=lambda trial: trial.trial_id,
        )
        watcher, stopper = _Watcher(dispatcher, show), _Stopper(dispatcher)
        run_config = tune.RunConfig("tune", scratch.name, callbacks=[watcher], stop=stopper, verbose=0)
        tune.Tuner(trainable(shared), tune_config=tune_config, run_config=run_config).fit()
    if dispatcher.stop:
        raise dispatcher.stop
