"""A person's stages win over a program's wherever the two stand, and a row that only repeats a stage is no stage."""

import openpyxl
import pytest

from study.common.errors import StudyError
from study.common.stages import STAGES
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.hypnograms.scorers import is_program
from study.ingest.recordings.recording import Annotation
from tests.support import nights
from tests.support.nights import NIGHT, NUMBERS, read, scoring, table

GUESS = [(stage + 2) % 5 if epoch % 5 == 1 else stage for epoch, stage in enumerate(NIGHT)]
AGREED = [stage if stage == guess else -1 for stage, guess in zip(NIGHT, GUESS, strict=True)]


@pytest.mark.parametrize(
    "header",
    [
        "automatic,expert",
        "stage_pred,stage_true",
        "YASA,scorer 1",
        "stage,manual",
        "auto,scorer",
        "U-Sleep,stage",
        "AutoStage,UserStage",
    ],
)
@pytest.mark.parametrize("words", [STAGES, "01234"], ids=["words", "numbers"])
def test_of_two_columns_the_persons_is_taken_and_named(header, words, tmp_path):
    rows = [f"{words[guess]},{words[stage]}" for guess, stage in zip(GUESS, NIGHT, strict=True)]
    found = scoring(tmp_path, "\n".join([header, *rows]), codes=NUMBERS)
    program, person = header.split(",")
    assert nights.stages(found) == NIGHT
    assert (found.context.notes, found.context.warnings) == ([f"stages are from {person!r}, not {program!r}"], [])


@pytest.mark.parametrize(
    ("pattern", "header"),
    [("{s},30,{w},{who}", "onset,duration,stage,rater"), ("{n},{w},{who}", "epoch,stage,how")],
)
def test_of_two_scorers_rows_the_persons_are_taken(pattern, header, tmp_path):
    rows = [
        pattern.format(s=30 * epoch, n=epoch + 1, w=STAGES[night[epoch]], who=who)
        for epoch in range(len(NIGHT))
        for who, night in (("AI", GUESS), ("JK", NIGHT))
    ]
    found = scoring(tmp_path, "\n".join([header, *rows]))
    assert nights.stages(found) == NIGHT
    assert "stages are from 'JK', not 'AI'" in found.context.notes


def test_rows_of_two_unnamed_scorers_give_only_what_they_agree_on(tmp_path):
    rows = [f"{30 * epoch},30,{STAGES[night[epoch]]}" for epoch in range(20, 48) for night in (NIGHT, NIGHT)]
    rows += [f"{30 * epoch},30,{STAGES[night[epoch]]}" for epoch in range(20) for night in (NIGHT, GUESS)]
    assert read(tmp_path, "\n".join(["onset,duration,stage", *rows])) == AGREED[:20] + NIGHT[20:]


def test_a_program_and_the_person_who_corrects_it_share_a_night(tmp_path):
    rows = [f"{30 * epoch},{STAGES[stage]},{'auto' if epoch % 3 else 'manual'}" for epoch, stage in enumerate(NIGHT)]
    assert read(tmp_path, "\n".join(["onset,stage,source", *rows])) == NIGHT


def from_files(folder, texts, source=None):
    for name, text in texts.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return find_scoring(source or nights.recording(), [folder / name for name in texts], HypnogramOptions(), "n.edf")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("n_hypnogram_auto.txt", table("{w}", nights.epochs(GUESS))),
        ("usleep/n.txt", table("{w}", nights.epochs(GUESS[::-1]))),
        ("n_stages.csv", table("{w},0.9", nights.epochs(GUESS), "stage,probability\n")),
        ("n_predicted.txt", table("{c}", nights.epochs(GUESS))),
    ],
)
def test_a_persons_file_wins_over_a_programs_that_comes_first(name, text, tmp_path):
    source = nights.recording()
    found = from_files(tmp_path, {name: text, "n.txt": table("{w}")}, source)
    assert nights.stages(found) == NIGHT
    assert name.rpartition("/")[2] in " ".join(found.context.notes + source.notes)


def test_a_programs_file_loses_to_the_recordings_own_stages_and_alone_is_doubted(tmp_path):
    program = {"n_yasa.txt": table("{w}", nights.epochs(GUESS))}
    source = nights.recording()
    source.annotations = [
        Annotation(at, length, f"Sleep stage {STAGES[stage]}") for at, length, stage in nights.bouts()
    ]
    assert nights.stages(from_files(tmp_path, program, source)) == NIGHT
    assert "seem to be a program's, going by 'n_yasa.txt'" in from_files(tmp_path, program).context.warnings[-1]
    with pytest.raises(StudyError, match=r"n_stages\.xml: its format is not one that we know"):
        from_files(tmp_path, program | {"n_stages.xml": "<Night/>"})


def test_a_workbooks_sheet_of_a_program_comes_last(tmp_path):
    book = openpyxl.Workbook()
    for name, night in (("Auto", GUESS), ("Anna", NIGHT)):
        sheet = book.create_sheet(name)
        for stage in night:
            sheet.append([STAGES[stage]])
    book.save(tmp_path / "n.xlsx")
    assert nights.stages(find_scoring(nights.recording(), [tmp_path / "n.xlsx"], HypnogramOptions())) == NIGHT


def test_names_that_only_look_like_a_programs():
    assert not any(map(is_program, ["Autumn", "autosave", "Aidan", "prednisone", "auto_corrected", "Sleep stage"]))


@pytest.mark.parametrize("stage_row", ["SLEEP-{}", "", "Epoch"])
@pytest.mark.parametrize("missing", [9, 20])
def test_an_events_row_that_repeats_the_stage_scores_no_epoch(stage_row, missing, tmp_path):
    words = ["S0", "S1", "S2", "S3", "REM"]
    rows = [(at, f"{at};30;{STAGES[stage]};{stage_row.format(words[stage])}") for at, _, stage in nights.epochs()]
    del rows[missing]
    for at, length, event in ((30 * missing - 4, 31, "APNEA-OBSTRUCTIVE"), (233, 24, "Bruxism"), (838, 40, "Bruxism")):
        rows.append((at, f"{at};{length};{STAGES[NIGHT[at // 30]]};{event}"))
    text = "\n".join(["onset;duration;stage;event", *(row for _, row in sorted(rows))])
    assert read(tmp_path, text) == [*NIGHT[:missing], -1, *NIGHT[missing + 1 :]]


def test_an_epochs_row_that_names_an_event_keeps_its_stage(tmp_path):
    rows = [f"{at},30,{STAGES[stage]},{'Apnea' if at % 90 else ''}" for at, _, stage in nights.epochs()]
    assert read(tmp_path, "\n".join(["onset,duration,stage,event", *rows])) == NIGHT


def test_a_list_of_events_alone_is_no_hypnogram(tmp_path):
    rows = [f"{at + 12},20,{STAGES[stage]},Hypopnea" for at, _, stage in nights.epochs()[::3]]
    assert scoring(tmp_path, "\n".join(["onset,duration,stage,event", *rows]), name="n_events.csv") is None
