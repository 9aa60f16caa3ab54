"""Holds a recording that has been cut into epochs, and finds recordings that are copies of each other."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from study.common.stages import EPOCH_S, STAGES
from study.shards.codec import QuantizedEpochs
from study.shards.manifest import RecordingEntry, encode_hypnogram

SKETCH_SIZE = 24
#: Recordings whose sketches share so many hashes are copies.
MIN_SHARED_HASHES = 3
#: A stretch that turns between rising and falling less often, as a slow channel does, may look alike in two people.
MIN_TURNS = 16
#: The quarters of a second that are hashed. Fewer would match by chance, and more would seldom survive rounding.
BLOCKS = 64


def _min_hashes(is_rising: np.ndarray, min_turns: int) -> list[str]:
    """Returns a MinHash sketch of the rows. Those that repeat, as calibration waves do, are left out."""
    rises = np.packbits(is_rising[np.diff(is_rising).sum(axis=1) >= min_turns], axis=1)
    hashes = Counter(hashlib.blake2b(row.tobytes(), digest_size=6).hexdigest() for row in rises[rises.any(1)])
    return sorted(value for value, count in hashes.items() if count == 1)[:SKETCH_SIZE]


@dataclass
class Night:
    """One recording's epochs in µV with their stages, before they are written as a shard."""

    signal_uv: np.ndarray
    #: Each epoch's number, counted in steps of 30 s from the recording's start.
    epoch_numbers: np.ndarray
    stage: np.ndarray
    offset_s: float = 0
    step_uv: np.ndarray | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def quantize(self, name: str, subject: str, source: str) -> tuple[RecordingEntry, QuantizedEpochs]:
        """Returns the recording's manifest entry, and its epochs in 16 bits."""
        epochs = QuantizedEpochs.of(self.signal_uv, self.step_uv)
        content = hashlib.sha256()
        for array in (epochs.codes, epochs.scale, epochs.offset):
            content.update(array.data)
        sketch, other_channels_sketch = self.sketches()
        entry = RecordingEntry(
            name=name,
            subject=subject,
            source=source,
            epochs=len(self.epoch_numbers),
            counts={label: int((self.stage == code).sum()) for code, label in enumerate(STAGES)},
            flat=int((np.ptp(self.signal_uv, axis=-1) == 0).any(1).sum()),
            hypnogram=encode_hypnogram(self.epoch_numbers, self.stage),
            offset_s=self.offset_s,
            dropped={reason: count for reason, count in self.dropped.items() if count},
            notes=self.notes,
            doubts=self.doubts,
            content=content.hexdigest()[:16],
            sketch=sketch,
            other_channels_sketch=other_channels_sketch,
        )
        return entry, epochs

    def sketches(self) -> tuple[list[str], list[str]]:
        """Returns hashes that a copy of the night largely shares: of the first channel, and of the others.

        Each epoch is hashed twice by where its signal rises and falls. From sample to sample, that is what earlier
        releases stored. From one quarter of a second to the next, and without its sign, it survives a copy that is
        upside down, rounded to coarser steps or resampled.
        """
        _, channels, samples = self.signal_uv.shape
        block_starts = np.arange(BLOCKS + 2) * samples // (4 * EPOCH_S) + samples // 5
        by_channel = []
        for channel in range(channels):
            signal = self.signal_uv[:, channel]
            hashes = _min_hashes(np.diff(signal[:, samples // 2 :][:, :513]) > 0, MIN_TURNS if channel else 0)
            if samples >= 4 * EPOCH_S:
                middle = signal[:, block_starts[0] : block_starts[-1]]
                sums = np.add.reduceat(middle - middle[:, :1], block_starts[:-1] - block_starts[0], axis=1)
                is_rising = np.diff(sums / np.diff(block_starts)) > 0
                hashes += _min_hashes(is_rising ^ is_rising[:, :1], MIN_TURNS)
            by_channel.append(hashes)
        return by_channel[0], [value for hashes in by_channel[1:] for value in hashes]


def find_copies(entries: list[RecordingEntry], any_channel: bool = False) -> dict[int, int]:
    """Maps the index of each entry that repeats an earlier one's signal to the index of that one.

    It compares first channels. With `any_channel`, as between cohorts whose channels differ, it compares all.
    """
    index_by_hash: dict[str, int] = {}
    copies = {}
    for index, entry in enumerate(entries):
        sketch = entry.sketch + (entry.other_channels_sketch or []) if any_channel else entry.sketch
        shared = Counter(index_by_hash[value] for value in sorted(set(sketch)) if value in index_by_hash).most_common(1)
        if entry.content in index_by_hash:
            copies[index] = index_by_hash[entry.content]
        elif shared and shared[0][1] >= MIN_SHARED_HASHES:
            copies[index] = shared[0][0]
        else:
            index_by_hash.update(dict.fromkeys([entry.content, *sketch], index))
    return copies
