"""Reads EDF, EDF+ and BDF files.

We have our own reader because the libraries close up the gaps of EDF+D and refuse annotations that are not UTF-8.
The header's patient field is read only by `read_patient_field`, and its recording field only by `names_equipment`.
"""

import datetime
import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.common.text import decode_utf8_or_cp1252
from study.ingest.recordings.recording import (
    MAX_SPAN_S,
    Annotation,
    Channel,
    Recording,
    StartTime,
    date_unless_placeholder,
)

#: The version field of an EDF file and of a BDF file.
MAGIC = (b"0       ", b"\xffBIOSEMI")
#: The size of the main header, and also of each signal's header.
HEADER_BYTES = 256

# Where each field lies in the main header.
_PATIENT_FIELD = slice(8, 88)
_RECORDING_FIELD = slice(88, 168)
_START_DATE_FIELD = slice(168, 176)
_START_TIME_FIELD = slice(176, 184)
_HEADER_SIZE_FIELD = slice(184, 192)
_FILE_TYPE_FIELD = slice(192, 197)
_RECORD_COUNT_FIELD = slice(236, 244)
_RECORD_DURATION_FIELD = slice(244, 252)
_SIGNAL_COUNT_FIELD = slice(252, 256)

_SIGNAL_FIELD_SIZES = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical minimum": 8,
    "physical maximum": 8,
    "digital minimum": 8,
    "digital maximum": 8,
    "prefiltering": 80,
    "samples per record": 8,
    "reserved": 32,
}
#: A time-stamped annotation list (TAL) of EDF+: an onset, perhaps a duration, and texts that each end in byte 20.
_TAL = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{0,12}(?:\.\d+)?)\.?)?\x14([^\x00]*)")


def _read_main_header(path: Path) -> bytes:
    """Returns the first 256 bytes of a file, which in EDF are the main header."""
    with path.open("rb") as file:
        return file.read(HEADER_BYTES)


def is_edf(path: Path) -> bool:
    """Returns whether a file begins with an EDF or BDF header, whatever its suffix."""
    header = _read_main_header(path)
    return header.replace(b"\0", b" ").startswith(MAGIC) and header[_SIGNAL_COUNT_FIELD].strip(b" \0").isdigit()


def read_patient_field(path: Path) -> str:
    """Returns the header's patient identification. It is for comparing in memory, and must not be stored or printed."""
    return _parse_text(_read_main_header(path)[_PATIENT_FIELD])


def names_equipment(path: Path, equipment: str) -> bool:
    """Returns whether the header names this equipment, which EDF+ gives as the fifth word of the recording field."""
    return _parse_text(_read_main_header(path)[_RECORDING_FIELD]).split()[4:5] == [equipment]


def _parse_text(field: bytes) -> str:
    """Returns a header field as text, without its padding."""
    return decode_utf8_or_cp1252(field.replace(b"\x83\xca", b"u").strip(b" \0"))  # those bytes are Shift JIS for µ


def _parse_number(field: bytes) -> float:
    """Returns the number in a header field, which may have a decimal comma, or NaN if there is none."""
    try:
        return float(_parse_text(field).replace(",", "."))
    except ValueError:
        return math.nan


def _parse_count(field: bytes, field_name: str) -> int:
    """Returns the non-negative integer in a header field, and raises StudyError if it holds anything else."""
    value = _parse_number(field)
    if not (value >= 0 and value.is_integer() and value < 1e8):
        raise StudyError(f"the EDF header's {field_name} is not a whole number; export the file again.")
    return int(value)


def _parse_start_date(field: bytes) -> datetime.date | None:
    """Returns the date in a header field of the form `dd.mm.yy`, or None if it is not valid."""
    try:
        day, month, year = map(int, re.findall(r"\d+", _parse_text(field)))
        century = 1900 if year >= 85 else 2000  # EDF's two-digit years run from 1985 to 2084
        return datetime.date(century + year, month, day)
    except ValueError:
        return None


def _parse_start(header: bytes) -> StartTime | None:
    """Returns the start date and time in the main header, or None if the time is not valid."""
    try:
        hour, minute, second = map(int, re.findall(r"\d+", _parse_text(header[_START_TIME_FIELD])))
    except ValueError:
        return None
    if hour > 23 or minute > 59 or second > 59:
        return None
    date = _parse_start_date(header[_START_DATE_FIELD])
    return StartTime(date_unless_placeholder(date), 3600 * hour + 60 * minute + second)


