"""Keeps the driver's account of a study's runs: which have ended, which are in flight, and which come next.

A *job* is the runs that share one network until that is embedded, and from then on each run by itself. `record()` is
O(1) in the size of the study.
"""

import time
from collections import Counter, OrderedDict
from collections.abc import Iterable, Sequence
from enum import Enum, auto

from reports.runs import FEATURE_METHODS, Run, RunSpec
from study.common.terminal import print_line
from study.plans.plan import Plan
from study.probes.registry import probe_class
from study.record.folder import StudyFolder
from study.record.results import write_results
from study.tracking.mirror import MlflowMirror

#: What probing a run costs, roughly, in training steps. It only steadies the estimate of the time left.
PROBE_STEPS = 40
#: How often in a row a job may lose its workers without having advanced.
MAX_RESTARTS = 3
#: Rewriting `results.csv` takes at most this share of the driver's time.
WRITING_SHARE = 0.02


class Kind(Enum):
    """What a job has left to do, which decides where it can run."""

    #: To train a method under study, and embed. Only that is worth several workers.
    TRAINING = auto()
    #: To embed with any other network, perhaps after training it as a control.
    NETWORK = auto()
    #: To compute fixed features, or to probe them. That takes no GPU.
    FEATURES = auto()
    PROBE = auto()
    GPU_PROBE = auto()


def kind_of(job: Sequence[Run]) -> Kind:
    """Returns a job's kind."""
    first = job[0]
    if first.network_method in FEATURE_METHODS:
        return Kind.FEATURES
    if first.features:
        return Kind.GPU_PROBE if probe_class(first.params["probe"]).uses_gpu else Kind.PROBE
    return Kind.TRAINING if any(run.budget and run.role != "control" for run in job) else Kind.NETWORK


def _job_key(run: Run) -> str:
    """Returns the key of the job that a run belongs in now."""
    return run.key if run.features else run.network_key


def load_runs_for_resume(study: StudyFolder) -> dict[str, Run]:
    """Returns the study's runs by key. Those that were cut off, or that an error ended, are waiting again."""
    return {run.key: run.replace(status="waiting") if run.retry or not run.ended else run for run in study.read_runs()}


def _shortest_first(jobs: Iterable[list[Run]]) -> list[list[Run]]:
    """Returns the jobs in their order, but with those that can go on from each other together, by rising length."""
    by_trajectory: dict[str, list[list[Run]]] = {}
    for job in jobs:
        by_trajectory.setdefault(job[0].trajectory_key or job[0].network_key, []).append(job)
    return [job for group in by_trajectory.values() for job in sorted(group, key=lambda job: job[0].budget)]


def _steps_left(run: Run) -> int:
    """Returns the steps that a waiting job trains for."""
    return 0 if run.features else run.budget


