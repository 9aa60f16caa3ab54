"""Reads and writes a shard: one recording's epochs as a Parquet file of 16-bit samples."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from study.common.errors import StudyError
from study.common.locations import Location
from study.shards.manifest import FORMAT_VERSION, RecordingEntry

LEVELS = 65535
SIGNAL_COLUMNS = ["signal", "scale", "offset"]
#: The epochs in a Parquet row group, which is the least that can be read. Earlier releases wrote one for the night.
ROW_GROUP_EPOCHS = 64
T = TypeVar("T")


class ShardRows(NamedTuple):
    """Some consecutive rows of a shard, which by its manifest has `shard_epochs`."""

    shard: Location
    shard_epochs: int
    start: int
    stop: int
    #: Whether a node that caches shards takes this occasion to copy the whole one.
    fills_cache: bool = True

    @classmethod
    def whole(cls, shard: Location, epochs: int) -> ShardRows:
        """Returns all the rows of a shard that has so many."""
        return cls(shard, epochs, 0, epochs)

    @property
    def is_whole(self) -> bool:
        """Whether they are all its rows."""
        return self.stop - self.start == self.shard_epochs

    def check_length(self, epochs: int) -> None:
        """Raises StudyError unless the shard, which was found to have so many epochs, has those of its manifest."""
        if epochs != self.shard_epochs:
            raise _unreadable(self.shard, f"it has {epochs} epochs, and its manifest says {self.shard_epochs}")

    def taken_from(self, night: QuantizedEpochs) -> QuantizedEpochs:
        """Returns a view of these rows of the whole shard. Raises StudyError if that has another length."""
        self.check_length(len(night.codes))
        return night.sliced(self.start, self.stop)


def _unreadable(file: Location, cause: str) -> StudyError:
    """Returns the error for a shard that is damaged."""
    return StudyError(f"cannot read the shard {file}: {cause}. Delete it and run `prepare` again.")


@dataclass(frozen=True)
class QuantizedEpochs:
    """Epochs of signal as 16-bit integers. The signal in µV is `codes * scale + offset`.

    Attributes:
        codes: The samples in int16, of shape (epochs, channels, samples).
        scale: µV per step in float32, of shape (epochs, channels).
        offset: The µV of code 0 in float32, of shape (epochs, channels).
    """

    codes: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, signal_uv: np.ndarray, step_uv: np.ndarray | None = None) -> QuantizedEpochs:
        """Quantises a signal to 16 bits, with an error of at most 1/65,535 of each epoch's range.

        Args:
            signal_uv: The signal in µV, of shape (epochs, channels, samples).
            step_uv: Each channel's resolution in the recorder. If it is given, samples on that grid are kept exactly.
        """
        low = signal_uv.min(-1).astype(np.float64)
        span = signal_uv.max(-1) - low
        scale = np.where(span > 0, span / LEVELS, 1.0)
        if step_uv is not None:
            codes_per_step = np.floor(step_uv / scale + 1e-3)
            scale = np.where((codes_per_step >= 1) & (span > 0), step_uv / np.maximum(codes_per_step, 1), scale)
        middle = np.where(span > 0, low + (LEVELS + 1) // 2 * scale, low)
        codes = np.empty(signal_uv.shape, np.int16)
        for start in range(0, len(codes), 32):  # in pieces that stay in the processor's cache
            rows = slice(start, start + 32)
            levels = (signal_uv[rows] - middle[rows, :, None]) / scale[rows, :, None]
            codes[rows] = np.rint(levels, out=levels).clip(-32768, 32767, out=levels)
        return cls(codes, scale.astype(np.float32), middle.astype(np.float32))

    @classmethod
    def from_table(cls, table: pa.Table) -> QuantizedEpochs:
        """Returns the epochs in a shard's Arrow table, without copying them."""
        signal, scale, offset = (
            column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for column in table.select(SIGNAL_COLUMNS).columns
        )
        rows = len(table)
        width = signal.type.byte_width
        scale, offset = (column.flatten().to_numpy().reshape(rows, -1) for column in (scale, offset))
        codes = np.frombuffer(signal.buffers()[1], "<i2", rows * width // 2, signal.offset * width)
        return cls(codes.reshape(*scale.shape, -1), scale, offset)

    @classmethod
    def joined(cls, parts: list[QuantizedEpochs]) -> QuantizedEpochs:
        """Returns a copy of these epochs, one part after the other."""
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in ("codes", "scale", "offset")))

    def sliced(self, start: int, stop: int) -> QuantizedEpochs:
        """Returns a view of some consecutive epochs."""
        return QuantizedEpochs(self.codes[start:stop], self.scale[start:stop], self.offset[start:stop])

    def copy(self) -> QuantizedEpochs:
        """Returns epochs that keep no larger array alive."""
        return QuantizedEpochs(self.codes.copy(), self.scale.copy(), self.offset.copy())

    def with_channels(self, indices: list[int]) -> QuantizedEpochs:
        """Returns a copy with only the channels at these positions."""
        return QuantizedEpochs(*(array.take(indices, 1) for array in (self.codes, self.scale, self.offset)))

    def microvolts(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Returns these epochs in µV, as float32 of shape (epochs, channels, samples)."""
        return self.codes[rows] * self.scale[rows, :, None] + self.offset[rows, :, None]


def write_shard(file: Location, entry: RecordingEntry, epochs: QuantizedEpochs) -> None:
    """Writes a recording's epochs as Parquet. Its manifest entry goes in the footer, so that `prepare` can resume."""
    rows, channels, samples = epochs.codes.shape
    codes = pa.py_buffer(epochs.codes.astype("<i2", copy=False))
    table = pa.table(
        {
            "subject": pa.repeat(entry.subject, rows),
            "recording": pa.repeat(entry.name, rows),
            "epoch": entry.epoch_numbers().astype(np.int32),
            "stage": entry.stages(),
            "scale": pa.FixedSizeListArray.from_arrays(epochs.scale.ravel(), channels),
            "offset": pa.FixedSizeListArray.from_arrays(epochs.offset.ravel(), channels),
            "signal": pa.Array.from_buffers(pa.binary(2 * channels * samples), rows, [None, codes]),
        }
    )
    sink = pa.BufferOutputStream()
    options = {"compression": "none", "use_dictionary": ["subject", "recording"], "write_statistics": False}
    with pq.ParquetWriter(sink, table.schema, write_page_checksum=True, write_batch_size=64, **options) as writer:
        writer.write_table(table, row_group_size=ROW_GROUP_EPOCHS)
        writer.add_key_value_metadata({"format_version": str(FORMAT_VERSION), "entry": entry.model_dump_json()})
    file.write(memoryview(sink.getvalue()))


def _reading(file: Location, read: Callable[[pq.ParquetFile], T], is_whole: bool = False) -> T:
    """Returns what `read` makes of an open shard, whose checksums are verified. Raises StudyError if it fails."""

    def read_once() -> T:
        # A bucket answers one request for the whole file sooner than one for each row group.
        with file.filesystem.open_input_file(file.path) as opened:
            source = pa.BufferReader(opened.read_buffer()) if is_whole and file.remote else opened
            return read(pq.ParquetFile(source, page_checksum_verification=True, pre_buffer=file.remote))

    try:
        return file.with_retries(read_once)
    except PermissionError as error:
        raise StudyError(f"cannot read the shard {file}: permission is denied. Ask its owner for it.") from error
    except (OSError, LookupError, pa.ArrowException) as error:
        raise _unreadable(file, " ".join(str(error).split()).rstrip(".")) from error


def _signal_columns(shard: pq.ParquetFile, row_groups: range) -> pa.Table:
    """Reads these row groups of the signal's columns. Raises LookupError if the file lacks one of those."""
    table = shard.read_row_groups(row_groups, SIGNAL_COLUMNS, use_threads=False)
    if table.num_columns < len(SIGNAL_COLUMNS):
        raise LookupError("it is a Parquet file without a signal")
    return table.combine_chunks()


def read_table(file: Location) -> pa.Table:
    """Returns a shard's signal columns. Raises StudyError if it cannot be read."""
    return _reading(file, lambda shard: _signal_columns(shard, range(shard.num_row_groups)), is_whole=True)


def read_epochs(file: Location) -> QuantizedEpochs:
    """Returns a shard's epochs. Raises StudyError if it cannot be read."""
    return QuantizedEpochs.from_table(read_table(file))


def read_rows(wanted: ShardRows) -> QuantizedEpochs:
    """Returns some epochs of a shard, and reads only their row groups. Raises StudyError if it cannot."""
    _, _, start, stop, _ = wanted
    if wanted.is_whole:
        return wanted.taken_from(read_epochs(wanted.shard))

    def read(shard: pq.ParquetFile) -> QuantizedEpochs:
        metadata = shard.metadata
        wanted.check_length(metadata.num_rows)
        starts = np.cumsum([0, *(metadata.row_group(index).num_rows for index in range(shard.num_row_groups))])
        first, last = np.searchsorted(starts, [start, stop - 1], side="right") - 1
        epochs = QuantizedEpochs.from_table(_signal_columns(shard, range(first, last + 1)))
        is_exact = len(epochs.codes) == stop - start
        return epochs if is_exact else epochs.sliced(start - starts[first], stop - starts[first]).copy()

    return _reading(wanted.shard, read)


@functools.cache
def can_be_read_in_parts(file: Location) -> bool:
    """Returns whether a shard has short row groups. Raises StudyError if it cannot be read."""
    return bool(_reading(file, lambda shard: shard.metadata.row_group(0).num_rows <= ROW_GROUP_EPOCHS))


def read_entry(file: Location) -> RecordingEntry | None:
    """Returns the manifest entry in a shard's footer, or None if the file is missing, cut short or not a shard."""
    try:
        footer = file.with_retries(lambda: pq.read_metadata(file.path, filesystem=file.filesystem)).metadata
        return RecordingEntry.model_validate_json(footer[b"entry"])
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException):
        return None
