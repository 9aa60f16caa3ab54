"""Studies for tests: run in this process without Ray, or read back after a real one."""

import contextlib
import subprocess
import sys
from pathlib import Path
from unittest import mock

from methods.samplers import Epochs
from reports.runs import Run
from study.common.locations import Location
from study.engine.driver import Driver
from study.engine.resume import open_study
from study.engine.source_networks import SourceNetworks
from study.engine.source_study import settings_from
from study.inference.pretrained import load_initial_weights
from study.plans.batch_order import BatchOrder, TrainingRecording
from study.plans.config_loading import make_config
from study.plans.opening import open_data
from study.record.folder import StudyFolder
from study.shards.manifest import Cohort
from study.stages.context import StudyContext
from study.stages.job import Job
from study.tracking.mirror import MlflowMirror
from study.tracking.server import TrackingStore
from study.training.batch_loader import BatchLoader
from study.training.reader import ShardReader
from study.training.worker_group import CPU

ROOT = Path(__file__).parents[2]
SMALL = {"batch_size": 4, "width": 0.25, "steps": 2}


def planned(data, methods="contrawr", config=None, **options):
    settings = make_config(config, {"methods": methods, "data": data, **options})
    plan = settings.plan_class(settings, open_data(settings, Location.of(data)))
    load_initial_weights(plan, Location.of(data))
    return plan


def one_thread_each():
    """A second thread would wait for the core that other tests are using."""
    return mock.patch("study.cluster.resources.MAX_THREADS", 1)


def run_study(folder, data, methods="contrawr", config=None, **options):
    """`sweep --in-process`, as far as its last run: without MLflow and the report, which take longer than it does."""
    root = Location.of(folder)
    settings = {"methods": methods, "data": data, "reuse": False, "name": root.name} | options
    source = settings.pop("from_study", None)
    inherited = source and settings_from(source, settings)
    plan, metadata, study = open_study(make_config(config, settings, inherited), root.parent)
    driver = Driver(plan, metadata, study, SourceNetworks(plan), in_process=True)
    driver.begin()
    with one_thread_each():
        driver.make_runs(MlflowMirror(None, metadata, plan.config)).write_results()
    return study


def job_of(specs, plan, study, on_run, reuse=False):
    """A job on this process's CPU, which passes each state of its runs to `on_run`."""
    context = StudyContext(plan.data, study, ShardReader(), reuse, [])
    return Job([Run.of(spec) for spec in specs], context, CPU, lambda update: on_run(update.run))


def interrupt(job, after_steps, monkeypatch):
    """Runs a job until it has checkpointed so many steps, as if its worker were then killed."""

    def report(update):
        if update.run.steps >= after_steps and update.in_training_loop:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, contextlib.suppress(KeyboardInterrupt):
        patch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
        patch.setattr("study.stages.job.REPORT_INTERVAL_S", 0)
        Job(job.runs, job.context, job.workers, report).execute()


def stored(folder):
    return StudyFolder.open(Location.of(folder))


def outcome(folder):
    """All that a seed should determine."""
    return {run.key: (run.status, run.loss, run.outcomes) for run in stored(folder).read_runs()}


def tracked(workspace, name):
    """MLflow's client, the study's parent run, and its children."""
    client = TrackingStore.of(Location.of(workspace)).client()
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    [parent] = [run for run in runs if "mlflow.parentRunId" not in run.data.tags]
    return client, parent, [run for run in runs if run is not parent]


def command(name, *words):
    return [sys.executable, "-m", f"study.{name}", *map(str, words)]


def call(name, *words, **options):
    return subprocess.run(command(name, *words), capture_output=True, text=True, cwd=ROOT, timeout=600, **options)


def loader_of(shards, sampler=None, batch_size=8, reader=None, **options):
    """A loader of every recording in a folder of shards."""
    cohort, reader = Cohort.open(Location.of(shards)), reader or ShardReader()
    recordings = [TrainingRecording.of(cohort, entry) for entry in cohort.manifest.recordings]
    return BatchLoader(reader, BatchOrder(recordings, sampler or Epochs(), batch_size, 0, reader.window_mib, **options))
