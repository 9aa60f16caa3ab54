"""Drives a study in the process that the user started: it locks it, and sees every run to its end."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress

from reports.metadata import StudyMetadata
from reports.statistics.sequential_testing import arms_needing_seeds
from study.cluster.machine import cluster_address, ray_is_running
from study.cluster.session import ray_session, redirect_output
from study.common.errors import StudyError
from study.common.terminal import print_line, progress_bar
from study.engine.display import print_outcome
from study.engine.first_batch import check_first_batches, warn_of_failing_probes
from study.engine.given_classes import InteractiveMethods
from study.engine.in_process import run_in_process
from study.engine.node_checks import NodeRequirements, check_other_nodes, installed_versions
from study.engine.placement import Placement, allocate_here
from study.engine.run_queue import RunQueue, load_runs_for_resume
from study.engine.source_networks import SourceNetworks
from study.engine.warm_up import EarlyFigures, importing_meanwhile
from study.evaluation.signal_samples import save_augmented_epochs, stage_spectra
from study.identity.code_changes import with_code_fingerprints
from study.plans.batch_order import DEFAULT_WINDOW_MIB
from study.plans.plan import Plan
from study.plans.registry import results_of
from study.record.code_version import code_version, user_modules
from study.record.folder import StudyFolder, sort_runs
from study.record.heartbeat import Heartbeat
from study.record.lock import lock_study
from study.record.report_files import build_report
from study.stages.context import StudyContext
from study.tracking.mirror import MlflowMirror
from study.tracking.server import TrackingStore
from study.training.ray_readers import check_shards, open_reader
from study.training.reader import ShardReader


def _node_requirements(plan: Plan, study: StudyFolder) -> NodeRequirements:
    """Returns what each node must have for this study: the driver's versions, the user's modules, and its files."""
    packages = [module.partition(".")[0] for module in user_modules(plan.named_code)]
    cohorts = [*plan.data.source_cohorts, *(other.cohort for other in plan.data.other_cohorts)]
    shards = [cohort.shard(cohort.manifest.recordings[0]) for cohort in cohorts]
    return NodeRequirements(installed_versions(), packages, list(dict.fromkeys(shards)), study.config_file)


@contextmanager
def _mirroring(study: StudyFolder, mirror: MlflowMirror) -> Iterator[None]:
    """Runs the MLflow mirror. A marker file in the study shows until then that MLflow may hold open runs of it."""
    study.mlflow_open_marker.write("")
    try:
        with mirror:
            yield
    finally:
        if mirror.flushed:
            with suppress(OSError):
                study.mlflow_open_marker.delete()


class Driver:
    """Makes all the runs of a study that it has not made yet, and writes its report. With `in_process`, without Ray."""

    def __init__(
        self,
        plan: Plan,
        metadata: StudyMetadata,
        study: StudyFolder,
        networks: SourceNetworks,
        in_process: bool = False,
    ) -> None:
        self.networks = networks
        self.in_process = in_process
        self.plan = plan
        self.metadata = metadata
        self.study = study

    def _save_study(self, **metadata_changes: object) -> None:
        """Changes these fields of the metadata, and writes that with the settings and splits to the study's folder."""
        self.metadata = self.metadata.replace(**metadata_changes)
        self.study.save(self.plan.config, self.metadata, self.plan.data.splits)

    @contextmanager
    def _progress(self, queue: RunQueue) -> Iterator[Callable[[float, float, str], None]]:
        """Yields the function that shows the work done: in the terminal, in `results.csv` and to `status`."""
        heartbeat = Heartbeat(self.study.root)
        with progress_bar("Running", 1, redrawn=not self.in_process) as update_bar, heartbeat:

            def update_progress(done: float, total: float, caption: str) -> None:
                heartbeat.beat(done, total)
                queue.write_results_if_due()
                update_bar(done, total, caption)

            try:
                yield update_progress
            finally:
                with suppress(OSError):
                    queue.write_results()

    def _context(self, reader: ShardReader) -> StudyContext:
        """Returns what the stages are given, after storing the size of the reader's window with the study."""
        self.plan.config.window_mib = reader.window_mib
        self._save_study()
        return StudyContext(self.plan.data, self.study, reader, self.plan.config.reuse, self.metadata.code)

    def _run_in_process(self, queue: RunQueue) -> None:
        """Runs the waiting jobs here."""
        context = self._context(ShardReader(window_mib=self.plan.config.window_mib or DEFAULT_WINDOW_MIB))
        with self._progress(queue) as update_progress:
            run_in_process(queue, context, allocate_here(self.plan), update_progress)

    def _run_on_ray(self, queue: RunQueue) -> None:
        """Runs the waiting jobs as Tune's trials and as Ray's tasks."""
        from study.engine.cpu_tasks import CpuTasks
        from study.engine.dispatch import Dispatcher
        from study.engine.tuner import run_jobs
        from study.engine.worker import WorkerContext

        plan = self.plan
        config = plan.config
        placement = Placement.wait_for(plan, queue.has_progressed)
        print_line(str(placement.allocation))
        requirements = _node_requirements(plan, self.study)
        check_other_nodes(requirements)
        reader = open_reader(plan.data, placement.object_store_bytes, placement.spare_bytes, config.window_mib)
        context = WorkerContext(
            **vars(self._context(reader)),
            requirements=requirements,
            interactive_methods=InteractiveMethods(config.methods),
            precision=config.precision,
            sync_batch_norm=config.sync_batch_norm,
            compile=config.compile,
            packs_gpus=placement.gpu_shares is not None,
        )
        tasks = CpuTasks(context)
        dispatcher = Dispatcher(queue, placement.allocation, placement.reallocate, tasks, placement.gpu_shares)
        figures = EarlyFigures(queue, self.study, self.metadata)
        with figures.thread, self._progress(queue) as update_progress:

            def on_poll() -> None:
                update_progress(*dispatcher.progress())
                figures.poll()

            run_jobs(dispatcher, context, on_poll)

    def _run_waiting(self, mirror: MlflowMirror, ray_stack: ExitStack) -> RunQueue:
        """Makes the planned runs that have not ended. Only if there are any is Ray started, and kept on `ray_stack`."""
        stored = load_runs_for_resume(self.study)
        planned = {spec.key for spec in self.plan.known_runs(stored)}
        ended = {key for key, run in stored.items() if run.ended}
        future_count = len(self.plan.future_budgets())
        if planned <= ended and not future_count:
            return RunQueue(self.plan, self.study, mirror, code_version())
        warnings = [warning for warning in check_shards(self.plan.data) if warning not in self.metadata.notes]
        for warning in warnings:
            print_line(warning, "yellow")
        notes = self.metadata.notes + warnings
        self._save_study(expected_runs=len(planned | ended) + future_count, in_progress=True, notes=notes)
        if not self.in_process:
            with importing_meanwhile():
                ray_stack.enter_context(ray_session())
        if not self.metadata.code:  # a new study has no stored code to differ from, so this does not hold up Ray
            self._save_study(code=with_code_fingerprints(self.plan, self.study, self.metadata).code)
        queue = RunQueue(self.plan, self.study, mirror, code_version())
        (self._run_in_process if self.in_process else self._run_on_ray)(queue)
        return queue

    def _run_until_decided(self, mirror: MlflowMirror) -> RunQueue:
        """Makes the planned runs, and under `--until-decided` then adds seeds in rounds while questions stay open.

        Each round's decision sees only the runs that were planned before it, so a resumed study decides as it did.
        """
        config = self.plan.config
        with ExitStack() as ray_stack:
            queue = self._run_waiting(mirror, ray_stack)
            for seeds in (count for count in config.looks_at if count > config.seeds):
                runs = sort_runs([queue.runs[key] for key in queue.planned])
                so_far = results_of(self.metadata.replace(expected_runs=len(runs), in_progress=False), runs)
                arms = arms_needing_seeds(so_far, max(config.looks_at))
                if not arms:
                    break
                self.plan.add_seeds(queue.runs, arms, seeds)
                print_line(f"More seeds may settle some undecided questions, so their settings now get {seeds} seeds.")
                queue = self._run_waiting(mirror, ray_stack)
        return queue

    def begin(self) -> None:
        """Stores the study's settings, the networks that it is given, and what its report shows of the signals."""
        stored = self.study.read_metadata() if self.study.exists() else None
        for run in self.plan.with_data_counted(self.study.read_runs()):
            self.study.save_run(run)
        save_augmented_epochs(self.plan, self.study)
        self.networks.copy_into(self.study)
        self._save_study(
            study_id=stored.study_id if stored else uuid.uuid4().hex,
            in_progress=stored.in_progress if stored else False,
            spectra=stage_spectra(self.plan.data, self.plan.channels_read()[0]),
        )

    def make_runs(self, mirror: MlflowMirror) -> RunQueue:
        """Makes the runs that the study lacks, and stores it as ended."""
        queue = self._run_until_decided(mirror)
        queue.delete_unplanned_runs()
        self.study.features_root.delete()
        self.plan.store_trials()
        self._save_study(expected_runs=len(queue.runs), in_progress=False)
        return queue

    def run(self) -> None:
        """Locks the study, makes its runs, writes its report, logs all to MLflow, and prints the outcome.

        Raises:
            StudyError: If the study cannot run here, another driver has it, or no run finishes.
        """
        study = self.study
        if self.in_process or not (cluster_address() or ray_is_running()):
            allocate_here(self.plan)  # refuses what this machine can never place, before anything is stored
        tracking = TrackingStore.of(study.workspace)
        if not tracking.database:
            tracking.check(self.metadata.name)
        with lock_study(study.root), nullcontext() if self.in_process else redirect_output(study.log_file):
            if not self.in_process:  # there the first batch itself shows the error, with its traceback
                check_first_batches(self.plan, study)
                warn_of_failing_probes(self.plan)
            self.begin()
            mirror = MlflowMirror(tracking, self.metadata, self.plan.config)
            with _mirroring(study, mirror):
                queue = self.make_runs(mirror)
                mirror.flush()
                queue.write_results()
                results = results_of(self.metadata, sort_runs(list(queue.runs.values())))
                report = build_report(study.root)
                mirror.log_report(study, results)
        print_outcome(results, study, report)
        if not any(run.status == "finished" for run in results.runs if run.role != "control"):
            raise StudyError("no run finished. The reasons are above, and in the report.")
