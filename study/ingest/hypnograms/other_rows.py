"""Removes a table's rows that have a stage and yet are not the night's scoring: a second scorer's, and events'."""

from collections import Counter, defaultdict

from study.common.stages import EPOCH_S, StageCodes, has_stage_prefix
from study.ingest.hypnograms.grid import find_grid
from study.ingest.hypnograms.hypnogram import ReadContext
from study.ingest.hypnograms.labels import is_event, may_be_stage, stage_of_word
from study.ingest.hypnograms.layout import Table
from study.ingest.hypnograms.scorers import choose_scorer, is_program
from study.ingest.recordings.recording import Annotation


def keep_one_scorer(table: Table, context: ReadContext) -> None:
    """Removes the rows of all scorers but one, if the table's scorers have each scored the same times.

    Scorers who share a night between them, as a program and the person who corrects it do, are all kept.
    """
    time_role = next((role for role in ("onset", "elapsed", "time", "epoch") if role in table.columns), None)
    if "scorer" not in table.columns or time_role is None:
        return
    times_by_scorer = defaultdict(set)
    for scorer, time, label in zip(table.cells("scorer"), table.cells(time_role), table.cells("stage"), strict=True):
        if may_be_stage(label, context.options.stage_codes):
            times_by_scorer[scorer].add(time)
    scorers = list(times_by_scorer)
    distinct_times = set().union(*times_by_scorer.values())
    if sum(map(len, times_by_scorer.values())) > len(distinct_times):
        chosen = scorers[choose_scorer(scorers, context)]
        table.rows = [row for row, scorer in zip(table.rows, table.cells("scorer"), strict=True) if scorer == chosen]
    elif scorers and all(map(is_program, scorers)):
        context.program = scorers[0]


def find_event_rows(rows: list[Annotation], events: list[str], codes: StageCodes) -> list[bool]:
    """Returns, for each row of a table with columns for both stages and events, whether it is an event's own row.

    Such a row repeats the stage in which its event began. A row of an epoch may name an event too. So one that is timed
    like an epoch counts only if its event is a known one, and the column of events names the stages in other rows.

    Args:
        rows: Each row's onset, duration and stage.
        events: Each row's cell in the column of events.
        codes: The user's stage codes.
    """
    names_something_else = [
        bool(text) and not may_be_stage(text, codes) and not has_stage_prefix(text) for text in events
    ]
    names_stages = 2 * sum(stage_of_word(text, codes) is not None for text in events) > names_something_else.count(
        False
    )
    stage_rows = [row for row, text in zip(rows, events, strict=True) if not is_event(text)]
    if not stage_rows:
        return [True] * len(rows)
    grid = find_grid(stage_rows, [EPOCH_S, 20])
    if grid is None and names_stages:
        return names_something_else
    if grid is None:
        return [is_event(text) for text in events] if find_grid(rows, [EPOCH_S, 20]) is None else [False] * len(rows)
    off_grid = [not (grid.contains_onset(row) and grid.is_whole_steps(row.duration_s)) for row in rows]
    if names_stages:
        return [
            is_other and (is_off or is_event(text) or row.duration_s > 1.5 * grid.step_s)
            for row, text, is_other, is_off in zip(rows, events, names_something_else, off_grid, strict=True)
        ]
    counts = Counter(events)
    off_grid_counts = Counter(text for text, is_off in zip(events, off_grid, strict=True) if is_off)
    return [
        is_other and is_off and (is_event(text) or 2 * off_grid_counts[text] > counts[text])
        for text, is_other, is_off in zip(events, names_something_else, off_grid, strict=True)
    ]
