"""Embeds a whole cohort as Ray Data batch inference, with a worker on each CPU or two on each GPU."""

import hashlib
import json
import os
import re
import time
from typing import Any

import torch

from reports.formatting import format_duration
from reports.runs import Run, RunSpec
from study.cluster.machine import persistent_path
from study.cluster.resources import DEFAULT_MAX_TRIALS, Cluster, cluster_nodes
from study.cluster.session import ray_session, redirect_output
from study.common.errors import StudyError, check_format_version, join_names
from study.common.locations import Location, digest
from study.common.terminal import print_line, progress_bar
from study.engine.given_classes import InteractiveMethods
from study.evaluation.model import load_model, restore_network
from study.inference.embedding_files import (
    DESCRIPTION,
    FORMAT_VERSION,
    INCOMPLETE,
    EmbeddingTask,
    ShardEmbedder,
    encode_task,
)
from study.inference.selection import describe_run, select_run
from study.ingest.epochs import Montage
from study.plans.other_cohorts import match_channels
from study.plans.sources import absolute_source, open_cohort, open_cohort_like
from study.record.folder import StudyFolder
from study.shards.manifest import Cohort, Manifest
from study.training.streaming import dataset_of

#: While one worker of a GPU reads or writes a file, the other computes.
GPUS_PER_WORKER = 0.5
LOG = "_ray.log"


def _network_digest(model: dict[str, Any]) -> str:
    """Returns a hash of a stored model's network: its method, its parameters and its weights."""
    hasher = hashlib.sha256()
    for value in model["method"].values():
        if isinstance(value, torch.Tensor):
            hasher.update(value.double().numpy().tobytes())
    return digest(model["network"], model["params"], model["montage"], hasher.hexdigest())


def _make_tasks(cohort: Cohort, out: Location, network: str) -> list[EmbeddingTask]:
    """Returns a task for each recording. A file's name has a hash of all that is in it, so one that exists is done."""
    tasks = []
    for entry in cohort.manifest.recordings:
        key = digest(network, entry.name, entry.subject, entry.content, entry.hypnogram, length=10)
        name = re.sub(r"[^A-Za-z0-9-]+", "_", entry.name)[:80].strip("_") or "recording"
        tasks.append(EmbeddingTask(entry, cohort.shard(entry), out / f"{name}-{key}.parquet"))
    return tasks


def _waiting_tasks(tasks: list[EmbeddingTask], out: Location) -> list[EmbeddingTask]:
    """Returns the tasks whose files are missing. Raises StudyError if the folder holds any others."""
    if (out / DESCRIPTION).exists():
        check_format_version((out / DESCRIPTION).read_json(), FORMAT_VERSION, str(out / DESCRIPTION))
    present = {file for file in out.children() if not file.name.startswith(("_", "."))}
    others = present - {out / INCOMPLETE, *(task.out for task in tasks)}
    if others:
        raise StudyError(
            f"--out {out} holds files that are not this network's embeddings of this data: "
            f"{join_names(sorted(file.name for file in others), 3)}. Give another folder."
        )
    return [task for task in tasks if task.out not in present]


class _Embedder(ShardEmbedder):
    """Is also sent its method's class, if that is from a notebook."""

    def __init__(self, _: InteractiveMethods, *arguments: Any) -> None:
        super().__init__(*arguments)


def pool_size(cluster: Cluster, parallel: int | None, task_count: int) -> tuple[int, int, float]:
    """Returns how many workers start at once, how many there may be as the cluster grows, and each one's GPUs."""
    gpus = GPUS_PER_WORKER if any(node.gpus and node.cpus for node in cluster.running + cluster.possible) else 0
    now, possible = (sum(node.capacity(1, gpus) for node in nodes) for nodes in (cluster.running, cluster.possible))
    most = min(parallel or max(now, DEFAULT_MAX_TRIALS), max(now, possible), task_count)
    if not most:
        raise StudyError("the cluster has no CPU for a worker, now or by autoscaling.")
    return max(1, min(now, most)), most, gpus


