"""Says which examples each training step takes, as a pure function of the seed and the step. It reads no signal.

A pass cuts each recording's examples into *parts*, takes the parts a hundred or so at a time, and shuffles the examples
within each such *window*. So a run sees the same batches cached or streamed, on one worker or many, before or after a
resume, and whatever its budget.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, cycle
from typing import NamedTuple

import numpy as np

from methods.samplers import Examples, Sampler
from study.common.locations import Location
from study.shards.codec import ROW_GROUP_EPOCHS, ShardRows
from study.shards.manifest import Cohort, RecordingEntry

#: A window has the examples of at most so many recordings, and at most the bytes that it is allowed.
WINDOW_RECORDINGS = 32
#: The most signal that training shuffles together, unless a trial has too little memory for it.
DEFAULT_WINDOW_MIB = 1024
#: Parts mix well in a smaller window, which each trial copies. It is this much smaller, if it fills so many steps.
WINDOW_DIVISOR = 4
MIN_WINDOW_STEPS = 32
#: The epochs of an example may lie hours apart, and a part is read with all that is between them. A recording is cut
#: into so few parts that a pass reads it at most about this many times over.
MAX_READS = 4


@dataclass(frozen=True)
class TrainingRecording:
    """A recording's shard, with as much of its labels as training may see."""

    shard: Location
    subject: str
    #: The rows of the shard that training may use. The next two arrays are of those alone.
    rows: np.ndarray
    epoch_numbers: np.ndarray
    #: Each epoch's stage, or −1 where that is unscored or withheld.
    stages: np.ndarray
    #: The number of epochs in the whole shard, and the size of each.
    shard_epochs: int
    epoch_bytes: int

    @classmethod
    def of(
        cls, cohort: Cohort, entry: RecordingEntry, stages: np.ndarray | None = None, rows: np.ndarray | None = None
    ) -> "TrainingRecording":
        """Describes some `rows` of a recording, or all, for training. Without `stages`, its labels are withheld."""
        rows = np.arange(entry.epochs) if rows is None else rows
        stages = np.full(len(rows), -1, np.int8) if stages is None else stages[rows]
        epoch_bytes = cohort.size_bytes([entry]) // entry.epochs
        return cls(
            cohort.shard(entry), entry.subject, rows, entry.epoch_numbers()[rows], stages, entry.epochs, epoch_bytes
        )

    def draw(self, sampler: Sampler, rng: np.random.Generator) -> Examples:
        """Returns one pass of a sampler's examples from this recording, as rows of its shard."""
        rows, target = sampler.draw(self.epoch_numbers, self.stages, rng)
        return Examples(self.rows[rows], target)


def count_windows(recordings: int, size_bytes: int, window_mib: int) -> int:
    """Returns the fewest windows that hold so many recordings, of this size in all."""
    return max(math.ceil(recordings / WINDOW_RECORDINGS), math.ceil(size_bytes / (window_mib * 2**20)))


def _cut(rows: np.ndarray, shard_epochs: int) -> tuple[np.ndarray, int]:
    """Returns the number of examples in each part of a recording, and the epochs that are read for all its parts.

    `rows` has a row for each example, with the rows of its epochs.
    """
    low = rows.min(1)
    high = rows.max(1)
    size = math.ceil(ROW_GROUP_EPOCHS * len(rows) / np.count_nonzero(np.bincount(rows.ravel())))
    while True:
        starts = np.arange(0, len(rows), size)
        read = int((np.maximum.reduceat(high, starts) - np.minimum.reduceat(low, starts) + 1).sum())
        if read <= MAX_READS * shard_epochs:
            return np.diff(starts, append=len(rows)), read
        size *= 2


class Window(NamedTuple):
    """The parts that are shuffled together, by their indices, and the first step that draws from them."""

    first_step: int
    parts: np.ndarray


class Steps(NamedTuple):
    """The examples of one window, and the batches that some of its steps make of them."""

    #: For each part, the index of its recording, and the first of the shard's rows that is read for it.
    recordings: np.ndarray
    first_rows: np.ndarray
    #: For each example, the position of its part in the window, its rows among those that are read, and its target.
    part: np.ndarray
    rows: np.ndarray
    target: np.ndarray
    #: For each step, the indices of its examples.
    batches: np.ndarray


