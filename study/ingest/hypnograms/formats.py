"""Reads a hypnogram in any supported format: EDF, XML, WFDB, MATLAB, NumPy, JSON, text or a spreadsheet."""

import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from defusedxml import ElementTree

from study.common.errors import StudyError
from study.common.stages import (
    EPOCH_S,
    PREDICTION_EQUIPMENT,
    PROBABILITY_COLUMNS,
    RK_CODES,
    UNSCORED,
    StageCodes,
    parse_stage_word,
    stage_name,
)
from study.common.text import Sheet, decode_text, read_sheets, read_small_file
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.hypnogram import Bout, Hypnogram, NoStagesError, PredictionFileError, ReadContext
from study.ingest.hypnograms.json_numpy import json_to_sheet, numpy_to_sheet
from study.ingest.hypnograms.labels import parse_labels
from study.ingest.hypnograms.tables import read_table
from study.ingest.recordings.edf import is_edf, names_equipment, read_edf
from study.ingest.recordings.formats import MATLAB_RATE_HZ, read_matlab_array, read_matlab_shapes, wrap_reader_errors
from study.ingest.recordings.recording import Annotation, Recording

WFDB_SUFFIXES = (".arousal", ".st", ".atr", ".ann", ".stg")
_TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".xlsx", ".xls", ".ods", ".ids", ".eannot", ".annot", ".sta")
HYPNOGRAM_SUFFIXES = (*_TABLE_SUFFIXES, ".json", ".npy", ".xml", ".hyp", ".hypno", *WFDB_SUFFIXES)
#: Matches the label of a channel whose samples are stage codes.
STAGE_CHANNEL = re.compile(r"hypno|stag(e|ing)|stadi|stade|(sleep|schlaf).?profil", re.IGNORECASE)
#: What the numbers mean in Sleep-EDF's `.hyp` files and in Stanford's `.STA` files.
_HYP_AND_STA_CODES: StageCodes = {**RK_CODES, 6: UNSCORED, 7: UNSCORED, 9: UNSCORED}


def _samples_to_bouts(
    values: np.ndarray, sample_s: float, context: ReadContext, format_codes: StageCodes | None = None
) -> list[Bout]:
    """Converts a signal of stage codes, with a sample every `sample_s` seconds, to a bout for each run of one code.

    `format_codes` says what the codes mean, if the file format prescribes that.
    """
    values = np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1).clip(-1e6, 1e6)
    if np.mean(np.abs(values - values.round()) > 0.25) > 0.05:
        raise NoStagesError("its stages are not whole numbers.")
    codes = values.round().astype(int)
    run_starts = np.flatnonzero(np.diff(codes, prepend=codes[:1] - 1))
    run_lengths = np.diff(run_starts, append=len(codes))
    stages = parse_labels([str(code) for code in codes[run_starts]], context, format_codes)
    context.inferred["rows"] = f"a sample every {sample_s:g} s, as the file states"
    runs = zip((run_starts * sample_s).tolist(), (run_lengths * sample_s).tolist(), stages, strict=True)
    # A sample cannot be skipped, so a code that the user ignores counts as unscored.
    return [Bout(onset_s, duration_s, max(stage, UNSCORED)) for onset_s, duration_s, stage in runs]


def _read_stage_channel(recording: Recording, context: ReadContext, format_codes: StageCodes | None) -> list[Bout]:
    """Reads the stages from the recording's channel that is named like a hypnogram, or else from its first channel.

    A channel has no samples during a gap, so each bout is cut at the gaps and moved to its true time.
    """
    stage_channels = [channel for channel in recording.channels if STAGE_CHANNEL.search(channel.label)]
    channel = (stage_channels or recording.channels)[0]
    gapless_bouts = _samples_to_bouts(channel.read(), 1 / channel.rate_hz, context, format_codes)
    bouts = []
    signal_before_s = 0.0
    for segment_onset_s, segment_duration_s in recording.segments:
        for bout in gapless_bouts:
            start_s = max(bout.onset_s, signal_before_s)
            end_s = min(bout.onset_s + bout.duration_s, signal_before_s + segment_duration_s)
            if end_s - start_s > 1e-6:
                bouts.append(Bout(start_s - signal_before_s + segment_onset_s, end_s - start_s, bout.stage))
        signal_before_s += segment_duration_s
    context.inferred["columns"] = f"the channel {channel.label!r} is the stage"
    return bouts


def read_embedded_hypnogram(
    recording: Recording, context: ReadContext, format_codes: StageCodes | None = None
) -> Hypnogram:
    """Reads the stages from a recording's annotations, or else from its channel of stage codes.

    Args:
        recording: The night's own recording, or a separate hypnogram file that was opened as a recording.
        context: The night's recording and the user's options.
        format_codes: What the numbers in a channel mean, if the file format prescribes that.

    Raises:
        NoStagesError: If it has stages in neither place.
    """
    try:
        return Hypnogram(annotations_to_bouts(recording.annotations, context))
    except NoStagesError:
        is_separate_single_channel = recording is not context.recording and len(recording.channels) == 1
        has_stage_channel = any(STAGE_CHANNEL.search(channel.label) for channel in recording.channels)
        if not (is_separate_single_channel or has_stage_channel):
            raise
    return Hypnogram(_read_stage_channel(recording, context, format_codes))