def run_tasks(
    tasks: list[EmbeddingTask], study: StudyFolder, run: Run, channels: list[int], parallel: int | None
) -> None:
    """Embeds these recordings on the connected Ray, with a progress bar. Raises StudyError if any cannot be."""
    import ray.data

    at_first, most, gpus = pool_size(cluster_nodes(), parallel, len(tasks))
    print_line(f"Up to {most} workers, each on {f'{gpus:g} GPU' if gpus else '1 CPU'}.")
    longest_first = sorted(tasks, key=lambda task: -task.entry.epochs)  # so that no worker is left with a long one
    dataset = dataset_of([{"item": encode_task(task)} for task in longest_first])
    dataset.context.execution_options.preserve_order = False
    dataset.context.execution_no_progress_timeout_s = -1  # a node may take minutes to start
    results = dataset.map_batches(
        _Embedder,
        fn_constructor_args=(
            InteractiveMethods([run.network_method]),
            study,
            RunSpec.model_validate(dict(run)),
            channels,
            gpus,
        ),
        batch_size=1,
        compute=ray.data.ActorPoolStrategy(min_size=1, initial_size=at_first, max_size=most),
        num_cpus=1,
        num_gpus=gpus,
    )
    done = 0
    errors: list[str] = []
    with progress_bar("Embedding", sum(task.entry.epochs for task in tasks)) as update:
        try:
            for batch in results.iter_batches(batch_size=None, prefetch_batches=0):
                done += int(batch["epochs"].sum())
                errors += filter(None, batch["error"])
                update(done)
        except ray.exceptions.RayError as error:
            raise StudyError(f"a worker failed: {str(error).strip().splitlines()[-1]}") from error
    if errors:
        raise StudyError(f"{len(errors)} of {len(tasks)} recordings were not embedded, and the rest were: {errors[0]}")


def embed_cohort(
    study: str | os.PathLike[str],
    data: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    method: str | None = None,
    run_id: str | None = None,
    parallel: int | None = None,
) -> str:
    """Writes an embedding for every epoch of a cohort, as a folder of Parquet files that `pandas.read_parquet` reads.

    The columns are `subject`, `recording`, `epoch`, `stage` and `embedding`. Recordings that are done are skipped, so
    an interrupted call can be repeated. Until one has ended, the folder holds a file that keeps it from being read.

    Args:
        study: The study's folder. Its best network on validation is used.
        data: Shards, or a folder of recordings, which is first prepared in the study's workspace.
        out: The folder to write to: a path, or an `s3://` or `gs://` address.
        method: The method, or the control, whose best run on validation to use.
        run_id: Another run of `results.csv` to use.
        parallel: The most workers at a time. By default that is all that the cluster has room for.

    Returns:
        The folder.

    Raises:
        StudyError: If there is no such run, the data does not suit its network, or `out` holds other files.
    """
    if parallel is not None and parallel < 1:
        raise StudyError(f"--parallel {parallel}: give 1 or more.")
    folder = StudyFolder.open(Location.of(study))
    out_folder = Location.of(persistent_path(os.fspath(out)))
    run = select_run(folder, run_id, method)
    model = load_model(folder, run)
    restore_network(model)  # refuses edited code before anything is prepared
    montage = Montage(**model["montage"])
    wanted = Manifest(
        cohort="",
        channels=montage.channels,
        kinds=model.get("kinds", []),
        aliases=montage.aliases,
        rate_hz=montage.rate_hz,
        recordings=[],
    )
    source = absolute_source(os.fspath(data))
    config = folder.read_config()
    if source == config.data and not config.subjects:  # the study has prepared it already
        cohort = open_cohort(source, folder.workspace, config, None, True, "the data")
    else:
        cohort = open_cohort_like(wanted, source, folder.workspace, config, True, "the data")
    notes = ["The network was trained on SIMULATED data."] if model["simulated"] else []
    channels = match_channels(wanted, cohort, os.fspath(data), notes)
    tasks = _make_tasks(cohort, out_folder, digest(_network_digest(model), channels))
    waiting = _waiting_tasks(tasks, out_folder)
    print_line(f"Embedding with {describe_run(run, folder)}.")
    for note in notes:
        print_line(note, "yellow")
    if len(waiting) < len(tasks):
        print_line(f"{len(tasks) - len(waiting)} of {len(tasks)} recordings are done already.")
    started_at = time.monotonic()
    if waiting:
        description = {"format_version": FORMAT_VERSION, "model": describe_run(run, folder), "run_id": run.run_id}
        description |= {"channels": [cohort.manifest.channels[index] for index in channels], "rate_hz": montage.rate_hz}
        description["simulated"] = model["simulated"] or cohort.manifest.simulated
        (out_folder / INCOMPLETE).write(
            "Some recordings are not embedded yet. Run the same `embed` again.\n", durable=True
        )
        (out_folder / DESCRIPTION).write(json.dumps(description, indent=1))
        with redirect_output(out_folder / LOG), ray_session():
            run_tasks(waiting, folder, run, channels, parallel)
    (out_folder / INCOMPLETE).delete()
    epochs = sum(task.entry.epochs for task in tasks)
    took = f" in {format_duration(time.monotonic() - started_at)}" if waiting else ""
    print_line(f"{epochs:,} epochs of {len(tasks)} recordings{took}: {out_folder}")
    return out_folder.uri