class DataDrawn(NamedTuple):
    """How many people and different epochs a training was given, and how many it drew. `RunResult` has the fields."""

    subjects_given: int
    epochs_given: int
    subjects_seen: int
    unique_epochs: int
    steps_for_all_subjects: int
    steps_for_all_epochs: int


class BatchOrder:
    """The order of one training's examples.

    Args:
        recordings: The recordings to draw from.
        sampler: Says which epochs of a recording make up each example.
        batch_size: The number of examples in a step, over all workers.
        seed: The run's seed.
        window_mib: The most signal in a window.
        recordings_per_batch: If it is given, each batch is drawn from that many recordings, in equal shares.
        in_parts: If not, each recording is one part. So it is too with `recordings_per_batch`, whose batches would
            else be of neighbouring epochs, and if all recordings fit one window.
    """

    def __init__(
        self,
        recordings: list[TrainingRecording],
        sampler: Sampler,
        batch_size: int,
        seed: int,
        window_mib: int,
        recordings_per_batch: int | None = None,
        in_parts: bool = True,
    ) -> None:
        self.sampler = sampler
        self.batch_size = batch_size
        self.seed = seed
        self.recordings_per_batch = recordings_per_batch
        #: Only those that give any example.
        self.recordings = []
        counts = []
        cuts = []
        rng = np.random.default_rng(0)
        for recording in recordings:
            rows = recording.draw(sampler, rng).rows
            if len(rows):
                self.recordings.append(recording)
                counts.append(len(rows))
                cuts.append(_cut(rows.reshape(len(rows), -1), recording.shard_epochs))
        self.steps_per_pass = max(1, sum(counts) // batch_size)

        def windows_for(epochs_read: list[int]) -> int:
            size = sum(epochs * one.epoch_bytes for epochs, one in zip(epochs_read, self.recordings, strict=True))
            return count_windows(len(counts), size, window_mib)

        windows = windows_for([recording.shard_epochs for recording in self.recordings])
        self.in_parts = in_parts and windows > 1 and not recordings_per_batch
        sizes = [one for one, _ in cuts] if self.in_parts else [np.array([examples]) for examples in counts]
        #: By recording, the number of its parts.
        self._part_counts = np.array([len(one) for one in sizes], int)
        #: By part: its recording, its number of examples, and the index of its first among the recording's.
        self._recording = np.repeat(np.arange(len(sizes)), self._part_counts)
        self._size = np.concatenate([np.empty(0, int), *sizes])
        self._first = np.concatenate([np.empty(0, int), *(one.cumsum() - one for one in sizes)])
        if self.in_parts:
            windows = max(2, windows_for([read for _, read in cuts]))
            windows = max(windows, min(WINDOW_DIVISOR * windows, self.steps_per_pass // MIN_WINDOW_STEPS))
        self.windows_per_pass = min(windows, len(self._size))

    def _parts_in_order(self, pass_number: int) -> np.ndarray:
        """Returns the parts in the order of one pass. Those of each recording are spread evenly over it."""
        rng = np.random.default_rng([self.seed, 3, pass_number])
        if not self.in_parts:
            return rng.permutation(len(self._size))
        counts = self._part_counts
        shuffled = np.lexsort((rng.random(len(self._size)), self._recording))
        turn = np.arange(len(shuffled)) - np.repeat(counts.cumsum() - counts, counts)
        position = (turn + np.repeat(rng.random(len(counts)), counts)) / np.repeat(counts, counts)
        return shuffled[np.argsort(position, kind="stable")]

    def _step_count(self, parts: np.ndarray) -> int:
        """Returns the number of batches that these parts fill, and at least one."""
        return max(1, int(self._size[parts].sum()) // self.batch_size)

    def windows(self, start: int, stop: int) -> Iterator[Window]:
        """Yields, pass after pass, the windows that the steps from `start` to `stop` draw from."""
        step = 0
        for pass_number in count():
            for parts in np.array_split(self._parts_in_order(pass_number), self.windows_per_pass):
                if step >= stop:
                    return
                if step + self._step_count(parts) > start:
                    yield Window(step, np.sort(parts))
                step += self._step_count(parts)

    def _draw(self, window: Window) -> tuple[list[Examples], np.random.Generator]:
        """Returns the examples of each part of a window, and the generator that goes on to shuffle them.

        A sampler always sees the whole recording, so its examples are what they would be without parts.
        """
        rng = np.random.default_rng([self.seed, 4, window.first_step])
        drawn = []
        for recording, first, size in zip(
            *(array[window.parts].tolist() for array in (self._recording, self._first, self._size)), strict=True
        ):
            rows, target = self.recordings[recording].draw(self.sampler, rng)
            drawn.append(Examples(rows[first : first + size], target[first : first + size]))
        return drawn, rng

    def rows_to_read(self, window: Window) -> list[ShardRows]:
        """Returns the rows that hold each part of a window."""
        return self._rows_of(window, self._draw(window)[0])

    def _rows_of(self, window: Window, drawn: list[Examples]) -> list[ShardRows]:
        """Returns the rows that hold each part's examples. Each pass has one occasion to cache a shard."""
        recordings = [self.recordings[index] for index in self._recording[window.parts].tolist()]
        if not self.in_parts:
            return [ShardRows.whole(one.shard, one.shard_epochs) for one in recordings]
        return [
            ShardRows(one.shard, one.shard_epochs, int(rows.min()), int(rows.max()) + 1, fills_cache=first == 0)
            for one, (rows, _), first in zip(recordings, drawn, self._first[window.parts].tolist(), strict=True)
        ]

    def _shuffle(self, counts: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Returns the indices of each step's examples, of shape (steps, batch size).

        Examples are numbered through parts that have these `counts` of them. One appears twice in a batch only if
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

    def steps(self, window: Window, start: int, stop: int) -> Steps:
        """Returns a window's examples, with the batches of those of its steps that lie from `start` up to `stop`."""
        drawn, rng = self._draw(window)
        sizes = self._size[window.parts]
        batches = self._shuffle(sizes, self._step_count(window.parts), rng)
        first_rows = [wanted.start for wanted in self._rows_of(window, drawn)]
        return Steps(
            self._recording[window.parts],
            np.array(first_rows),
            np.repeat(np.arange(len(sizes)), sizes),
            np.concatenate([examples.rows - first for examples, first in zip(drawn, first_rows, strict=True)]),
            np.concatenate([examples.target for examples in drawn]),
            batches[max(0, start - window.first_step) : stop - window.first_step],
        )

    def data_drawn(self, steps: int, accumulate: int = 1) -> DataDrawn:
        """Counts what so many steps of `accumulate` batches hold, by making those again without their signals."""
        steps *= accumulate
        ends = np.cumsum([recording.shard_epochs for recording in self.recordings], dtype=int)
        starts = np.concatenate([[0], ends[:-1]])
        is_seen = np.zeros(ends[-1], bool)
        available = sum(len(recording.rows) for recording in self.recordings)
        for number, window in enumerate(self.windows(0, steps), 1):
            found = self.steps(window, 0, steps)
            examples = found.batches.ravel()
            first_rows = (starts[found.recordings] + found.first_rows)[found.part[examples]]
            is_seen[found.rows[examples].reshape(len(examples), -1) + first_rows[:, None]] = True
            if number % self.windows_per_pass == 0 and np.count_nonzero(is_seen) == available:
                break
        by_recording = np.logical_or.reduceat(is_seen, starts)
        seen = {recording.subject for recording, is_in in zip(self.recordings, by_recording, strict=True) if is_in}
        given = {recording.subject for recording in self.recordings}
        needed = (math.ceil(batches / accumulate) for batches in (self._batches_for_everyone(), self.steps_per_pass))
        return DataDrawn(len(given), available, len(seen), int(np.count_nonzero(is_seen)), *needed)

    def _batches_for_everyone(self) -> int:
        """Returns how many batches it takes until each person has been in one, and at most those of a pass."""
        subjects, person = np.unique([recording.subject for recording in self.recordings], return_inverse=True)
        first_batch = np.full(len(subjects), self.steps_per_pass - 1)
        for window in self.windows(0, self.steps_per_pass):
            if window.first_step > first_batch.max():
                break
            found = self.steps(window, 0, self.steps_per_pass)
            numbers = window.first_step + np.arange(len(found.batches)).repeat(self.batch_size)
            np.minimum.at(first_batch, person[found.recordings[found.part[found.batches.ravel()]]], numbers)
        return int(first_batch.max()) + 1
