"""Reads and writes a shard: one recording's epochs as a Parquet file of 16-bit samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from study.common.errors import StudyError
from study.common.locations import Location
from study.shards.manifest import FORMAT_VERSION, RecordingEntry

LEVELS = 65535
SIGNAL_COLUMNS = ["signal", "scale", "offset"]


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
        writer.write_table(table)
        writer.add_key_value_metadata({"format_version": str(FORMAT_VERSION), "entry": entry.model_dump_json()})
    file.write(memoryview(sink.getvalue()))


def read_table(file: Location) -> pa.Table:
    """Returns a shard's signal columns, with their checksums verified. Raises StudyError if it cannot be read."""
    try:
        source = pa.BufferReader(file.read()) if file.remote else file.path
        with pq.ParquetFile(source, page_checksum_verification=True) as shard:
            return shard.read(SIGNAL_COLUMNS, use_threads=False).combine_chunks()
    except (OSError, pa.ArrowException) as error:
        raise StudyError(f"cannot read the shard {file}: {error}. Delete it and run `prepare` again.") from error


def read_named_shard(batch: pa.Table) -> pa.Table:
    """Maps a Ray Data batch that holds one shard's address to that shard's signal columns.

    Each of Ray Data's read workers imports this module, so it must not import torch, which takes seconds.
    """
    return read_table(Location(batch["item"][0].as_py()))


def read_epochs(file: Location) -> QuantizedEpochs:
    """Returns a shard's epochs. Raises StudyError if it cannot be read."""
    return QuantizedEpochs.from_table(read_table(file))


def read_entry(file: Location) -> RecordingEntry | None:
    """Returns the manifest entry in a shard's footer, or None if the file is missing, cut short or not a shard."""
    try:
        footer = file.with_retries(lambda: pq.read_metadata(file.path, filesystem=file.filesystem)).metadata
        return RecordingEntry.model_validate_json(footer[b"entry"])
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException):
        return None
