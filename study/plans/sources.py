"""Opens the cohort that a flag such as `--data` names, and prepares it first if it is not shards yet."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from study.common.errors import StudyError
from study.common.locations import Location, digest
from study.common.terminal import print_line
from study.ingest.cohorts.card import card_names, load_card, recognise_card
from study.plans.config import StudyConfig, demo_seed
from study.shards import simulated, simulated_hard
from study.shards.manifest import MANIFEST, SHARD_FOLDER, Cohort, Manifest


def _open_simulated(seed: int | None, workspace: Location) -> Cohort:
    """Opens the demo's cohort of this seed, or for None the plain simulated one. It is made if it is not there yet."""
    folder = workspace / "_data" / (simulated.NAME if seed is None else f"simulated-demo-{seed}")
    if not (folder / MANIFEST).exists():
        print_line("Making the simulated cohort.")
    return simulated.simulated_cohort(folder) if seed is None else simulated.demo_cohort(folder, seed)


def _prepare_in_workspace(
    source: str, workspace: Location, config: StudyConfig, subjects: int | None, download: bool, like: dict[str, Any]
) -> Cohort:
    """Turns a folder of recordings, or the cohort that a dataset card describes, into shards in the workspace."""
    from study.ingest.cohorts.discover import list_files
    from study.ingest.cohorts.preparation import download_folder, prepare_cohort

    location = Location.of(source)
    is_card = not location.exists() or source.endswith((".yaml", ".yml"))
    card = load_card(source) if is_card else recognise_card(list_files(Path(location)))
    if is_card and card and card.download and not download and not download_folder(card).exists():
        raise StudyError(f"a dry run would have to download {source}. Run `prepare {source}` first, or leave it out.")
    options = config.prepare[card.name].model_dump() if card and card.name in config.prepare else {}
    if not options.get("only"):
        options.pop("only", None)
    options |= {name: value for name, value in like.items() if options.get(name) is None}
    out = workspace / "_data" / f"{location.name}-{digest(source, subjects, options, length=6)}"
    return Cohort(out, prepare_cohort(source, out, subjects=subjects, **options))


def open_cohort(
    source: str,
    workspace: Location,
    config: StudyConfig,
    subjects: int | None,
    download: bool,
    flag: str = "--data",
    like: dict[str, Any] | None = None,
) -> Cohort:
    """Opens the cohort that `--data` names. Anything but shards is first prepared, in the workspace.

    Args:
        source: Shards, a folder of recordings, a dataset card, `demo`, `simulated` or `simulated-hard`.
        workspace: The folder that holds the studies.
        config: The study's settings, which may say how to prepare recordings.
        subjects: How many people to prepare, or None for all.
        download: Whether a public cohort may be downloaded.
        flag: The flag that gave the source, for messages.
        like: The `rate` and `channels` to prepare recordings with, unless the study's settings give others.

    Raises:
        StudyError: If the source does not exist or cannot be read.
    """
    if source == simulated_hard.NAME:
        return simulated_hard.hard_cohort(workspace / "_data" / source)
    if source == "simulated" or demo_seed(source) is not None:
        return _open_simulated(demo_seed(source), workspace)
    location = Location.of(source)
    if location.remote or (location / MANIFEST).exists() or any(Path(location, SHARD_FOLDER).glob("*.parquet")):
        if subjects:
            raise StudyError(f"--subjects is for recordings, and {source} is already prepared; use --split.")
        return Cohort.open(location)
    if not location.exists() and source not in card_names():
        raise StudyError(
            f"{flag} {source} does not exist. Give shards, a folder of recordings, or one of "
            f"demo, simulated, {simulated_hard.NAME}, {', '.join(card_names())}."
        )
    return _prepare_in_workspace(source, workspace, config, subjects, download, like or {})


def absolute_source(source: str) -> str:
    """Returns a source of data as an absolute path if it is a path, and else as it is."""
    is_path = source not in ("simulated", simulated_hard.NAME) and Path(source).expanduser().exists()
    return str(Location.of(source)) if is_path else source


def data_source(given: str | None) -> str:
    """Returns the source of a study's data: the one given, else `$STUDY_DATA`, else the demo's cohort."""
    return absolute_source(given or os.environ.get("STUDY_DATA") or "demo:0")


def open_cohort_like(
    wanted: Manifest, source: str, workspace: Location, config: StudyConfig, download: bool, flag: str
) -> Cohort:
    """Opens a cohort for a network that reads the `wanted` channels and rate.

    Recordings are prepared at that rate, with those channels if they have them, and else with their usual ones.
    """
    like: dict[str, Any] = {"rate": wanted.rate_hz}
    with suppress(StudyError):
        return open_cohort(source, workspace, config, None, download, flag, like | {"channels": wanted.channels})
    return open_cohort(source, workspace, config, None, download, flag, like)


def cohort_names(sources: list[str]) -> list[str]:
    """Returns a short name for each cohort: its folder's, with that of the folder above if two would be the same."""
    names = []
    for depth in (1, 2):
        names = [re.sub(r"[^\w.-]+", "-", "-".join(Path(source).parts[-depth:])).strip("-")[:60] for source in sources]
        if len(set(names)) == len(names):
            return [f"{name}-data" if name in ("", "all", "validation", "test") else name for name in names]
    return [f"{name}-{number}" for number, name in enumerate(names, 1)]