def _read_edf_hypnogram(path: Path, context: ReadContext) -> Hypnogram:
    """Reads the stages and start time of a separate EDF file. Raises PredictionFileError if `predict` wrote it."""
    if names_equipment(path, PREDICTION_EQUIPMENT):
        raise PredictionFileError
    edf = read_edf(path)
    format_codes = _HYP_AND_STA_CODES if path.suffix.lower() == ".hyp" else None
    hypnogram = read_embedded_hypnogram(edf, context, format_codes)
    hypnogram.start = edf.start
    context.notes += [f"hypnogram: {note}" for note in edf.notes]
    return hypnogram


def _parse_profusion_stages(root: Element, context: ReadContext) -> list[tuple[float, float, int]]:
    """Returns the onset, duration and stage code of each `SleepStage` element in Compumedics Profusion's XML."""
    codes = [int(element.text or "") for element in root.iter("SleepStage")]
    if not codes:
        return []
    epoch_s = float(root.findtext(".//EpochLength") or EPOCH_S)
    context.inferred["rows"] = f"{epoch_s:g} s each, as the file states"
    return [(index * epoch_s, epoch_s, code) for index, code in enumerate(codes)]


def _parse_nsrr_stages(root: Element) -> list[tuple[float, float, int]]:
    """Returns the onset, duration and code of each stage event in the XML of the National Sleep Research Resource."""
    stages = []
    for event in root.iter("ScoredEvent"):
        if (event.findtext("EventType") or "").strip().lower().startswith("stages"):
            onset_s = float(event.findtext("Start", "").replace(",", "."))
            duration_s = float(event.findtext("Duration", "").replace(",", "."))
            code = int(event.findtext("EventConcept", "").rpartition("|")[2])  # as in `Stage 2 sleep|2`
            stages.append((onset_s, duration_s, code))
    return stages


def _read_xml_hypnogram(text: str, context: ReadContext) -> Hypnogram:
    """Reads a hypnogram in Profusion's or NSRR's XML. Both number the stages as Rechtschaffen and Kales do."""
    with wrap_reader_errors("XML"):
        root = ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text, flags=re.DOTALL))
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]  # removes the namespace
        rows = _parse_profusion_stages(root, context) or _parse_nsrr_stages(root)
    context.label_stages |= {str(code): stage_name(RK_CODES.get(code, UNSCORED)) for _, _, code in rows}
    return Hypnogram([Bout(onset_s, duration_s, RK_CODES.get(code, UNSCORED)) for onset_s, duration_s, code in rows])


def _read_wfdb_hypnogram(path: Path, context: ReadContext) -> Hypnogram:
    """Reads the stages from an annotation file in PhysioNet's WFDB format."""
    import wfdb

    annotations = []
    with wrap_reader_errors("WFDB annotations"):
        content = wfdb.rdann(str(path.with_suffix("")), path.suffix[1:])
        if not content.fs:
            raise StudyError("its sampling rate is unknown; put the record's .hea file beside it.")
        for sample, note in zip(content.sample, content.aux_note, strict=True):
            text = note.strip("\0 ")
            if parse_stage_word(text) is None:  # more may follow the stage, as in `2 LA` or `SLEEP-S2 30 S2`
                text = text.partition(" ")[0]
            if text:
                annotations.append(Annotation(sample / content.fs, 0, text))
    # An `.arousal` file gives only the changes of stage, so its last stage lasts until the recording ends.
    end_s = context.recording.end_s if path.suffix == ".arousal" else None
    return Hypnogram(annotations_to_bouts(annotations, context, end_s=end_s))


def _read_matlab_hypnogram(path: Path, context: ReadContext) -> Hypnogram:
    """Reads a MATLAB file whose array `stage` has a stage code for every sample of the recording."""
    with wrap_reader_errors("a MATLAB file"):
        if "stage" not in read_matlab_shapes(path):
            raise NoStagesError("it has no array `stage`.")
    return Hypnogram(_samples_to_bouts(read_matlab_array(path, "stage"), 1 / MATLAB_RATE_HZ, context))


def _read_first_table(path: Path, context: ReadContext, sheets: list[Sheet]) -> Hypnogram:
    """Reads the hypnogram from the first of a file's sheets that holds one.

    Raises:
        NoStagesError: If no sheet holds one, or `predict` wrote the file.
    """
    if any(set(PROBABILITY_COLUMNS) <= set(cells) for sheet in sheets for cells in sheet[:3]):
        raise PredictionFileError
    last_error = NoStagesError("it is empty.")
    for sheet in sheets:
        # Stanford's codes have REM as 5. A `.STA` file without any 5 may have REM as 4, so they are not assumed.
        is_stanford = path.suffix.lower() == ".sta" and any("5" in " ".join(cells).split()[1:] for cells in sheet)
        try:
            return read_table(sheet, context, _HYP_AND_STA_CODES if is_stanford else None)
        except NoStagesError as error:
            last_error = error
    raise last_error


def read_hypnogram(path: Path, context: ReadContext) -> Hypnogram:
    """Reads a hypnogram file with the reader for its format.

    Raises:
        StudyError: If the file cannot be used. The message gives the reason, and the caller adds the file's name.
    """
    suffix = path.suffix.lower()
    if is_edf(path):
        return _read_edf_hypnogram(path, context)
    if suffix == ".mat":
        return _read_matlab_hypnogram(path, context)
    if suffix in WFDB_SUFFIXES:
        return _read_wfdb_hypnogram(path, context)
    if suffix == ".npy":
        return _read_first_table(path, context, [numpy_to_sheet(read_small_file(path))])
    text = decode_text(read_small_file(path)).lstrip()
    if text.startswith("<"):
        return _read_xml_hypnogram(text, context)
    sheet = json_to_sheet(text) if text.startswith(("[", "{")) else None
    return _read_first_table(path, context, [sheet] if sheet else read_sheets(path))
