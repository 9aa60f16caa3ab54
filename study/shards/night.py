"""A recording cut into epochs, on its way to a shard."""

import hashlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from study.common.stages import STAGES
from study.shards.codec import Packed
from study.shards.manifest import RecordingEntry, spell_hypnogram

SKETCH_SIZE, SHARED_EPOCHS = 24, 3


@dataclass
class Night:
    signal_uv: np.ndarray
    clock: np.ndarray
    stage: np.ndarray
    offset_s: float = 0
    step_uv: np.ndarray | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def pack(self, name: str, subject: str, source: str) -> tuple[RecordingEntry, Packed]:
        packed = Packed.of(self.signal_uv, self.step_uv)
        content = hashlib.sha256()
        for array in (packed.codes, packed.scale, packed.offset):
            content.update(array.data)
        entry = RecordingEntry(
            name=name,
            subject=subject,
            source=source,
            epochs=len(self.clock),
            counts={label: int((self.stage == code).sum()) for code, label in enumerate(STAGES)},
            flat=int((np.ptp(self.signal_uv, axis=-1) == 0).any(1).sum()),
            hypnogram=spell_hypnogram(self.clock, self.stage),
            offset_s=self.offset_s,
            dropped={reason: count for reason, count in self.dropped.items() if count},
            notes=self.notes,
            doubts=self.doubts,
            content=content.hexdigest()[:16],
            sketch=self._sketch(),
        )
        return entry, packed

    def _sketch(self) -> list[str]:
        """The smallest hashes of the epochs' ups and downs, which a cropped or rescaled copy shares.

        Patterns that repeat within the night, as flat lines and calibration waves do, say nothing.
        """
        middle = self.signal_uv.shape[-1] // 2
        rises = np.packbits(np.diff(self.signal_uv[:, 0, middle : middle + 513]) > 0, axis=1)
        hashes = Counter(hashlib.blake2b(row.tobytes(), digest_size=6).hexdigest() for row in rises if row.any())
        return sorted(value for value, count in hashes.items() if count == 1)[:SKETCH_SIZE]


def find_copies(entries: list[RecordingEntry]) -> dict[int, int]:
    """Maps the index of each entry that repeats an earlier one's signal to the index of that one."""
    owners: dict[str, int] = {}
    copies = {}
    for index, entry in enumerate(entries):
        shared = Counter(owners[value] for value in entry.sketch if value in owners).most_common(1)
        if entry.content in owners:
            copies[index] = owners[entry.content]
        elif shared and shared[0][1] >= SHARED_EPOCHS:
            copies[index] = shared[0][0]
        else:
            owners.update(dict.fromkeys([entry.content, *entry.sketch], index))
    return copies