def _read_headers(path: Path) -> tuple[bytes, list[dict[str, bytes]]]:
    """Returns an EDF file's main header, and the header fields of each signal by name.

    Raises:
        StudyError: If the header is cut off or its stated size is wrong.
    """
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        signal_count = _parse_count(header[_SIGNAL_COUNT_FIELD], "number of signals")
        block = file.read(HEADER_BYTES * signal_count)
    if len(block) < HEADER_BYTES * signal_count:
        raise StudyError("the EDF header is cut off; copy the file again.")
    if _parse_number(header[_HEADER_SIZE_FIELD]) != HEADER_BYTES * (signal_count + 1):
        raise StudyError("the EDF header's size does not fit its number of signals; export the file again.")
    # EDF stores the labels of all signals, then all their transducers, and so on.
    signal_headers: list[dict[str, bytes]] = [{} for _ in range(signal_count)]
    position = 0
    for name, size in _SIGNAL_FIELD_SIZES.items():
        for signal_header in signal_headers:
            signal_header[name] = block[position : position + size]
            position += size
    return header, signal_headers


def _count_records(declared_count: float, data_bytes: int, record_bytes: int, notes: list[str]) -> int:
    """Returns how many data records to read: those that the file holds in full, up to the header's count.

    Adds a message to `notes` if the header and the file's size disagree. Raises StudyError if there is no record.
    """
    count, leftover_bytes = divmod(data_bytes, record_bytes)
    if 0 < declared_count < count:
        notes.append(f"the file is longer than its header's {declared_count:g} records; the rest is ignored")
        return math.ceil(declared_count)
    if declared_count != count:
        claim = f"promises {declared_count:g} records" if declared_count > 0 else "does not give the number of records"
        notes.append(f"the header {claim}; the file holds {count}")
    if leftover_bytes:
        notes.append("the last record is cut off and was dropped")
    if not count:
        raise StudyError("the file has a header but no data.")
    return count


