"""Reads a hypnogram from a table in a text file or a spreadsheet, with the reader that suits its columns."""

import numpy as np

from study.common.stages import EPOCH_S, PROBABILITY_COLUMNS, StageCodes
from study.common.text import Sheet
from study.ingest.hypnograms.annotations import annotations_to_bouts
from study.ingest.hypnograms.columns import assign_columns
from study.ingest.hypnograms.hypnogram import Hypnogram, PredictionFileError, ReadContext
from study.ingest.hypnograms.layout import Table, find_table
from study.ingest.hypnograms.other_rows import keep_one_scorer
from study.ingest.hypnograms.timed_tables import ONSET_ROLES, parse_seconds, read_timed_table
from study.ingest.hypnograms.untimed_tables import parse_epoch_indices, read_untimed_table
from study.ingest.recordings.recording import Annotation


def _read_epochs_with_durations(table: Table, context: ReadContext) -> Hypnogram:
    """Reads a table whose rows give a stage, the number of the epoch at which it begins, and its duration.

    Unless the user gives the length of an epoch, it is inferred from the durations and the steps between the numbers.
    """
    epoch_indices = np.array(parse_epoch_indices(table, context))
    durations_s = np.array(parse_seconds(table, "duration", thousands=False))
    counts_epochs = "epo" in table.column_name(table.columns["duration"].position).casefold()
    if counts_epochs:
        durations_s = durations_s * (context.options.row_s or EPOCH_S)
    steps = np.diff(epoch_indices)
    epoch_lengths_s = (durations_s[:-1] / np.maximum(steps, 1))[steps > 0]
    median_length_s = 0.0
    if len(epoch_lengths_s):
        median_length_s = float(np.median(epoch_lengths_s))
        lengths_vary = np.mean(np.abs(epoch_lengths_s - median_length_s) < 0.1) < 0.9
        if lengths_vary and (steps == 1).all():
            del table.columns["epoch"]  # the column only numbers the rows
            return read_timed_table(table, context)
    epoch_s = context.options.row_s or median_length_s or EPOCH_S
    rows = zip((epoch_indices * epoch_s).tolist(), durations_s.tolist(), table.cells("stage"), strict=True)
    annotations = [Annotation(*row) for row in rows]
    return Hypnogram(annotations_to_bouts(annotations, context, is_stage_column=table.has_only_stages))


def _report_columns(table: Table, context: ReadContext) -> None:
    """Records for the user what each column was read as."""
    left_to_right = sorted(table.columns.items(), key=lambda item: item[1])
    phrases = [f"{table.column_name(column.position)} is the {role}" for role, column in left_to_right]
    context.inferred["columns"] = ", ".join(phrases)


def read_table(sheet: Sheet, context: ReadContext, format_codes: StageCodes | None = None) -> Hypnogram:
    """Reads a hypnogram from a sheet of text cells, with or without a header and times.

    Args:
        sheet: The file's cells.
        context: The recording and the user's options. How the table was read is recorded here.
        format_codes: What numeric stages mean, if the file format prescribes that.

    Raises:
        NoStagesError: If the sheet holds no hypnogram, or `predict` wrote it.
        StudyError: If it holds one that cannot be read without guessing.
    """
    if any(set(PROBABILITY_COLUMNS) <= set(cells) for cells in sheet[:3]):
        raise PredictionFileError
    table = find_table(sheet, context.options.stage_codes)
    assign_columns(table, context)
    keep_one_scorer(table, context)
    onset_roles = [role for role in ONSET_ROLES if role in table.columns]
    has_times = bool(onset_roles) or "end" in table.columns
    if has_times:
        for redundant_role in ("epoch", *onset_roles[1:]):
            table.columns.pop(redundant_role, None)
    _report_columns(table, context)
    if "duration" in table.columns and "epoch" in table.columns:
        return _read_epochs_with_durations(table, context)
    if has_times or "duration" in table.columns:
        return read_timed_table(table, context)
    return read_untimed_table(table, context, format_codes)
