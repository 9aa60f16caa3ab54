"""Deletes a study's folder and its runs in MLflow."""

from contextlib import suppress
from typing import Any

from pyarrow import fs

from study.common.errors import StudyError
from study.common.locations import Location
from study.common.terminal import print_line
from study.record.folder import StudyFolder
from study.record.lock import is_running, lock_study
from study.record.workspaces import studies_in
from study.tracking.server import TrackingStore, delete_experiment
from study.tracking.writer import KEY_TAG, PARENT_TAG


def _search(client: Any, experiment_id: str, condition: str) -> list[Any]:
    """Returns all of an experiment's runs that match a filter."""
    page = client.search_runs([experiment_id], condition)
    runs = list(page)
    while page.token:
        page = client.search_runs([experiment_id], condition, page_token=page.token)
        runs += page
    return runs


def _find_runs(tracking: TrackingStore, name: str, study_id: str) -> list[Any]:
    """Returns a study's MLflow runs, with the parent last. Another study of the same name has another id."""
    if not study_id or (tracking.database and not tracking.database.exists()):
        return []
    client = tracking.client()
    experiment = client.get_experiment_by_name(name)
    if experiment is None or experiment.lifecycle_stage == "deleted":
        return []
    runs = []
    for parent in _search(client, experiment.experiment_id, f"tags.`{KEY_TAG}` = '{study_id}'"):
        runs += [*_search(client, experiment.experiment_id, f"tags.`{PARENT_TAG}` = '{parent.info.run_id}'"), parent]
    return runs


def _delete_artifacts(uri: str) -> None:
    """Deletes the files of a run or a model, where MLflow's store allows that."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    with suppress(Exception):  # a server may keep them until its own `mlflow gc`
        get_artifact_repository(uri).delete_artifacts()


def _delete_runs(tracking: TrackingStore, runs: list[Any]) -> None:
    """Deletes these MLflow runs with their models and files, and their experiment if that is then empty."""
    client = tracking.client()
    parent = runs[-1].info
    for model in client.search_logged_models([parent.experiment_id], f"source_run_id = '{parent.run_id}'"):
        _delete_artifacts(model.artifact_location)
        client.delete_logged_model(model.model_id)
    for run in runs:
        _delete_artifacts(run.info.artifact_uri)
        client.delete_run(run.info.run_id)
    if not client.search_runs([parent.experiment_id], max_results=1):
        delete_experiment(client, parent.experiment_id)


def _describe_files(root: Location) -> str:
    """Returns the number and the size of the files in a folder."""
    found = root.filesystem.get_file_info(fs.FileSelector(root.path, recursive=True))
    sizes = [info.size for info in found if info.type == fs.FileType.File]
    return f"{len(sizes):,} files, {sum(sizes) / 1e6:,.1f} MB"


def _others_mentioning(root: Location, file_name: str, text: str) -> list[str]:
    """Returns the names of the workspace's other studies that have this text in this file."""
    others = [folder for folder in studies_in(root.parent) if folder != root]
    return [folder.name for folder in others if text.encode() in (folder / file_name).read()]


def _confirm() -> bool:
    """Asks whether to go on. Raises StudyError if nobody can answer."""
    try:
        return input("Delete? This cannot be undone. [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        raise StudyError("there was no answer, so nothing was deleted. In a script, give --yes.") from None


def _delete_files(study: StudyFolder) -> None:
    """Deletes all in a study's folder but its locks. What makes it a study goes last, so that this can be repeated."""
    last = [study.config_file, study.metadata_file]
    first = [file for file in study.root.children() if file not in last and file.name not in (".lock", ".lease")]
    for file in first + last:
        file.delete()


def remove_study(root: Location, ask: bool) -> None:
    """Says what a study has, asks if `ask`, and deletes its MLflow runs and then its folder.

    Raises:
        StudyError: If the study is running or is of a newer format, or MLflow cannot be reached.
    """
    study = StudyFolder.open(root)
    if is_running(root):
        raise StudyError(f"{root} is running. Stop it first, with Ctrl-C, `ray job stop` or `scancel`.")
    metadata = study.read_metadata()
    tracking = TrackingStore.of(study.workspace)
    copies = _others_mentioning(root, "facts.json", metadata.study_id) if metadata.study_id else []
    try:
        runs = [] if copies else _find_runs(tracking, metadata.name, metadata.study_id)
    except Exception as error:  # each kind of store has errors of its own
        raise StudyError(f"{tracking.describe_error(error)} Nothing was deleted.") from error
    print_line(f"This deletes {root} and all that is in it ({_describe_files(root)}): report, results and networks.")
    if copies:
        print_line(f"Its MLflow runs stay, because its copy {copies[0]} has them too.")
    else:
        print_line(
            f"It also deletes {len(runs):,} runs in MLflow, at {tracking}." if runs else "MLflow has no runs of it."
        )
    print_line("Your recordings and shards outside that folder, and other studies, are not touched.")
    for name in _others_mentioning(root, "study.yaml", f"init: {root.uri}\n"):
        print_line(f"{name} starts from this study's weights, so it could no longer be resumed or extended.", "yellow")
    if ask and not _confirm():
        print_line("Nothing was deleted.")
        return
    with lock_study(root):
        try:
            if runs:
                _delete_runs(tracking, runs)
        except Exception as error:
            raise StudyError(f"{tracking.describe_error(error)} The study's folder was not deleted.") from error
        _delete_files(study)
    root.delete()
    print_line(f"Deleted {root.name}.")