def _decode_samples(raw: np.ndarray, sample_bytes: int, gain: float, offset: float) -> np.ndarray:
    """Converts one signal's bytes, of shape records × bytes, to a flat array of physical values.

    Samples are little-endian signed integers, of 2 bytes in EDF and 3 in BDF.
    """
    if sample_bytes == 2:
        digital = np.ascontiguousarray(raw).view("<i2")
    else:
        padded = np.zeros((raw.size // 3, 4), np.uint8)
        padded[:, 1:] = raw.reshape(-1, 3)
        digital = padded.view("<i4") >> 8
    values = digital.ravel() * gain
    values += offset
    return values


def _make_channel(header: dict[str, bytes], raw: np.ndarray, sample_bytes: int, record_s: float) -> Channel | None:
    """Returns the channel for a signal's header and bytes, or None for a dummy signal without samples or a range.

    `raw` has the shape records × bytes, and `record_s` is the duration of a data record.
    """
    physical_min = _parse_number(header["physical minimum"])
    physical_max = _parse_number(header["physical maximum"])
    digital_min = _parse_number(header["digital minimum"])
    digital_max = _parse_number(header["digital maximum"])
    gain = (physical_max - physical_min) / (digital_max - digital_min) if digital_max > digital_min else 0
    if not (raw.shape[1] and math.isfinite(gain) and gain):
        return None
    if not 1e-6 < record_s < MAX_SPAN_S:
        raise StudyError("the EDF header's record duration is not usable; export the file again.")
    read = partial(_decode_samples, raw, sample_bytes, gain, physical_min - gain * digital_min)
    rate_hz = raw.shape[1] / sample_bytes / record_s
    label, unit, filters = (_parse_text(header[field]) for field in ("label", "unit", "prefiltering"))
    return Channel(label, unit, rate_hz, read, abs(gain), filters)


def _parse_annotations(annotation_signals: list[np.ndarray]) -> tuple[list[Annotation], np.ndarray]:
    """Parses the `EDF Annotations` signals, each of shape records × bytes.

    Returns:
        The annotations, and the onset in seconds of each data record (NaN for one without a time stamp).
    """
    annotations = []
    record_onsets = np.full(len(annotation_signals[0]), np.nan)
    for signal_index, signal in enumerate(annotation_signals):
        data = signal.tobytes()
        size = signal.shape[1]
        for record in range(len(signal)):
            for match in _TAL.finditer(data, record * size, (record + 1) * size):
                onset, duration, texts = match.groups()
                # A record's time stamp is its very first annotation, and has an empty text.
                if signal_index == 0 and match.start() == record * size and texts[:1] in (b"\x14", b""):
                    record_onsets[record] = float(onset)
                for text in filter(None, texts.split(b"\x14")):
                    annotations.append(Annotation(float(onset), float(duration or 0), decode_utf8_or_cp1252(text)))
    return annotations, record_onsets


def _find_segments(record_onsets: np.ndarray, record_s: float, tolerance_s: float) -> list[tuple[float, float]]:
    """Returns the onset and duration in seconds of each run of data records with no gap above `tolerance_s`.

    Raises:
        StudyError: If a record has no onset, or records overlap.
    """
    if np.isnan(record_onsets).any():
        raise StudyError("the file is discontinuous, but a record lacks its time stamp; export it again.")
    gaps_s = np.diff(record_onsets) - record_s
    if (gaps_s < -tolerance_s).any() or record_onsets[0] < 0:
        raise StudyError("the file's records overlap or go back in time; export it again.")
    first_records = np.flatnonzero(np.append(True, gaps_s > tolerance_s))
    durations_s = np.diff(first_records, append=len(record_onsets)) * record_s
    return list(zip(record_onsets[first_records].tolist(), durations_s.tolist(), strict=True))


def _add_annotations_and_gaps(
    recording: Recording, annotation_signals: list[np.ndarray], record_s: float, discontinuous: bool
) -> None:
    """Sets a recording's annotations, exact start time and continuous segments from its EDF+ annotation signals.

    `record_s` is the duration of a data record, and `discontinuous` is whether the header says EDF+D or BDF+D.
    """
    annotations: list[Annotation] = []
    record_onsets = np.array([np.nan])
    if annotation_signals:
        annotations, record_onsets = _parse_annotations(annotation_signals)
    # The header gives the start to the second, and the first record's time stamp holds the fraction.
    fraction_s = float(record_onsets[0]) if 0 < record_onsets[0] < 1 else 0.0
    recording.annotations = [annotation._replace(onset_s=annotation.onset_s - fraction_s) for annotation in annotations]
    if recording.start:
        recording.start = recording.start._replace(time_s=recording.start.time_s + fraction_s)
    if not recording.channels:
        return
    if discontinuous:
        tolerance_s = max(1e-3, 0.5 / max(channel.rate_hz for channel in recording.channels))
        recording.segments = _find_segments(record_onsets - fraction_s, record_s, tolerance_s)
    elif (np.diff(record_onsets) > record_s / 2).all() and not np.isnan(record_onsets).any():
        # Some files are marked as continuous although their time stamps show gaps.
        recording.segments = _find_segments(record_onsets - fraction_s, record_s, record_s / 2)


def read_edf(path: Path, *, header_only: bool = False) -> Recording:
    """Opens an EDF, EDF+ or BDF file. A channel's samples stay on disk until its `read` is called.

    Args:
        path: The file.
        header_only: Whether to skip reading the annotations and finding the gaps.

    Raises:
        StudyError: If the file is damaged or holds no data.
    """
    header, signal_headers = _read_headers(path)
    sample_bytes = 3 if header[0] == 0xFF else 2  # BDF, or EDF
    sizes = [
        sample_bytes * _parse_count(fields["samples per record"], "samples per record") for fields in signal_headers
    ]
    signal_offsets = np.cumsum([0, *sizes])  # within a data record
    record_bytes = int(signal_offsets[-1])
    if not record_bytes:
        raise StudyError("the file holds no signal.")

    recording = Recording([], [], _parse_start(header))
    record_s = _parse_number(header[_RECORD_DURATION_FIELD])
    data_offset = HEADER_BYTES * (len(signal_headers) + 1)
    declared_count = _parse_number(header[_RECORD_COUNT_FIELD])
    record_count = _count_records(declared_count, path.stat().st_size - data_offset, record_bytes, recording.notes)
    data = np.asarray(np.memmap(path, np.uint8, "r", data_offset, (record_count, record_bytes)))

    annotation_signals = []
    for fields, start, stop in zip(signal_headers, signal_offsets[:-1], signal_offsets[1:], strict=True):
        if _parse_text(fields["label"]).upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS"):
            annotation_signals.append(data[:, start:stop])
            continue
        channel = _make_channel(fields, data[:, start:stop], sample_bytes, record_s)
        if channel:
            recording.channels.append(channel)
    if recording.channels:
        recording.segments = [(0.0, record_count * record_s)]
    if not header_only:
        discontinuous = header[_FILE_TYPE_FIELD].upper() in (b"EDF+D", b"BDF+D")
        _add_annotations_and_gaps(recording, annotation_signals, record_s, discontinuous)
    return recording
