"""Samplers draw one pass's training examples from one recording.

Distances between epochs are measured in time, so epochs that are missing from the recording count too.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np


class Examples(NamedTuple):
    """Holds the n examples that were drawn from one recording.

    Attributes:
        rows: Indices into the recording's stored epochs, of shape n, or n × k if an example has k epochs.
        target: The target of each example, of shape n, or n × k if each epoch has one.
    """

    rows: np.ndarray
    target: np.ndarray


class Sampler(Protocol):
    """Chooses which epochs of a recording make up each training example."""

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Draws the examples for one pass over a recording. Every draw from it must give the same number.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Each epoch's sleep stage, of shape E. It is all −1 unless the method is supervised.
            rng: The source of randomness.

        Returns:
            The examples' epochs, as indices into `clock`, and their targets.
        """
        ...


def _run_starts(clock: np.ndarray) -> np.ndarray:
    """Returns the position at which each run of consecutive numbers starts in the rising epoch indices `clock`."""
    return np.flatnonzero(np.diff(clock, prepend=clock[:1] - 2) != 1)


def neighbours(clock: np.ndarray, before: int, after: int = 0) -> np.ndarray:
    """Returns the positions of the epochs around each stored epoch. At a gap or an end, the nearest one is repeated.

    Args:
        clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
        before: How many earlier epochs to include.
        after: How many later epochs to include.

    Returns:
        Indices into `clock`, of shape E × (`before` + 1 + `after`).
    """
    rows = np.arange(len(clock))
    starts = _run_starts(clock)
    run = np.searchsorted(starts, rows, side="right") - 1
    ends = np.append(starts[1:], len(clock)) - 1
    return np.clip(rows[:, None] + np.arange(-before, after + 1), starts[run, None], ends[run, None])


