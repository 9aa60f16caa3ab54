"""EDF, EDF+ and BDF.

The libraries close up the gaps of EDF+D and refuse annotations that are not UTF-8, so this is our own.
The header's patient field is read only by `patient_field`, and the recording field only by `made_by`.
"""

import datetime
import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from study.common.errors import StudyError
from study.common.text import decode
from study.ingest.recordings.source import MAX_SPAN_S, Annotation, Channel, Source, Start, real_date

MAGIC = (b"0       ", b"\xffBIOSEMI")
_SIGNAL_FIELDS = {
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
_TAL = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{0,12}(?:\.\d+)?)\.?)?\x14([^\x00]*)")


def is_edf(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(256)
    return head.replace(b"\0", b" ").startswith(MAGIC) and head[252:].strip(b" \0").isdigit()


def patient_field(path: Path) -> str:
    """For comparing in memory. It must not be stored or printed."""
    with path.open("rb") as file:
        return _text(file.read(88)[8:])


def made_by(path: Path, equipment: str) -> bool:
    """Whether the recording field names that equipment, in the place that EDF+ gives it."""
    with path.open("rb") as file:
        return _text(file.read(168)[88:]).split()[4:5] == [equipment]


def _text(field: bytes) -> str:
    return decode(field.replace(b"\x83\xca", b"u").strip(b" \0"))  # those bytes are Shift JIS for µ


def _number(field: bytes) -> float:
    try:
        return float(_text(field).replace(",", "."))
    except ValueError:
        return math.nan


def _count(field: bytes, what: str) -> int:
    value = _number(field)
    if not (value >= 0 and value.is_integer() and value < 1e8):
        raise StudyError(f"the EDF header's {what} is not a whole number; export the file again.")
    return int(value)


def _start(head: bytes) -> Start | None:
    date, time = (re.findall(r"\d+", _text(head[at : at + 8])) for at in (168, 176))
    try:
        clock = datetime.time(*map(int, time))  # type: ignore[arg-type]
    except (ValueError, TypeError):
        return None
    try:
        day, month, year = map(int, date)
        found = datetime.date(year + (1900 if year >= 85 else 2000), month, day)
    except ValueError:
        found = None
    time_s = 3600 * clock.hour + 60 * clock.minute + clock.second
    return Start(real_date(found), time_s) if len(time) == 3 else None


def _samples(raw: np.ndarray, width: int, gain: float, offset: float) -> np.ndarray:
    """`raw` is records × bytes."""
    if width == 2:
        digital = np.ascontiguousarray(raw).view("<i2")
    else:
        padded = np.zeros((raw.size // 3, 4), np.uint8)
        padded[:, 1:] = raw.reshape(-1, 3)
        digital = padded.view("<i4") >> 8
    values = digital.ravel() * gain
    values += offset
    return values


def _annotations(tracks: list[np.ndarray]) -> tuple[list[Annotation], np.ndarray]:
    """The annotations, and each record's onset: NaN where it has none."""
    found, onsets = [], np.full(len(tracks[0]), np.nan)
    for number, track in enumerate(tracks):
        data, size = track.tobytes(), track.shape[1]
        for record in range(len(track)):
            for tal in _TAL.finditer(data, record * size, (record + 1) * size):
                if number == 0 and tal.start() == record * size and tal[3][:1] in (b"\x14", b""):
                    onsets[record] = float(tal[1])
                texts = (decode(text) for text in tal[3].split(b"\x14") if text)
                found += [Annotation(float(tal[1]), float(tal[2] or 0), text) for text in texts]
    return found, onsets


def _stretches(onsets: np.ndarray, record_s: float, tolerance_s: float) -> list[tuple[float, float]]:
    if np.isnan(onsets).any():
        raise StudyError("the file is discontinuous, but a record lacks its time stamp; export it again.")
    drift = np.diff(onsets) - record_s
    if (drift < -tolerance_s).any() or onsets[0] < 0:
        raise StudyError("the file's records overlap or go back in time; export it again.")
    firsts = np.flatnonzero(np.append(True, drift > tolerance_s))
    return list(zip(onsets[firsts].tolist(), (np.diff(firsts, append=len(onsets)) * record_s).tolist(), strict=True))


def _signal_headers(block: bytes, count: int) -> list[dict[str, bytes]]:
    headers: list[dict[str, bytes]] = [{} for _ in range(count)]
    at = 0
    for name, size in _SIGNAL_FIELDS.items():
        for header in headers:
            header[name], at = block[at : at + size], at + size
    return headers


def _record_count(declared: float, data_bytes: int, record_bytes: int, notes: list[str]) -> int:
    records, rest = divmod(data_bytes, record_bytes)
    if 0 < declared < records:
        notes.append(f"the file is longer than its header's {declared:g} records; the rest is ignored")
        return math.ceil(declared)
    if declared != records:
        said = f"promises {declared:g} records" if declared > 0 else "does not give the number of records"
        notes.append(f"the header {said}; the file holds {records}")
    if rest:
        notes.append("the last record is cut off and was dropped")
    if not records:
        raise StudyError("the file has a header but no data.")
    return records


def read_edf(path: Path, *, header_only: bool = False) -> Source:
    """Samples stay on disk until a channel is read. With `header_only`, so do annotations and gaps."""
    with path.open("rb") as file:
        head = file.read(256)
        count = _count(head[252:], "number of signals")
        block = file.read(256 * count)
    if len(block) < 256 * count:
        raise StudyError("the EDF header is cut off; copy the file again.")
    if _number(head[184:192]) != 256 * (count + 1):
        raise StudyError("the EDF header's size does not fit its number of signals; export the file again.")
    headers, width = _signal_headers(block, count), 3 if head[0] == 0xFF else 2
    edges = np.cumsum([0] + [width * _count(one["samples per record"], "samples per record") for one in headers])
    if not edges[-1]:
        raise StudyError("the file holds no signal.")
    source = Source([], [], _start(head))
    record_s, data_at = _number(head[244:252]), 256 * (count + 1)
    records = _record_count(_number(head[236:244]), path.stat().st_size - data_at, int(edges[-1]), source.notes)
    data = np.asarray(np.memmap(path, np.uint8, "r", data_at, (records, edges[-1])))

    tracks = []
    for header, first, last in zip(headers, edges[:-1], edges[1:], strict=True):
        label, raw = _text(header["label"]), data[:, first:last]
        low, high, digital_low, digital_high = (_number(header[name]) for name in list(_SIGNAL_FIELDS)[3:7])
        gain = (high - low) / (digital_high - digital_low) if digital_high > digital_low else 0
        if label.upper() in ("EDF ANNOTATIONS", "BDF ANNOTATIONS"):
            tracks.append(raw)
        elif last > first and math.isfinite(gain) and gain:  # the others are dummies
            if not 1e-6 < record_s < MAX_SPAN_S:
                raise StudyError("the EDF header's record duration is not usable; export the file again.")
            read = partial(_samples, raw, width, gain, low - gain * digital_low)
            rate_hz = float(last - first) / width / record_s
            source.channels.append(Channel(label, _text(header["unit"]), rate_hz, read, abs(gain)))
    if source.channels:
        source.stretches = [(0.0, records * record_s)]
    if not header_only:
        _keep_time(source, tracks, record_s, discontinuous=head[192:197].upper() in (b"EDF+D", b"BDF+D"))
    return source


def _keep_time(source: Source, tracks: list[np.ndarray], record_s: float, discontinuous: bool) -> None:
    annotations, onsets = _annotations(tracks) if tracks else ([], np.array([np.nan]))
    # The header gives the start to the second; the first record's stamp holds the fraction.
    fraction_s = float(onsets[0]) if 0 < onsets[0] < 1 else 0.0
    source.annotations = [note._replace(onset_s=note.onset_s - fraction_s) for note in annotations]
    if source.start:
        source.start = source.start._replace(time_s=source.start.time_s + fraction_s)
    if not source.channels:
        return
    # Some files call themselves continuous and have gaps all the same.
    stamped = bool((np.diff(onsets) > record_s / 2).all()) and not np.isnan(onsets).any()
    if discontinuous or stamped:
        tolerance_s = max(1e-3, 0.5 / max(channel.rate_hz for channel in source.channels))
        source.stretches = _stretches(onsets - fraction_s, record_s, tolerance_s if discontinuous else record_s / 2)
