"""Opens a hypnogram of any format."""

import re
from pathlib import Path

import numpy as np
from defusedxml import ElementTree

from study.common.errors import StudyError
from study.common.stages import (
    EPOCH_S,
    PREDICTOR,
    PROBABILITIES,
    RK_CODES,
    UNSCORED,
    Codes,
    stage_from_words,
    stage_name,
)
from study.common.text import read_small, read_tables, to_text
from study.ingest.hypnograms.labels import read_labels
from study.ingest.hypnograms.lists import json_sheet, numpy_sheet
from study.ingest.hypnograms.marks import read_marks
from study.ingest.hypnograms.reading import Bout, Hypnogram, NoStages, Predicted, Reading
from study.ingest.hypnograms.tables import read_table
from study.ingest.recordings.edf import is_edf, made_by, read_edf
from study.ingest.recordings.formats import MATLAB_RATE_HZ, library_errors, matlab_array, matlab_names
from study.ingest.recordings.source import Annotation, Source

WFDB_SUFFIXES = (".arousal", ".st", ".atr", ".ann", ".stg")
_TABLES = (".txt", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".ids", ".eannot", ".annot", ".sta")
SUFFIXES = (*_TABLES, ".json", ".npy", ".xml", ".hyp", ".hypno", *WFDB_SUFFIXES)
#: The label of a channel that holds stages.
STAGE_CHANNEL = re.compile(r"hypno|stag(e|ing)|stadi|stade|(sleep|schlaf).?profil", re.IGNORECASE)
#: What Sleep-EDF's `.hyp` and Stanford's `.STA` mean by their numbers.
_RK: Codes = {**RK_CODES, 6: UNSCORED, 7: UNSCORED, 9: UNSCORED}


def _runs(values: np.ndarray, step_s: float, reading: Reading, usual: Codes | None = None) -> list[Bout]:
    """From a code at every `step_s`."""
    values = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).clip(-1e6, 1e6)
    if np.mean(np.abs(values - values.round()) > 0.25) > 0.05:
        raise NoStages("its stages are not whole numbers.")
    values = values.round().astype(int)
    firsts = np.flatnonzero(np.diff(values, prepend=values[:1] - 1))
    stages = read_labels([str(value) for value in values[firsts]], reading, usual)
    lengths = np.diff(firsts, append=len(values))
    reading.inferred["rows"] = f"a sample every {step_s:g} s, as the file states"
    bouts = zip((firsts * step_s).tolist(), (lengths * step_s).tolist(), stages, strict=True)
    return [Bout(onset_s, duration_s, max(stage, UNSCORED)) for onset_s, duration_s, stage in bouts]


def _from_channel(source: Source, reading: Reading, usual: Codes | None) -> list[Bout]:
    """Samples lie end to end, so each stretch between gaps takes its own."""
    named = [channel for channel in source.channels if STAGE_CHANNEL.search(channel.label)]
    channel, bouts, at_s = (named or source.channels)[0], [], 0.0
    runs = _runs(channel.read(), 1 / channel.rate_hz, reading, usual)
    for start_s, length_s in source.stretches:
        for onset_s, duration_s, stage in runs:
            first_s, last_s = max(onset_s, at_s), min(onset_s + duration_s, at_s + length_s)
            bouts += [Bout(first_s - at_s + start_s, last_s - first_s, stage)] * (last_s - first_s > 1e-6)
        at_s += length_s
    reading.inferred["columns"] = f"the channel {channel.label!r} is the stage"
    return bouts


def read_within(source: Source, reading: Reading, usual: Codes | None = None) -> Hypnogram:
    """From a recording's annotations, or else from its channel of stages."""
    try:
        return Hypnogram(read_marks(source.annotations, reading))
    except NoStages:
        alone = source is not reading.source and len(source.channels) == 1
        if not (alone or any(STAGE_CHANNEL.search(channel.label) for channel in source.channels)):
            raise
    return Hypnogram(_from_channel(source, reading, usual))


