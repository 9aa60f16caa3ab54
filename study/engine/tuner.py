"""Hands the dispatcher's orders to Ray Tune, which places them and reuses their actors."""

import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ray import tune

from study.cluster.session import environment
from study.common.command import Terminated
from study.engine.dispatch import Dispatcher
from study.engine.worker import Shared, run_order

POLL_S = 0.2
#: A trial that only steers Ray Train takes no CPU from its workers, and stays off spot nodes.
STEERING = {"node:__internal_head__": 0.001}


class _Searcher(tune.search.Searcher):
    """To Tune, the dispatcher is a search algorithm. Its state is the ledger's, so it has nothing to save."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher

    def suggest(self, trial_id: str) -> Any:
        if self.dispatcher.stop:
            return self.FINISHED
        if order := self.dispatcher.next_order(trial_id):
            return {"order": order}
        return None if self.dispatcher.orders else self.FINISHED

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        pass

    def save_to_dir(self, *args: Any, **kwargs: Any) -> None:
        pass


class _Watcher(tune.Callback):
    def __init__(self, dispatcher: Dispatcher, show: Callable[..., None]) -> None:
        self.dispatcher, self.show, self.polled_at = dispatcher, show, 0.0

    def on_step_end(self, iteration: int, trials: list[Any], **info: Any) -> None:
        if time.monotonic() > self.polled_at + POLL_S:
            self.dispatcher.read_mail()
            self.dispatcher.look_around()
            self.show(*self.dispatcher.ledger.progress(len(self.dispatcher.running)))
            self.polled_at = time.monotonic()

    def on_trial_complete(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        self.dispatcher.trial_ended(trial.trial_id, None)

    def on_trial_error(self, iteration: int, trials: list[Any], trial: Any, **info: Any) -> None:
        cause = "see the log"
        with suppress(OSError, TypeError, IndexError):  # `get_error` reads a copy that is not made yet
            cause = Path(trial.error_file).read_text().strip().splitlines()[-1][:300]
        self.dispatcher.trial_ended(trial.trial_id, cause)


class _Stopper(tune.Stopper):
    def __init__(self, dispatcher: Dispatcher | None = None) -> None:
        self.dispatcher = dispatcher

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Stopper, ()  # Tune pickles it with each trial, for a restore that we never ask for

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return bool(self.dispatcher and self.dispatcher.stop)


@contextmanager
def _stop_on_signals(dispatcher: Dispatcher) -> Iterator[None]:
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


def _placement(config: dict[str, Any]) -> tune.PlacementGroupFactory:
    order = config["order"]
    return tune.PlacementGroupFactory([STEERING if order.in_team else order.resources.per_worker])


def run_jobs(dispatcher: Dispatcher, shared: Shared, show: Callable[..., None]) -> None:
    """Returns when the plan asks for nothing more. Nothing is restored from Tune's files, so they stay on this node."""
    settings = {
        "TUNE_DISABLE_SIGINT_HANDLER": "1",
        "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
        "TUNE_GLOBAL_CHECKPOINT_S": "1e9",
        # Left at 1, the autoscaler would see demand for one trial at a time. The dispatcher sets the real limit.
        "TUNE_MAX_PENDING_TRIALS_PG": "100000",
    }
    scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    with scratch, environment(settings), _stop_on_signals(dispatcher):
        tune.run(
            tune.with_resources(tune.with_parameters(run_order, shared=shared), _placement),
            name="tune",
            search_alg=_Searcher(dispatcher),
            num_samples=-1,
            storage_path=scratch.name,
            callbacks=[_Watcher(dispatcher, show)],
            stop=_Stopper(dispatcher),
            trial_dirname_creator=lambda trial: trial.trial_id,
            reuse_actors=True,
            raise_on_failed_trial=False,
            verbose=0,
        )
    dispatcher.read_mail()
    if dispatcher.stop:
        raise dispatcher.stop