class RunQueue:
    """Hands out a plan's jobs, and stores what becomes of their runs in the study's folder and in MLflow."""

    def __init__(self, plan: Plan, study: StudyFolder, mirror: MlflowMirror, code_version: str) -> None:
        self.plan = plan
        self.study = study
        self.mirror = mirror
        self.code_version = code_version
        #: By key, the latest state of each run that has been stored.
        self.runs = load_runs_for_resume(study)
        for run in self.runs.values():
            if run.ended:
                mirror.log_run(run)
        #: By key, each run that the plan has asked for.
        self.planned: dict[str, RunSpec] = {}
        #: The jobs by their keys.
        self._waiting: dict[Kind, OrderedDict[str, list[Run]]] = {kind: OrderedDict() for kind in Kind}
        self._in_flight: dict[str, list[Run]] = {}
        #: By network key, how many of its runs have not ended.
        self._open_runs: Counter[str] = Counter()
        self._errors_shown: set[str] = set()
        #: By job key, the furthest step that a job has reached, and how often it has restarted since then.
        self._furthest_step: Counter[str] = Counter()
        self._restarts: Counter[str] = Counter()
        self._ended_count = 0
        #: The steps of the jobs that have ended.
        self.steps_done = 0
        self._steps_reused = 0
        self._steps_waiting = 0
        self._next_write_at = 0.0
        self._has_unwritten_results = False
        self._add(plan.known_runs(self.runs))

    @property
    def has_progressed(self) -> bool:
        """Whether any run has ever taken a step or ended."""
        return any(run.steps or run.ended for run in self.runs.values())

    @property
    def has_training_to_start(self) -> bool:
        """Whether a job that trains a method is waiting, or a search has more to come."""
        return bool(self._waiting[Kind.TRAINING] or self.plan.future_budgets())

    def has_waiting(self, kinds: Iterable[Kind]) -> bool:
        """Returns whether a job of any of these kinds is waiting."""
        return any(self._waiting[kind] for kind in kinds)

    def stored_features(self, *, being_probed: bool) -> dict[str, int]:
        """Returns, by network key, the bytes of the features whose probes wait, and perhaps of those `being_probed`."""
        queues = [self._waiting[Kind.PROBE], self._waiting[Kind.GPU_PROBE], self._in_flight if being_probed else {}]
        runs = (job[0] for queue in queues for job in queue.values() if kind_of(job) in (Kind.PROBE, Kind.GPU_PROBE))
        return {run.network_key: run.feature_bytes for run in runs}

    def _store(self, run: Run) -> None:
        """Keeps a run as its latest state, and writes it to the study's folder."""
        self.runs[run.key] = run
        self.study.save_run(run)

    def _latest(self, spec: RunSpec) -> Run:
        """Returns a run as it is planned, with its latest result, or as waiting if it has none."""
        return Run.of(spec, self.runs.get(spec.key))

    def _add(self, specs: Iterable[RunSpec]) -> None:
        """Takes runs from the plan, and queues those that are new and have not ended, as one job for each network."""
        unfinished = []
        for spec in specs:
            if spec.key in self.planned:
                continue
            self.planned[spec.key] = spec
            stored = self.runs.get(spec.key)
            if stored:
                # A study of an earlier format gains controls, and more --seeds take in those that had been added.
                as_planned = stored.replace(control_arms=spec.control_arms, has_added_seed=spec.has_added_seed)
                if as_planned != stored:
                    self._store(as_planned)
            elif spec.trial is not None:  # stored at once, so that a killed search does not draw another in its place
                self._store(Run.of(spec))
            if stored and stored.ended:
                self._ended_count += 1
            else:
                self._open_runs[spec.network_key] += 1
                unfinished.append(self._latest(spec))
        self._enqueue(unfinished)

    def _enqueue(self, runs: list[Run], at_front: bool = False) -> None:
        """Puts runs in the queues as jobs, or adds them to a job that waits for the same network."""
        jobs: dict[str, list[Run]] = {}
        for run in runs:
            jobs.setdefault(_job_key(run), []).append(run)
        for job in _shortest_first(jobs.values()):
            queue = self._waiting[kind_of(job)]
            key = _job_key(job[0])
            if key not in queue:
                self._steps_waiting += _steps_left(job[0])
            queue.setdefault(key, []).extend(job)
            if at_front:
                queue.move_to_end(key, last=False)

    def _next_key(self, kind: Kind) -> str | None:
        """Returns the key of the next job of this kind that may start. Optuna is asked for a new trial only here.

        That is never a job whose network is in flight, as the two would share a checkpoint, nor one that can go on from
        a network in flight. A search's trials come first, since all else can run while the last of them do.
        """
        queue = self._waiting[kind]
        busy = {job[0].trajectory_key for job in self._in_flight.values() if not job[0].features} - {""}
        for key, job in queue.items():
            if key not in self._in_flight and (job[0].features or job[0].trajectory_key not in busy):
                if job[0].trial is not None:
                    return key
                break
        else:
            key = ""
        suggested = self.plan.ask(lambda spec: kind_of([Run.of(spec)]) is kind)
        self._add(suggested)
        return suggested[0].network_key if suggested and suggested[0].network_key in queue else key or None

    def next_job(self, kinds: Iterable[Kind]) -> list[Run] | None:
        """Hands out a job of the first of these kinds that has one that may start now, or returns None."""
        for kind in kinds:
            key = self._next_key(kind)
            if key:
                job = self._in_flight[key] = self._waiting[kind].pop(key)
                self._steps_waiting -= _steps_left(job[0])
                return job
        return None

    def record(self, run: Run) -> bool:
        """Stores what a worker reports of a run. Returns whether that prunes the run, so that its worker must stop."""
        before = self.runs.get(run.key)
        if before and before.ended:
            return False
        run = run.replace(run_id=before.run_id if before else "", code_version=self.code_version)
        pruned = self.plan.tell(run)
        if pruned:
            run = run.replace(status="pruned", message=f"behind on validation at step {run.steps}")
            self.plan.tell(run)
        if run.ended:
            run = run.replace(features="", feature_bytes=0)
        self.runs[run.key] = run
        self.mirror.log_run(run)
        if not before or any(
            getattr(run, name) != getattr(before, name) for name in ("status", "rung_scores", "features")
        ):
            self.study.save_run(run)
        if pruned:
            self.study.checkpoint_file(run).delete()
        if run.ended:
            self._show_error(run)
            self._ended_count += 1
            self._open_runs[run.network_key] -= 1
            self._add(self.plan.newly_known_runs(self.runs))
            self._has_unwritten_results = True
            self.write_results_if_due()
        return pruned

    def _show_error(self, run: Run) -> None:
        """Prints the error that ended a run, at once, unless an earlier run had the same."""
        if run.retry and run.message not in self._errors_shown:
            self._errors_shown.add(run.message)
            print_line(f"{run.label}, seed {run.seed}, failed: {run.message}", "red")

    def restart_count(self, job: list[Run]) -> int:
        """Returns how often in a row a job has been started again without having advanced."""
        return self._restarts[_job_key(job[0])]

    def release(self, job: list[Run], error: str = "it ended without a result", count_restart: bool = True) -> None:
        """Takes back a job that was in flight, and queues what its runs have left to do.

        A stage that it did not end is done again, before other jobs. After four tries in a row without progress, its
        runs are recorded as failed instead.

        Args:
            job: The job's runs, as they were handed out.
            error: Why it did not end its stage, in case it did not.
            count_restart: Whether that counts towards the limit.
        """
        key = _job_key(job[0])
        del self._in_flight[key]
        latest = [self._latest(run) for run in job]
        unfinished = [run for run in latest if not run.ended]
        trained = not job[0].features
        steps = latest[0].steps if trained else 0
        if trained and all(run.features for run in unfinished):
            self.steps_done += steps
            self._steps_reused += steps if latest[0].reused_from else 0
            self._enqueue(unfinished)
        elif unfinished:
            if len(unfinished) < len(job) or steps > self._furthest_step[key]:
                self._restarts[key] = 0
            elif count_restart:
                self._restarts[key] += 1
            self._furthest_step[key] = max(steps, self._furthest_step[key])
            if self._restarts[key] <= MAX_RESTARTS:
                self._enqueue(unfinished, at_front=True)
            else:
                message = f"its workers failed {MAX_RESTARTS + 1} times without advancing: {error}"
                for run in unfinished:
                    self.record(run.replace(status="failed", retry=True, message=message))
        if not self._open_runs[job[0].network_key]:
            self.study.features_folder(job[0]).delete()

    def delete_unplanned_runs(self) -> None:
        """Deletes the records of unfinished runs that are no longer planned, as when a search has a new winner."""
        for run in [run for run in self.runs.values() if not run.ended and run.key not in self.planned]:
            self.study.run_file(run).delete()
            del self.runs[run.key]

    def write_results_if_due(self) -> None:
        """Rewrites `results.csv` if a run has ended since the last time, and that was long enough ago."""
        if self._has_unwritten_results and time.monotonic() >= self._next_write_at:
            self.write_results()

    def write_results(self) -> None:
        """Stores with each run the id that MLflow has given it, and rewrites `results.csv`."""
        for key, run_id in self.mirror.pop_run_ids().items():
            run = self.runs.get(key)
            if run and run.run_id != run_id:
                self._store(run.replace(run_id=run_id))
        started_at = time.monotonic()
        write_results(self.study, list(self.runs.values()), self.study.read_metadata())
        self._has_unwritten_results = False
        self._next_write_at = started_at + (time.monotonic() - started_at) / WRITING_SHARE

    def progress(self, running: int) -> tuple[float, float, str]:
        """Returns the work done and the total, in training steps, and a caption. `running` jobs have workers now."""
        in_flight = [self._latest(job[0]) for job in self._in_flight.values() if not job[0].features]
        future_budgets = self.plan.future_budgets()
        run_count = len(self.planned) + len(future_budgets)
        # A reused network takes no time to train, so its steps would make the pace seem faster than it is.
        trained = self.steps_done - self._steps_reused + sum(run.steps for run in in_flight if not run.reused_from)
        done = trained + PROBE_STEPS * self._ended_count
        left = self._steps_waiting + sum(run.budget - run.steps for run in in_flight) + sum(future_budgets)
        left += PROBE_STEPS * (run_count - self._ended_count)
        activity = f"{running} under way" if running else "waiting for workers"
        return done, done + left, f"{self._ended_count} of {run_count} runs, {activity}"
