"""Closes the MLflow runs that a killed driver left RUNNING. `ui` and `report` do this."""

from contextlib import suppress

from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line
from study.plans import migrations
from study.record.folder import StudyFolder
from study.record.lock import lock_study
from study.tracking.server import TrackingStore
from study.tracking.writer import KEY_TAG, close_study


def _mark_killed(study: StudyFolder, tracking: TrackingStore) -> None:
    """Marks a study's MLflow runs that are still RUNNING as KILLED."""
    client = tracking.client()
    metadata = study.read_metadata()
    experiment = client.get_experiment_by_name(metadata.name)
    if not experiment:
        return
    condition = f"tags.`{KEY_TAG}` = '{metadata.study_id}' and attributes.status = 'RUNNING'"
    for parent in client.search_runs([experiment.experiment_id], condition):
        close_study(client, experiment.experiment_id, parent.info.run_id, "KILLED")
        print_line(f"No driver is running {metadata.name}, so its open MLflow runs are now marked KILLED.", "yellow")


def close_orphaned_runs(root: Location) -> None:
    """Marks the open MLflow runs of the study in this folder as KILLED, if its driver died without closing them."""
    study = StudyFolder(root)
    with suppress(StudyError, OSError):  # it has a driver, is no study of ours, or is not ours to write to
        tracking = TrackingStore.of(study.workspace)
        if not study.exists() or (tracking.database and not tracking.database.exists()):
            return
        if not (study.mlflow_open_marker.exists() or migrations.may_have_been_killed(study.metadata_file)):
            return
        with lock_study(root):
            try:
                _mark_killed(study, tracking)
            except Exception as error:  # the report does not depend on MLflow, whatever is wrong with it
                print_line(f"MLflow at {tracking} was not told that {root.name} has no driver: {type(error).__name__}.")
            else:
                study.mlflow_open_marker.delete()