def _edf(path: Path, reading: Reading) -> Hypnogram:
    if made_by(path, PREDICTOR):
        raise Predicted
    source = read_edf(path)
    found = read_within(source, reading, _RK if path.suffix.lower() == ".hyp" else None)
    found.start = source.start
    reading.notes += [f"hypnogram: {note}" for note in source.notes]
    return found


def _xml(text: str, reading: Reading) -> Hypnogram:
    coded = []
    with library_errors("XML"):
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text, flags=re.DOTALL))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        if codes := [int(element.text or "") for element in root.iter("SleepStage")]:
            length_s = float(root.findtext(".//EpochLength") or EPOCH_S)
            coded = [(index * length_s, length_s, code) for index, code in enumerate(codes)]
            reading.inferred["rows"] = f"{length_s:g} s each, as the file states"
        for event in root.iter("ScoredEvent") if not coded else ():
            if (event.findtext("EventType") or "").strip().lower().startswith("stages"):
                onset_s, duration_s = (float(event.findtext(t, "").replace(",", ".")) for t in ("Start", "Duration"))
                coded.append((onset_s, duration_s, int(event.findtext("EventConcept", "").rpartition("|")[2])))
    reading.words |= {str(code): stage_name(RK_CODES.get(code, UNSCORED)) for *_, code in coded}
    return Hypnogram([Bout(onset_s, length_s, RK_CODES.get(code, UNSCORED)) for onset_s, length_s, code in coded])


def _wfdb(path: Path, reading: Reading) -> Hypnogram:
    import wfdb

    with library_errors("WFDB annotations"):
        marks = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        if not marks.fs:
            raise StudyError("its sampling rate is unknown; put the record's .hea file beside it.")
        # A note may carry more after the stage, as in `2 LA` or `SLEEP-S2 30 S2`.
        texts = [note.strip("\0 ") for note in marks.aux_note]
        texts = [text if stage_from_words(text) is not None else text.partition(" ")[0] for text in texts]
        notes = [Annotation(at / marks.fs, 0, text) for at, text in zip(marks.sample, texts, strict=True) if text]
    end_s = reading.source.end_s if path.suffix == ".arousal" else None
    return Hypnogram(read_marks(notes, reading, end_s=end_s))


def _matlab(path: Path, reading: Reading) -> Hypnogram:
    with library_errors("a MATLAB file"):
        if "stage" not in matlab_names(path):
            raise NoStages("it has no array `stage`.")
    return Hypnogram(_runs(matlab_array(path, "stage"), 1 / MATLAB_RATE_HZ, reading))


def _tables(path: Path, reading: Reading, sheets: list[list[list[str]]]) -> Hypnogram:
    """From the first sheet that holds one. A `.STA` without a 5 may well have REM as 4."""
    if any(set(PROBABILITIES) <= set(cells) for sheet in sheets for cells in sheet[:3]):
        raise Predicted
    failure = NoStages("it is empty.")
    for sheet in sheets:
        fives = path.suffix.lower() == ".sta" and any("5" in " ".join(cells).split()[1:] for cells in sheet)
        try:
            return read_table(sheet, reading, _RK if fives else None)
        except NoStages as error:
            failure = error
    raise failure


def read_hypnogram(path: Path, reading: Reading) -> Hypnogram:
    """Raises StudyError with the reason, and without the file's name."""
    suffix = path.suffix.lower()
    if is_edf(path):
        return _edf(path, reading)
    if suffix == ".mat":
        return _matlab(path, reading)
    if suffix in WFDB_SUFFIXES:
        return _wfdb(path, reading)
    if suffix == ".npy":
        return _tables(path, reading, [numpy_sheet(read_small(path))])
    text = to_text(read_small(path)).lstrip()
    if text.startswith("<"):
        return _xml(text, reading)
    sheet = json_sheet(text) if text.startswith(("[", "{")) else None
    return _tables(path, reading, [sheet] if sheet else read_tables(path))
