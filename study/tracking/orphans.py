"""A driver that was killed outright leaves its MLflow runs RUNNING. `ui` and `report` close them."""

from contextlib import suppress

from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import say
from study.record.folder import StudyFolder
from study.record.lock import exclusive
from study.tracking.server import Tracking
from study.tracking.writer import KEY, close_study


def _close(study: StudyFolder, tracking: Tracking) -> None:
    client, facts = tracking.client(), study.facts()
    if not (experiment := client.get_experiment_by_name(facts.name)):
        return
    condition = f"tags.`{KEY}` = '{facts.token}' and attributes.status = 'RUNNING'"
    for parent in client.search_runs([experiment.experiment_id], condition):
        close_study(client, experiment.experiment_id, parent.info.run_id, "KILLED")
        say(f"No driver is running {facts.name}, so its open MLflow runs are now marked KILLED.", "yellow")


def close_orphans(root: Location) -> None:
    """Leaves alone a study that has a driver, or that ended in order."""
    study = StudyFolder(root)
    with suppress(StudyError, OSError):  # it has a driver, is no study of ours, or is not ours to write to
        tracking = Tracking.of(Location(root.uri.rpartition("/")[0]))
        if not study.exists() or (tracking.database and not tracking.database.exists()):
            return
        if study.driven.exists() or (study.format_version() == 1 and not (root / "report.html").exists()):
            with exclusive(root):
                try:
                    _close(study, tracking)
                except Exception as error:  # the report does not depend on MLflow, whatever is wrong with it
                    say(f"MLflow at {tracking} was not told that {root.name} has no driver: {type(error).__name__}.")
                else:
                    study.driven.delete()
