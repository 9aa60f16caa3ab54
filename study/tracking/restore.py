"""Makes MLflow's copy of a study again from its folder, as for one that a colleague sent."""

from contextlib import suppress

from study.common.terminal import print_line
from study.record.folder import StudyFolder
from study.record.lock import is_running
from study.record.results import write_results
from study.record.scores import write_scores
from study.tracking.mirror import MlflowMirror
from study.tracking.server import TrackingStore
from study.tracking.writer import KEY_TAG


def _is_mirrored(tracking: TrackingStore, name: str, study_id: str) -> bool:
    """Returns whether MLflow has a study's parent run."""
    client = tracking.client()
    experiment = client.get_experiment_by_name(name)
    if not experiment or experiment.lifecycle_stage == "deleted":
        return False
    return bool(client.search_runs([experiment.experiment_id], f"tags.`{KEY_TAG}` = '{study_id}'"))


def restore_study(study: StudyFolder, tracking: TrackingStore) -> None:
    """Logs a study's runs, report and model to MLflow, if that lacks it. Its files then get MLflow's new run ids.

    Raises:
        StudyError: If the study is damaged.
    """
    metadata = study.read_metadata()
    with suppress(OSError):
        if is_running(study.root):
            return
    if _is_mirrored(tracking, metadata.name, metadata.study_id):
        return
    results = study.read_results()
    print_line(f"MLflow lacks {study.root.name}, so its {results.ended_count} runs are logged from its folder.")
    with MlflowMirror(tracking, metadata, study.read_config()) as mirror:
        for run in (run for run in results.runs if run.ended):
            mirror.log_run(run)
        mirror.flush()
        run_ids = mirror.pop_run_ids()
        runs = [run.replace(run_id=run_ids.get(run.key, run.run_id)) for run in results.runs]
        with suppress(OSError):  # the folder may be read-only
            for run in (run for run in runs if run.key in run_ids):
                study.save_run(run)
            write_results(study, runs, metadata)
            write_scores(study, runs, metadata.simulated)
        mirror.log_report(study, study.read_results())
