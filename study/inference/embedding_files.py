"""Embeds one recording's shard, and writes its embeddings as a Parquet file. Each of `embed`'s workers does this."""

import json
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch

from reports.runs import RunSpec
from study.common.errors import StudyError
from study.common.locations import Location
from study.evaluation.embedding import batch_rows
from study.evaluation.model import load_model, restore_network
from study.record.folder import StudyFolder
from study.shards.codec import ShardRows, read_rows
from study.shards.manifest import RecordingEntry
from study.training.device import get_device, turn_off_tf32
from study.training.process import configure_process
from study.training.transfer import to_microvolts

#: The file in the output folder that says what it holds. Parquet readers skip names that begin with `_`.
DESCRIPTION = "_embeddings.json"
#: Lies there until every recording is done. It is no Parquet file, so that reading the folder fails, and names it.
INCOMPLETE = "INCOMPLETE-run-embed-again.parquet"
FORMAT_VERSION = 1


class EmbeddingTask(NamedTuple):
    """One recording to embed: its manifest entry, its shard, and the file to write."""

    entry: RecordingEntry
    shard: Location
    out: Location


def _to_parquet(entry: RecordingEntry, embeddings: np.ndarray) -> memoryview:
    """Returns the bytes of a Parquet file with a row for each of a recording's epochs."""
    count, dimensions = embeddings.shape
    table = pa.table(
        {
            "subject": pa.repeat(entry.subject, count),
            "recording": pa.repeat(entry.name, count),
            "epoch": entry.epoch_numbers().astype(np.int32),
            "stage": entry.stages(),
            "embedding": pa.ListArray.from_arrays(
                np.arange(count + 1, dtype=np.int32) * dimensions, embeddings.ravel()
            ),
        }
    )
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=["subject", "recording"], compression="none")
    return memoryview(sink.getvalue())


class ShardEmbedder:
    """Holds a network on one worker. Ray Data calls it with a batch of tasks.

    Args:
        study: The study's folder. Each worker loads the network from there, and so can one that replaces it.
        run: The run whose network it is.
        channels: For each channel that the network reads, its position in the shards.
        gpus: This worker's share of a GPU, or 0.
    """

    def __init__(self, study: StudyFolder, run: RunSpec, channels: list[int], gpus: float) -> None:
        configure_process(1)
        self.channels = channels
        self.device = get_device(gpus)
        self.network = restore_network(load_model(study, run)).to(self.device).eval()
        turn_off_tf32()  # in case a user's code has turned it on

    @torch.no_grad()
    def embed(self, task: EmbeddingTask) -> None:
        """Embeds one recording and writes its file, whole or not at all."""
        if not (task.out.parent / DESCRIPTION).exists():
            raise StudyError(f"a worker cannot see {task.out.parent}. Give an --out that all nodes share, or a bucket.")
        epochs = read_rows(ShardRows.whole(task.shard, task.entry.epochs))
        if self.channels != list(range(epochs.codes.shape[1])):
            epochs = epochs.with_channels(self.channels)
        batches = batch_rows(task.entry.epochs, self.device)
        parts = [self.network.embed(to_microvolts(epochs, rows, self.device)) for rows in batches]
        embeddings = torch.cat(parts)[: task.entry.epochs].float().cpu().numpy()
        task.out.write(_to_parquet(task.entry, embeddings), durable=True)

    def __call__(self, batch: dict[str, np.ndarray]) -> dict[str, list[Any]]:
        """Does each task of a batch. Returns each one's number of epochs, and its error for the user, if any."""
        done: dict[str, list[Any]] = {"epochs": [], "error": []}
        for text in batch["item"]:
            entry, shard, out = json.loads(text)
            task = EmbeddingTask(RecordingEntry.model_validate(entry), Location(shard), Location(out))
            error = ""
            try:
                self.embed(task)
            except (StudyError, OSError) as failure:
                error = str(failure)
            done["epochs"].append(task.entry.epochs)
            done["error"].append(error)
        return done


def encode_task(task: EmbeddingTask) -> str:
    """Returns a task as the text of one row of a Ray dataset."""
    return json.dumps([task.entry.model_dump(), task.shard.uri, task.out.uri])
