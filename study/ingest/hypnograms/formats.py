"""Opens a hypnogram of any format."""

import re
from pathlib import Path

import numpy as np
from defusedxml import ElementTree

from study.common.errors import StudyError
from study.common.stages import EPOCH_S, RK_CODES, UNSCORED, stage_from_words
from study.common.text import read_small, to_text
from study.ingest.hypnograms.labels import integer_code, read_labels
from study.ingest.hypnograms.tables import read_table_hypnogram
from study.ingest.hypnograms.timeline import Bout, Hypnogram, NoStages, Scoring, place
from study.ingest.recordings.edf import is_edf, read_edf
from study.ingest.recordings.formats import MATLAB_RATE_HZ, library_errors, matlab_array, matlab_names
from study.ingest.recordings.source import Annotation, Source

WFDB_SUFFIXES = (".arousal", ".st", ".atr", ".ann", ".stg")
SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".xml", ".hyp", *WFDB_SUFFIXES)
NAMED_AS_ONE = re.compile(r"hyp|stag|scor|nsrr|profusion|label", re.IGNORECASE)


def from_annotations(annotations: list[Annotation], codes: dict[int, int] | None) -> Hypnogram:
    """Other events are passed over: numbers too, where stages are named in words or they last under an epoch."""
    named = [note for note in annotations if stage_from_words(note.text) not in (None, UNSCORED)]
    lasting = any(note.duration_s for note in named)
    wordy = len({stage_from_words(note.text) for note in named}) > 2 or any(len(note.text) > 4 for note in named)
    kept = [
        note
        for note in annotations
        if (integer_code(note.text) is not None and not wordy and (codes or named or note.duration_s >= EPOCH_S))
        or stage_from_words(note.text) not in (None, UNSCORED)
        # An artefact marked within a scored epoch does not unscore it; a movement epoch does.
        or (stage_from_words(note.text) == UNSCORED and _is_epoch_mark(note, lasting))
    ]
    notes: list[str] = []
    stages = read_labels([note.text for note in kept], codes, notes)
    bouts = [Bout(n.onset_s, n.duration_s, s) for n, s in zip(kept, stages, strict=True) if s is not None]
    return Hypnogram(bouts, notes=notes)


def _is_epoch_mark(note: Annotation, stages_have_durations: bool) -> bool:
    if re.search("art[ie]fa", note.text, re.IGNORECASE):
        return False
    return note.duration_s % EPOCH_S == 0 and bool(note.duration_s) == stages_have_durations


def _runs(values: np.ndarray, step_s: float, codes: dict[int, int] | None) -> Hypnogram:
    """From a code at every `step_s`."""
    values = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).clip(-1e6, 1e6).round().astype(int)
    firsts = np.flatnonzero(np.diff(values, prepend=values[:1] - 1))
    notes: list[str] = []
    stages = read_labels([str(value) for value in values[firsts]], codes, notes)
    lengths = np.diff(firsts, append=len(values))
    bouts = zip(firsts * step_s, lengths * step_s, stages, strict=True)
    return Hypnogram([Bout(*bout) for bout in bouts], notes=notes)  # type: ignore[arg-type]


def _edf(path: Path, codes: dict[int, int] | None) -> Hypnogram:
    source = read_edf(path)
    if source.channels and not source.annotations:  # Sleep-EDF's form of 2002: a sample an epoch
        channel = source.channels[0]
        found = _runs(channel.read(), 1 / channel.rate_hz, codes or RK_CODES | {6: UNSCORED, 9: UNSCORED})
    else:
        found = from_annotations(source.annotations, codes)
    found.start = source.start
    found.notes += [f"hypnogram: {note}" for note in source.notes]
    return found


def _xml(text: str) -> Hypnogram:
    with library_errors("XML"):
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text, flags=re.DOTALL))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if stages := [int(element.text or "") for element in root.iter("SleepStage")]:
            length_s = float(root.findtext(".//EpochLength") or EPOCH_S)
            return Hypnogram([Bout(i * length_s, length_s, RK_CODES.get(s, UNSCORED)) for i, s in enumerate(stages)])
        bouts = []
        for event in root.iter("ScoredEvent"):
            if (event.findtext("EventType") or "").strip().lower().startswith("stages"):
                onset_s, duration_s = (
                    float(event.findtext(tag, "").replace(",", ".")) for tag in ("Start", "Duration")
                )
                code = int(event.findtext("EventConcept", "").rpartition("|")[2])
                bouts.append(Bout(onset_s, duration_s, RK_CODES.get(code, UNSCORED)))
        return Hypnogram(bouts)


def _wfdb(path: Path, codes: dict[int, int] | None) -> Hypnogram:
    import wfdb

    with library_errors("WFDB annotations"):
        marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        if not marks.fs:
            raise StudyError("its sampling rate is unknown; put the record's .hea file beside it.")
        # A note may carry more after the stage, as in `2 LA` or `SLEEP-S2 30 S2`.
        texts = [(note.strip("\0 ").split() or [""])[0] for note in marks.aux_note]
        notes = [Annotation(sample / marks.fs, 0, text) for sample, text in zip(marks.sample, texts, strict=True)]
    found = from_annotations(notes, codes)
    found.open_ended = path.suffix == ".arousal"
    return found


def _matlab(path: Path, codes: dict[int, int] | None) -> Hypnogram:
    with library_errors("a MATLAB file"):
        if "stage" not in matlab_names(path):
            raise NoStages("it has no array `stage`.")
    return _runs(matlab_array(path, "stage"), 1 / MATLAB_RATE_HZ, codes)


def read_hypnogram(path: Path, codes: dict[int, int] | None = None) -> Hypnogram:
    """Raises StudyError with the reason, and without the file's name."""
    suffix = path.suffix.lower()
    if is_edf(path):
        found = _edf(path, codes)
    elif suffix == ".mat":
        found = _matlab(path, codes)
    elif suffix in WFDB_SUFFIXES:
        found = _wfdb(path, codes)
    elif (text := to_text(read_small(path)).lstrip()).startswith("<"):
        found = _xml(text)
    else:
        found = read_table_hypnogram(path, codes)
    if all(bout.stage == UNSCORED for bout in found.bouts):
        raise NoStages("it holds no sleep stages.")
    return found


def find_scoring(source: Source, files: list[Path], codes: dict[int, int] | None) -> Scoring | None:
    """From the first of `files` that holds stages, else from the recording's own annotations, else None."""
    for index, path in enumerate(files):
        try:
            hypnogram = read_hypnogram(path, codes)
        except (StudyError, OSError) as error:
            if not isinstance(error, NoStages) or NAMED_AS_ONE.search(path.name):
                raise StudyError(f"hypnogram {path.name}: {error}") from error
            source.notes.append(f"{path.name} was passed over: {error}")
            continue
        if others := files[index + 1 :]:
            hypnogram.notes.append(f"stages are from {path.name}, not {', '.join(other.name for other in others)}")
        return place(hypnogram, source)
    inside = from_annotations(source.annotations, codes)
    return place(inside, source) if any(bout.stage != UNSCORED for bout in inside.bouts) else None
