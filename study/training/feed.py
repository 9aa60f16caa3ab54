"""Batches as a pure function of the seed and the step.

A pass shuffles the recordings, takes them a window at a time, and shuffles the examples within each window.
So a run sees the same batches cached or streamed, on one worker or many, and before or after a resume.
"""

import math
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, count, cycle, islice

import numpy as np
import torch

from methods.samplers import Sampler
from methods.signal import Batch
from study.common.locations import Location
from study.shards.codec import Packed
from study.shards.manifest import Cohort, RecordingEntry
from study.training.reader import Reader
from study.training.team import Team

WINDOW_RECORDINGS, WINDOW_BYTES = 32, 2**30


@dataclass(frozen=True)
class Track:
    """A recording as a sampler may know it."""

    shard: Location
    clock: np.ndarray
    stage: np.ndarray
    size_bytes: int

    @classmethod
    def of(cls, cohort: Cohort, entry: RecordingEntry, stage: np.ndarray | None = None) -> "Track":
        """Without `stage`, the labels are withheld."""
        stage = np.full(entry.epochs, -1) if stage is None else stage
        return cls(cohort.shard(entry), entry.timeline()[0], stage, cohort.size_bytes([entry]))


def to_device(codes: np.ndarray, scale: np.ndarray, offset: np.ndarray, device: torch.device) -> torch.Tensor:
    """Samples travel in 16 bits and become µV on the device."""
    moved = [torch.from_numpy(np.require(array, requirements="W")) for array in (codes, scale, offset)]
    if device.type == "cuda":
        moved = [tensor.pin_memory() for tensor in moved]
    samples, gain, level = (tensor.to(device, non_blocking=True) for tensor in moved)
    return samples.float().mul_(gain[..., None]).add_(level[..., None])


class Feed:
    """With `nights`, each batch is drawn from that many recordings, in equal shares."""

    def __init__(
        self,
        reader: Reader,
        tracks: list[Track],
        sampler: Sampler,
        batch_size: int,
        seed: int,
        nights: int | None = None,
    ) -> None:
        self.reader, self.sampler, self.batch_size, self.seed, self.nights = reader, sampler, batch_size, seed, nights
        sizes = [len(sampler.draw(track.clock, track.stage, np.random.default_rng(0)).rows) for track in tracks]
        self.tracks = [track for track, size in zip(tracks, sizes, strict=True) if size]
        self.sizes = np.array([size for size in sizes if size], int)
        self.steps_per_pass = max(1, int(self.sizes.sum()) // batch_size)
        total_bytes = sum(track.size_bytes for track in self.tracks)
        windows = max(math.ceil(len(self.tracks) / WINDOW_RECORDINGS), math.ceil(total_bytes / WINDOW_BYTES))
        self.windows = min(windows, len(self.tracks))

    def _steps(self, members: np.ndarray) -> int:
        return max(1, int(self.sizes[members].sum()) // self.batch_size)

    def _schedule(self, start: int, stop: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first step and the recordings of each window that has steps from `start` to `stop`."""
        step = 0
        for number in count():
            order = np.random.default_rng([self.seed, 3, number]).permutation(len(self.tracks))
            for members in np.array_split(order, self.windows):
                if step >= stop:
                    return
                if step + self._steps(members) > start:
                    yield step, np.sort(members)
                step += self._steps(members)

    def _loaded(self, start: int, stop: int) -> Generator[tuple[int, np.ndarray, list[Packed]]]:
        """The schedule with its signals. The next window is read while this one trains."""
        if self.windows == 1:
            everything = list(self.reader.stream(track.shard for track in self.tracks))
            yield from ((step, members, everything) for step, members in self._schedule(start, stop))
            return
        order = chain.from_iterable(members for _, members in self._schedule(start, stop))
        stream = self.reader.stream(self.tracks[index].shard for index in order)
        windows = ((step, members, list(islice(stream, len(members)))) for step, members in self._schedule(start, stop))
        with ThreadPoolExecutor(1) as pool:
            ahead = pool.submit(next, windows, None)
            while window := ahead.result():
                ahead = pool.submit(next, windows, None)
                yield window

    def _order(self, sizes: np.ndarray, steps: int, rng: np.random.Generator) -> np.ndarray:
        """A row of examples for each step. They repeat within a row only where there are too few to fill it."""
        if not self.nights or self.nights >= len(sizes):
            return np.resize(rng.permutation(sizes.sum()), (steps, self.batch_size))
        turns = [cycle(end - 1 - rng.permutation(size)) for end, size in zip(sizes.cumsum(), sizes, strict=True)]
        order = []
        for _ in range(steps):
            chosen = rng.choice(len(sizes), self.nights, replace=False, p=sizes / sizes.sum())
            order.append([next(turns[night]) for night in np.resize(chosen, self.batch_size)])
        return np.array(order)

    def batches(self, start: int, stop: int, team: Team) -> Generator[Batch]:
        """This worker's share of the batches of steps `start` to `stop`."""
        if not self.tracks:
            raise ValueError(f"no {self.sampler} can be drawn from these recordings")
        with closing(self._loaded(start, stop)) as windows:
            for first, members, signals in windows:
                rng = np.random.default_rng([self.seed, 4, first])
                drawn = [self.sampler.draw(self.tracks[i].clock, self.tracks[i].stage, rng) for i in members]
                rows, target = (np.concatenate(parts) for parts in zip(*drawn, strict=True))
                owner = np.repeat(np.arange(len(members)), [len(examples.rows) for examples in drawn])
                order = self._order(self.sizes[members], self._steps(members), rng)
                for chosen in order[max(0, start - first) : stop - first]:
                    own = np.split(chosen, team.size)[team.rank]
                    signal = _gather(signals, owner[own], rows[own], team.device)
                    yield Batch(signal, torch.from_numpy(target[own]).to(team.device, non_blocking=True))


def _gather(signals: list[Packed], owner: np.ndarray, rows: np.ndarray, device: torch.device) -> torch.Tensor:
    codes = np.empty((*rows.shape, *signals[0].codes.shape[1:]), np.int16)
    scale, offset = np.empty((2, *codes.shape[:-1]), np.float32)
    for index in np.unique(owner):
        packed, own = signals[index], owner == index
        codes[own], scale[own], offset[own] = (
            packed.codes[rows[own]],
            packed.scale[rows[own]],
            packed.offset[rows[own]],
        )
    return to_device(codes, scale, offset, device)
