"""One recording's epochs as a Parquet file: 16-bit samples, with a scale and an offset an epoch and channel."""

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
class Packed:
    """µV = codes · scale + offset. `codes` is n × C × N in int16; the others are n × C in float32."""

    codes: np.ndarray
    scale: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, signal_uv: np.ndarray, step_uv: np.ndarray | None = None) -> Packed:
        """Errs by at most 1/65,535 of an epoch's range, and not at all on the recorder's grid of `step_uv`."""
        low = signal_uv.min(-1).astype(np.float64)
        span = signal_uv.max(-1) - low
        scale = np.where(span > 0, span / LEVELS, 1.0)
        if step_uv is not None:
            parts = np.floor(step_uv / scale + 1e-3)
            scale = np.where((parts >= 1) & (span > 0), step_uv / np.maximum(parts, 1), scale)
        middle = np.where(span > 0, low + (LEVELS + 1) // 2 * scale, low)
        codes = np.empty(signal_uv.shape, np.int16)
        for start in range(0, len(codes), 32):  # in pieces that stay in the processor's cache
            rows = slice(start, start + 32)
            levels = (signal_uv[rows] - middle[rows, :, None]) / scale[rows, :, None]
            codes[rows] = np.rint(levels, out=levels).clip(-32768, 32767, out=levels)
        return cls(codes, scale.astype(np.float32), middle.astype(np.float32))

    @classmethod
    def from_table(cls, table: pa.Table) -> Packed:
        """Shares the table's memory."""
        signal, scale, offset = (
            column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for column in table.select(SIGNAL_COLUMNS).columns
        )
        rows, width = len(table), signal.type.byte_width
        scale, offset = (column.flatten().to_numpy().reshape(rows, -1) for column in (scale, offset))
        codes = np.frombuffer(signal.buffers()[1], "<i2", rows * width // 2, signal.offset * width)
        return cls(codes.reshape(*scale.shape, -1), scale, offset)

    def microvolts(self, rows: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.codes[rows] * self.scale[rows, :, None] + self.offset[rows, :, None]


def write_shard(file: Location, entry: RecordingEntry, packed: Packed) -> None:
    """The entry goes in the file's footer, from which an interrupted `prepare` takes it up again."""
    rows, channels, samples = packed.codes.shape
    clock, stage = entry.timeline()
    codes = pa.py_buffer(packed.codes.astype("<i2", copy=False))
    table = pa.table(
        {
            "subject": pa.repeat(entry.subject, rows),
            "recording": pa.repeat(entry.name, rows),
            "epoch": clock.astype(np.int32),
            "stage": stage,
            "scale": pa.FixedSizeListArray.from_arrays(packed.scale.ravel(), channels),
            "offset": pa.FixedSizeListArray.from_arrays(packed.offset.ravel(), channels),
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
    try:
        with pq.ParquetFile(
            pa.BufferReader(file.read()) if file.remote else file.path, page_checksum_verification=True
        ) as shard:
            return shard.read(SIGNAL_COLUMNS, use_threads=False).combine_chunks()
    except (OSError, pa.ArrowException) as error:
        raise StudyError(f"cannot read the shard {file}: {error}. Delete it and run `prepare` again.") from error


def read_entry(file: Location) -> RecordingEntry | None:
    """None unless the file is a whole shard."""
    try:
        footer = file.patiently(lambda: pq.read_metadata(file.path, filesystem=file.filesystem)).metadata
        return RecordingEntry.model_validate_json(footer[b"entry"])
    except (OSError, KeyError, TypeError, ValueError, pa.ArrowException):
        return None
