"""Makes links to MLflow's pages."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

from reports.metadata import StudyMetadata
from study.common.locations import Location
from study.record.folder import StudyFolder
from study.record.workspaces import studies_in
from study.tracking.server import TrackingStore
from study.tracking.writer import KEY_TAG, MAIN_METRIC, PARENT_TAG, STATUS_TAG, VIEW_NAME, VIEW_TAG

#: More would not fit in an address, or on the page.
MAX_COMPARED_RUNS = 40


def _compare_pages(client: Any, parent: Any, metadata: StudyMetadata) -> Iterator[tuple[str, str]]:
    """Yields the title and the path of a page for each method, which compares its best settings.

    MLflow opens on the parameters that differ. So a page has one method, one seed and one fold.
    """
    condition = f"tags.`{PARENT_TAG}` = '{parent.info.run_id}' and tags.role = 'trial' and params.fold = '0'"
    condition += f" and tags.{STATUS_TAG} = 'finished'"
    experiments = [parent.info.experiment_id]
    finished = client.search_runs(experiments, condition, max_results=5000, order_by=[f"metrics.`{MAIN_METRIC}` DESC"])
    for method in metadata.methods:
        own = [run for run in finished if run.data.params["method"] == method]
        seed = min((int(run.data.params["seed"]) for run in own), default=0)
        ids = [run.info.run_id for run in own if int(run.data.params["seed"]) == seed][:MAX_COMPARED_RUNS]
        if len(ids) > 1:
            runs = quote(json.dumps(ids, separators=(",", ":")))
            path = f"compare-runs?runs={runs}&experiments={quote(json.dumps(experiments))}&"
            yield f"The settings of {method} on seed {seed}, side by side", path


def latest_study_links(tracking: TrackingStore, workspace: Location) -> dict[str, str]:
    """Returns, by title, the paths of MLflow's pages on the workspace's most recently changed study."""
    files = [StudyFolder(root).metadata_file for root in studies_in(workspace)]
    for file in sorted(files, key=lambda file: file.filesystem.get_file_info(file.path).mtime_ns, reverse=True):
        metadata = StudyFolder(file.parent).read_metadata()
        client = tracking.client()
        experiment = client.get_experiment_by_name(metadata.name)
        if not experiment:
            continue
        runs_page = f"experiments/{experiment.experiment_id}/runs?"
        for parent in client.search_runs([experiment.experiment_id], f"tags.`{KEY_TAG}` = '{metadata.study_id}'"):
            paths = {f"The runs of {metadata.name}": runs_page, **dict(_compare_pages(client, parent, metadata))}
            if VIEW_TAG in experiment.tags:
                paths["Its scores, averaged over seeds"] = f"{runs_page}viewStateShareKey={VIEW_NAME}&"
            return {title: f"/#/{path}workflowType=machine_learning" for title, path in paths.items()}
    return {}