def _far_row_bounds(
    clock: np.ndarray, first: np.ndarray, last: np.ndarray, distance: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns bounds `low` and `high` on the stored epochs that lie at least `distance` epochs outside each interval.

    `clock` holds the stored epochs' rising indices, and the intervals run from `first` to `last`. The epochs in
    `clock[:low]` are far enough before an interval, and those in `clock[high:]` far enough after it.
    """
    return np.searchsorted(clock, first - distance, side="right"), np.searchsorted(clock, last + distance)


def _draw_outside(low: np.ndarray, high: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    """Draws, for each pair of bounds, a uniform random integer from 0 to `n` − 1 that is not in [`low`, `high`)."""
    index = rng.integers(low + n - high)
    return np.where(index < low, index, index - low + high)


@dataclass(frozen=True)
class Epochs:
    """Makes each epoch an example of its own."""

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Returns every epoch once, in order.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Not used.
            rng: Not used.

        Returns:
            `rows` of shape E, and targets that are all 0.
        """
        return Examples(np.arange(len(clock)), np.zeros(len(clock), np.int64))


@dataclass(frozen=True)
class Labelled:
    """Makes an example of each scored epoch and its stage.

    Attributes:
        context: How many consecutive epochs an example has. The scored one is the last.
    """

    context: int = 1

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Returns every scored epoch once, after the `context` − 1 epochs that precede it.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Each epoch's sleep stage, or −1 if it is unscored, of shape E.
            rng: Not used.

        Returns:
            `rows` of shape n × `context` for the n scored epochs, and their stages as targets.
        """
        scored = stage >= 0
        return Examples(neighbours(clock, self.context - 1)[scored], stage[scored].astype(np.int64))


@dataclass(frozen=True)
class Windows:
    """Makes examples of consecutive epochs around a scored one, with the stages of all.

    Attributes:
        length: The number of epochs in a window. At a gap or an end the nearest one is repeated, without its stage.
    """

    length: int

    def around(self, middles: np.ndarray, clock: np.ndarray, stage: np.ndarray) -> Examples:
        """Returns the windows around these rows. `rows` and the targets are both of shape n × `length`."""
        before = self.length // 2
        rows = neighbours(clock, before, self.length - 1 - before)[middles]
        is_repeated = rows != middles[:, None] + np.arange(self.length) - before
        return Examples(rows, np.where(is_repeated, -1, stage[rows]).astype(np.int64))

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Returns a window for each `length` scored epochs, around one of them at random.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Each epoch's sleep stage, or −1 if it is unscored, of shape E.
            rng: The source of randomness.

        Returns:
            `rows` and targets of shape n × `length`.
        """
        scored = np.flatnonzero(stage >= 0)
        starts = np.arange(0, len(scored), self.length)
        return self.around(scored[rng.integers(starts, np.minimum(starts + self.length, len(scored)))], clock, stage)


@dataclass(frozen=True)
class Segments:
    """Cuts a recording into segments of consecutive epochs, as SleepDPC needs (Xiao et al. 2021).

    Attributes:
        length: The number of epochs in a segment.
    """

    length: int

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Returns segments that neither overlap nor cross a gap, from a random offset so that the unused epochs vary.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Not used.
            rng: The source of randomness.

        Returns:
            `rows` of shape n × `length`, and targets that are all 0.
        """
        starts = _run_starts(clock)
        segment_starts = [np.empty(0, np.int64)]
        for start, size in zip(starts, np.diff(starts, append=len(clock)), strict=True):
            count, leftover = divmod(size, self.length)
            segment_starts.append(start + rng.integers(leftover + 1) + self.length * np.arange(count))
        rows = np.concatenate(segment_starts)[:, None] + np.arange(self.length)
        return Examples(rows, np.zeros(len(rows), np.int64))


@dataclass(frozen=True)
class Pairs:
    """Draws pairs of epochs that are near or far in time, for relative positioning (Banville et al. 2020).

    Attributes:
        tau_pos: Epochs at most this many apart are near.
        tau_neg: Epochs at least this many apart are far.
    """

    tau_pos: int
    tau_neg: int

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Pairs each epoch with a near or a far one, with equal probability.

        An epoch that lacks either kind of partner is skipped, which keeps the classes balanced.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Not used.
            rng: The source of randomness.

        Returns:
            `rows` of shape n × 2, and targets that are 1 for a near pair and 0 for a far one.
        """
        n = len(clock)
        near_low, near_high = _far_row_bounds(clock, clock, clock, self.tau_pos + 1)
        far_low, far_high = _far_row_bounds(clock, clock, clock, self.tau_neg)
        anchor = np.flatnonzero((near_high - near_low > 1) & (far_high - far_low < n))
        near = rng.integers(near_low[anchor], near_high[anchor] - 1)
        near += near >= anchor  # skips the anchor itself
        far = _draw_outside(far_low[anchor], far_high[anchor], n, rng)
        target = rng.integers(2, size=len(anchor))
        return Examples(np.stack([anchor, np.where(target, near, far)], axis=1), target)


@dataclass(frozen=True)
class Triples:
    """Draws triples of epochs that are in order or not, for temporal shuffling (Banville et al. 2020).

    Attributes:
        tau_pos: The first and last epochs are at most this many apart.
        tau_neg: A middle epoch that is out of order is at least this many from both.
    """

    tau_pos: int
    tau_neg: int

    def draw(self, clock: np.ndarray, stage: np.ndarray, rng: np.random.Generator) -> Examples:
        """Starts a triple at each epoch that allows it, with a middle epoch that is between the other two or far away.

        Args:
            clock: Each stored epoch's index from the recording's start, in rising order, of shape E.
            stage: Not used.
            rng: The source of randomness.

        Returns:
            `rows` of shape n × 3, and targets that are 1 for a triple in order and 0 for one that is not.
        """
        n = len(clock)
        window_end = np.searchsorted(clock, clock + self.tau_pos, side="right")
        # Judged by the furthest possible last epoch, so that every pass has the same anchors.
        low, high = _far_row_bounds(clock, clock, clock[window_end - 1], self.tau_neg)
        first = np.flatnonzero((window_end - np.arange(n) > 2) & (high - low < n))
        last = rng.integers(first + 2, window_end[first])
        between = rng.integers(first + 1, last)
        far = _draw_outside(*_far_row_bounds(clock, clock[first], clock[last], self.tau_neg), n, rng)
        target = rng.integers(2, size=len(first))
        return Examples(np.stack([first, np.where(target, between, far), last], axis=1), target)
