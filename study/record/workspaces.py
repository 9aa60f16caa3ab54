"""Finds studies by their names, without the imports that reading one in full takes."""

import os
from pathlib import Path

from study.cluster.machine import default_workspace
from study.common.errors import StudyError, join_names
from study.common.locations import Location


def is_study(folder: Location) -> bool:
    """Returns whether a folder holds a study. A `study.yaml` alone may be a user's own file of settings."""
    return (folder / "study.yaml").exists() and (folder / "facts.json").exists()


def studies_in(workspace: Location) -> list[Location]:
    """Returns the folders of a workspace's studies, by name."""
    if not workspace.remote and not Path(workspace).is_dir():
        return []
    return [folder for folder in workspace.children() if is_study(folder)]


def workspaces(given: str | None) -> list[Location]:
    """Returns the workspace that was given, or else the default one and that of jobs from `ray job submit`."""
    places = [default_workspace(given)]
    if not (given or os.environ.get("STUDY_WORKSPACE")):
        places.append("~/sleepsweep/runs")
    return list(dict.fromkeys(map(Location.of, places)))


def find_folder(name: str, workspace: str | None) -> Location:
    """Returns the folder of the study with this name or path. Raises StudyError unless there is exactly one."""
    places = workspaces(workspace)
    candidates = [Location.of(name)]
    if "/" not in name and name not in (".", ".."):
        candidates = [place / name for place in places] + ([] if workspace else candidates)
    found = list(dict.fromkeys(Location.of(folder) for folder in candidates if name and is_study(folder)))
    if len(found) > 1:
        raise StudyError(f"there are studies named {name} at {' and '.join(map(str, found))}. Give the path of one.")
    if not found:
        known = [folder.name for place in places for folder in studies_in(place)]
        hint = f"It has {join_names(known)}." if known else "It has none; give the study's --workspace."
        raise StudyError(f"there is no study {name!r} in the workspace {places[0]}. {hint}")
    return found[0]
