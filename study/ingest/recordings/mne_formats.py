"""Opens a recording that MNE reads, and finds the pauses that MNE closes up."""

import datetime
import math
import re
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from study.common.text import decode_text, read_small_file
from study.ingest.recordings.recording import Annotation, Channel, Recording, StartTime, wrap_reader_errors

MNE_SUFFIXES = (".fif", ".fif.gz", ".vhdr", ".set", ".gdf", ".cnt", ".nxe", ".lay", ".nedf", ".cdt", ".mff")
#: Matches the names that MNE gives to FIF files which hold no recording.
OTHER_FIF = re.compile(r"[-_](annot|epo|ave|eve|ica|cov|fwd|inv|trans|proj|src|bem)\.fif(\.gz)?$", re.IGNORECASE)
#: Matches the marks of EEGLAB, ERPLAB, BrainVision and MNE where two stretches of signal were joined.
_JOIN = re.compile(r"((BAD|EDGE) )?boundary|-99|New Segment.*", re.IGNORECASE)
#: A segment's time stamp may be off by this much without there having been a pause.
CLOCK_TOLERANCE_S = 1


class _Pause(NamedTuple):
    """Time that is missing after so many seconds of signal. Its length is None if the file does not give it."""

    after_s: float
    length_s: float | None


def _brainvision_pauses(header: Path, rate_hz: float) -> list[_Pause]:
    """Returns the pauses between the `New Segment` markers of a BrainVision recording, by their time stamps."""
    named = re.search(r"^MarkerFile=(.+)$", decode_text(read_small_file(header)), re.MULTILINE)
    candidates = [header.with_suffix(".vmrk")]
    if named:
        candidates.insert(0, header.parent / named[1].strip())
    markers = next((decode_text(read_small_file(file)) for file in candidates if file.is_file()), "")
    pauses = []
    previous: tuple[float, datetime.datetime | None] = (0, None)
    for position, stamp in re.findall(
        r"^Mk\d+=New Segment,[^,]*,\s*(\d+),[^,]*,[^,\n]*,?\s*(\d*)", markers, re.MULTILINE
    ):
        after_s = (int(position) - 1) / rate_hz
        began = None
        with suppress(ValueError):
            began = datetime.datetime.strptime(stamp, "%Y%m%d%H%M%S%f")
        length_s = (began - previous[1]).total_seconds() - (after_s - previous[0]) if began and previous[1] else None
        if length_s is not None and length_s < -CLOCK_TOLERANCE_S:
            length_s = None  # the clock was set back, or the stamps are copies of the first
        if after_s > 0 and (length_s is None or length_s > CLOCK_TOLERANCE_S):
            pauses.append(_Pause(after_s, length_s))
        previous = (after_s, began)
    return pauses


def _eeglab_pauses(path: Path, rate_hz: float) -> list[_Pause]:
    """Returns the cuts in an EEGLAB recording. Each left a `boundary` between two samples, with the length removed."""
    import mne

    with mne.use_log_level("error"):
        events = mne.read_annotations(path)  # those of the `Raw` are cropped to the signal, and so are their lengths
    pauses = []
    for event in events:
        if _JOIN.fullmatch(event["description"]):
            after_s = max(0, math.ceil(event["onset"] * rate_hz - 0.25)) / rate_hz
            pauses.append(_Pause(after_s, event["duration"] if event["duration"] > 1.5 / rate_hz else None))
    return pauses


def _find_pauses(path: Path, rate_hz: float, annotations: list[Annotation]) -> list[_Pause]:
    """Returns a recording's pauses, in order."""
    if path.suffix.lower() == ".vhdr":
        pauses = _brainvision_pauses(path, rate_hz)
    elif path.suffix.lower() == ".set":
        pauses = _eeglab_pauses(path, rate_hz)
    else:
        pauses = [_Pause(item.onset_s, None) for item in annotations if _JOIN.fullmatch(item.text) and item.onset_s > 0]
    return sorted(set(pauses), key=lambda pause: pause.after_s)


def _open_pauses(recording: Recording, pauses: list[_Pause]) -> None:
    """Gives a recording that was read as one stretch its gaps, and moves its annotations to their time by the clock."""
    signal_s = recording.end_s
    measured = [(after_s, length_s) for after_s, length_s in pauses if length_s and after_s < signal_s]

    def by_clock(seconds: float, is_end: bool = False) -> float:
        """Returns the time by the clock after so many seconds of signal. At a pause, an end lies before it."""
        margin_s = -1e-6 if is_end else 1e-6
        return seconds + sum(length_s for after_s, length_s in measured if after_s < seconds + margin_s)

    edges_s = sorted({0.0, signal_s, *(after_s for after_s, _ in measured)})
    recording.segments = [(by_clock(start_s), end_s - start_s) for start_s, end_s in pairwise(edges_s)]
    recording.annotations = [
        Annotation(by_clock(onset_s), max(0, by_clock(onset_s + duration_s, True) - by_clock(onset_s)), text)
        for onset_s, duration_s, text in recording.annotations
        if not _JOIN.fullmatch(text)
    ]
    recording.unmeasured_pauses_s = [by_clock(after_s) for after_s, length_s in pauses if length_s is None]
    recording.hides_gaps = True
    if measured:
        missing_s = sum(length_s for _, length_s in measured)
        recording.notes.append(f"it was paused or cut, and lacks {missing_s:,.0f} s; epochs are numbered by the clock")
    if recording.unmeasured_pauses_s:
        recording.notes.append("it was paused or cut for a time that it does not give, which is closed up")


def _read_raw(path: Path) -> Any:
    """Opens a file with `mne.io.read_raw`, without reading its samples."""
    import mne

    return mne.io.read_raw(path, verbose="error")


def later_parts(path: Path) -> list[Path]:
    """Returns the further files of a FIF recording that was split, which are read with it. There may be none."""
    with suppress(Exception):  # a file that cannot be opened is reported when it is converted
        return [path.parent / Path(part).name for part in _read_raw(path).filenames[1:]]
    return []


def open_with_mne(path: Path) -> Recording:
    """Opens a recording with MNE, and keeps its annotations, its pauses and the channels that are in volts."""
    import mne

    raw = _read_raw(path)

    def read_channel(index: int) -> np.ndarray:
        """Reads all samples of one channel of the MNE recording, in volts."""
        with wrap_reader_errors(path.suffix):
            return raw.get_data([index], verbose="error")[0]

    rate_hz = raw.info["sfreq"]
    channels = [
        Channel(info["ch_name"], "V", rate_hz, partial(read_channel, index))
        for index, info in enumerate(raw.info["chs"])
        if info["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V
    ]
    annotations = [
        Annotation(item["onset"] - raw.first_time, item["duration"], item["description"]) for item in raw.annotations
    ]
    start = StartTime.of(raw.info["meas_date"], raw.first_time) if raw.info["meas_date"] else None
    recording = Recording(channels, [(0.0, raw.n_times / rate_hz)], start, annotations)
    pauses = _find_pauses(path, rate_hz, annotations)
    if pauses:
        _open_pauses(recording, pauses)
    return recording
