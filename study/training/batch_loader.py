"""Makes training batches as a pure function of the seed and the step.

A pass shuffles the recordings, takes them a few at a time, and shuffles the examples within each such *window*. So a
run sees the same batches cached or streamed, on one worker or many, and before or after a resume.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, count, cycle, islice
from typing import NamedTuple

import numpy as np

from methods.samplers import Examples, Sampler
from methods.signal import Batch
from study.common.background import prefetch
from study.common.locations import Location
from study.shards.codec import QuantizedEpochs
from study.shards.manifest import Cohort, RecordingEntry
from study.training.reader import ShardReader
from study.training.transfer import BatchRows, prefetch_to_device
from study.training.worker_group import WorkerGroup

#: The most recordings in a window. The reader limits its bytes.
WINDOW_RECORDINGS = 32


@dataclass(frozen=True)
class TrainingRecording:
    """A recording's shard, with as much of its labels as training may see."""

    shard: Location
    epoch_numbers: np.ndarray
    #: Each epoch's stage, or −1 where that is unscored or withheld.
    stages: np.ndarray
    size_bytes: int
    #: If training may use only some of the shard's epochs, their rows. The two arrays above are then of those alone.
    rows: np.ndarray | None = None

    @classmethod
    def of(cls, cohort: Cohort, entry: RecordingEntry, stages: np.ndarray | None = None) -> "TrainingRecording":
        """Describes a recording of a cohort for training. Without `stages`, all its labels are withheld."""
        stages = np.full(entry.epochs, -1) if stages is None else stages
        return cls(cohort.shard(entry), entry.epoch_numbers(), stages, cohort.size_bytes([entry]))

    def restricted_to(self, rows: np.ndarray) -> "TrainingRecording":
        """Returns the recording with only the epochs in these rows of its shard."""
        return TrainingRecording(self.shard, self.epoch_numbers[rows], self.stages[rows], self.size_bytes, rows)

    def draw(self, sampler: Sampler, rng: np.random.Generator) -> Examples:
        """Returns one pass of a sampler's examples from this recording, as rows of its shard."""
        rows, target = sampler.draw(self.epoch_numbers, self.stages, rng)
        return Examples(rows if self.rows is None else self.rows[rows], target)


class _Window(NamedTuple):
    """The indices of the recordings that are shuffled together, and the first step that draws from them."""

    first_step: int
    indices: np.ndarray


class BatchLoader:
    """Yields the batches of any range of training steps.

    Args:
        reader: Reads the shards.
        recordings: The recordings to draw from.
        sampler: Says which epochs of a recording make up each example.
        batch_size: The number of examples in a step, over all workers.
        seed: The run's seed.
        recordings_per_batch: If it is given, each batch is drawn from that many recordings, in equal shares.
    """

    def __init__(
        self,
        reader: ShardReader,
        recordings: list[TrainingRecording],
        sampler: Sampler,
        batch_size: int,
        seed: int,
        recordings_per_batch: int | None = None,
    ) -> None:
        self.reader = reader
        self.sampler = sampler
        self.batch_size = batch_size
        self.seed = seed
        self.recordings_per_batch = recordings_per_batch
        counts = [len(recording.draw(sampler, np.random.default_rng(0)).rows) for recording in recordings]
        #: Only those that give any example.
        self.recordings = [recording for recording, examples in zip(recordings, counts, strict=True) if examples]
        self.example_counts = np.array([examples for examples in counts if examples], int)
        self.steps_per_pass = max(1, int(self.example_counts.sum()) // batch_size)
        total_bytes = sum(recording.size_bytes for recording in self.recordings)
        window_bytes = reader.window_mib * 2**20
        needed = max(math.ceil(len(self.recordings) / WINDOW_RECORDINGS), math.ceil(total_bytes / window_bytes))
        self.windows_per_pass = min(needed, len(self.recordings))

    def _step_count(self, indices: np.ndarray) -> int:
        """Returns the number of batches that the recordings with these indices fill, and at least one."""
        return max(1, int(self.example_counts[indices].sum()) // self.batch_size)

    def _windows(self, start: int, stop: int) -> Iterator[_Window]:
        """Yields, pass after pass, the groups of recordings that the steps from `start` to `stop` draw from."""
        step = 0
        for pass_number in count():
            order = np.random.default_rng([self.seed, 3, pass_number]).permutation(len(self.recordings))
            for indices in np.array_split(order, self.windows_per_pass):
                if step >= stop:
                    return
                if step + self._step_count(indices) > start:
                    yield _Window(step, np.sort(indices))
                step += self._step_count(indices)

    def _windows_with_signals(self, start: int, stop: int) -> Generator[tuple[_Window, list[QuantizedEpochs]]]:
        """Yields each group of recordings for these steps with its signals."""
        if self.windows_per_pass == 1:
            signals = list(self.reader.stream(recording.shard for recording in self.recordings))
            yield from ((window, signals) for window in self._windows(start, stop))
            return
        order = chain.from_iterable(window.indices for window in self._windows(start, stop))
        with closing(self.reader.stream(self.recordings[index].shard for index in order)) as stream:
            for window in self._windows(start, stop):
                yield window, list(islice(stream, len(window.indices)))

    def _shuffle(self, counts: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Returns the indices of each step's examples, of shape (steps, batch size).

        Examples are numbered through recordings that have these `counts` of them. One appears twice in a batch only if
        there are too few to fill it.
        """
        if not self.recordings_per_batch or self.recordings_per_batch >= len(counts):
            return np.resize(rng.permutation(counts.sum()), (steps, self.batch_size))
        by_recording = [
            cycle(end - 1 - rng.permutation(size)) for end, size in zip(counts.cumsum(), counts, strict=True)
        ]
        batches = []
        for _ in range(steps):
            chosen = rng.choice(len(counts), self.recordings_per_batch, replace=False, p=counts / counts.sum())
            batches.append([next(by_recording[index]) for index in np.resize(chosen, self.batch_size)])
        return np.array(batches)

    def _batch_rows(self, start: int, stop: int, workers: WorkerGroup) -> Generator[BatchRows]:
        """Yields where this worker's examples are, for each step. A thread reads the next window meanwhile."""
        with closing(prefetch(self._windows_with_signals(start, stop), 1)) as windows:
            for (first_step, indices), signals in windows:
                rng = np.random.default_rng([self.seed, 4, first_step])
                recordings = [self.recordings[index] for index in indices]
                drawn = [recording.draw(self.sampler, rng) for recording in recordings]
                rows = np.concatenate([examples.rows for examples in drawn])
                targets = np.concatenate([examples.target for examples in drawn])
                recording_index = np.repeat(np.arange(len(indices)), [len(examples.rows) for examples in drawn])
                order = self._shuffle(self.example_counts[indices], self._step_count(indices), rng)
                for whole_batch in order[max(0, start - first_step) : stop - first_step]:
                    share = np.split(whole_batch, workers.world_size)[workers.rank]
                    yield BatchRows(signals, recording_index[share], rows[share], targets[share])

    def batches(self, start: int, stop: int, workers: WorkerGroup) -> Generator[Batch]:
        """Yields this worker's share of the batch of each step from `start` up to `stop`, on its device.

        Background threads read the shards and make the batches, so that the caller's thread only trains.

        Raises:
            ValueError: If no recording gives any example.
        """
        if not self.recordings:
            raise ValueError(f"no {self.sampler} can be drawn from these recordings")
        yield from prefetch_to_device(self._batch_rows(start, stop, workers), workers.device)
