"""Embeds every epoch of some recordings, in evaluation mode and float32."""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing

import numpy as np
import torch

from methods.base import Method
from methods.encoders.folding import folded
from methods.samplers import neighbours
from study.common.background import map_in_threads
from study.common.scratch import empty_matrix
from study.shards.codec import QuantizedEpochs, ShardRows
from study.shards.manifest import Cohort, RecordingEntry
from study.training.device import turn_off_tf32
from study.training.loop import DegenerateRunError
from study.training.reader import ShardReader
from study.training.transfer import to_device, to_microvolts
from study.training.worker_group import WorkerGroup

#: By recording, a row of features for each stored epoch.
Features = dict[str, np.ndarray]
#: Below this share of their size, differences between embeddings are rounding error.
COLLAPSED_DEVIATION = 1e-6
#: A CPU is fastest on what fits its cache.
CPU_BATCH_SIZE = 32
#: The only sizes that a GPU gets, since cuDNN times its algorithms anew for each shape that it meets.
GPU_BATCH_SIZES = (128, 256, 512)


def batch_rows(count: int, device: torch.device) -> list[np.ndarray]:
    """Splits so many rows into batches. For a GPU, the last row is repeated until the last batch has a fixed size."""
    largest = CPU_BATCH_SIZE if device.type == "cpu" else GPU_BATCH_SIZES[-1]
    batches = np.split(np.arange(count), range(largest, count, largest))
    if device.type != "cpu":
        size = next(size for size in GPU_BATCH_SIZES if size >= len(batches[-1]))
        batches[-1] = np.pad(batches[-1], (0, size - len(batches[-1])), "edge")
    return batches


@torch.no_grad()
def embed_night(method: Method, epochs: QuantizedEpochs, epoch_numbers: np.ndarray, device: torch.device) -> np.ndarray:
    """Returns the features of each epoch of one recording, of shape (epochs, dimensions).

    `epoch_numbers` count from the recording's start. They tell a method that reads earlier epochs where the gaps are.
    """
    turn_off_tf32()
    method.eval()
    batches = batch_rows(len(epoch_numbers), device)
    embeddings = torch.cat([method.embed(to_microvolts(epochs, rows, device)) for rows in batches])
    context_rows = neighbours(epoch_numbers, method.context - 1)[np.concatenate(batches)]
    features = [method.summarise(embeddings[rows]) for rows in to_device(context_rows, device).split(512)]
    return torch.cat(features)[: len(epoch_numbers)].float().cpu().numpy()


def embed_nights(
    method: Method,
    cohort: Cohort,
    entries: list[RecordingEntry],
    reader: ShardReader,
    device: torch.device,
    at_a_time: int = 1,
) -> Generator[np.ndarray]:
    """Yields the features of each of these recordings in turn. With several `at_a_time`, each has a thread."""
    nights = zip(
        entries, reader.stream(ShardRows.whole(cohort.shard(entry), entry.epochs) for entry in entries), strict=True
    )
    with folded(method):
        yield from map_in_threads(
            lambda night: embed_night(method, night[1], night[0].epoch_numbers(), device), nights, at_a_time
        )


def collect(entries: list[RecordingEntry], nights: Iterable[np.ndarray]) -> Features:
    """Copies each recording's features into one matrix, which is on disk if it is large, and returns their rows."""
    features: Features = {}
    unfilled = np.empty(0)
    for entry, rows in zip(entries, nights, strict=True):
        if not features:
            unfilled = empty_matrix(sum(one.epochs for one in entries), rows.shape[1])
        features[entry.name] = unfilled[: len(rows)]
        features[entry.name][:] = rows
        unfilled = unfilled[len(rows) :]
    return features


def embed_recordings(
    method: Method,
    cohort: Cohort,
    entries: list[RecordingEntry],
    reader: ShardReader,
    workers: WorkerGroup,
    on_progress: Callable[[], None] = lambda: None,
) -> Features:
    """Returns the features of these recordings on rank zero, and nothing on the other ranks.

    The workers share the recordings out, so that each is embedded once. Every worker must call this.
    """
    workers.broadcast_buffers(method)
    own = embed_nights(method, cohort, entries[workers.rank :: workers.world_size], reader, workers.device)

    def gathered() -> Iterator[np.ndarray]:
        for _ in range(0, len(entries), workers.world_size):
            yield from (rows for rows in workers.gather(next(own, None)) if rows is not None)
            on_progress()

    with closing(own):
        return collect(entries if workers.is_rank_zero else [], gathered())


def check_finite(features: Features) -> None:
    """Raises DegenerateRunError if any embedding is not finite."""
    if not all(np.isfinite(rows).all() for rows in features.values()):
        raise DegenerateRunError("the embedding is not finite")


def check_not_degenerate(features: Features, labelled: list[RecordingEntry]) -> None:
    """Raises DegenerateRunError if any embedding is not finite, or the labelled recordings' are all the same."""
    check_finite(features)
    nights = [features[entry.name] for entry in labelled[:: 1 + len(labelled) // 100]]
    sample = np.concatenate([rows[:: max(1, len(rows) // 100)] for rows in nights]).astype(np.float64)
    if sample.std(0).max() <= COLLAPSED_DEVIATION * max(np.abs(sample).max(), 1e-6):
        raise DegenerateRunError("the embedding collapsed: every epoch has the same one")
