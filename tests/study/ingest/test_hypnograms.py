import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import wfdb

from study.common.errors import StudyError
from study.common.stages import parse_stage_codes
from study.ingest.hypnograms.formats import read_hypnogram
from study.ingest.hypnograms.hypnogram import HypnogramOptions, ReadContext
from study.ingest.hypnograms.scoring import score_epochs
from study.ingest.recordings.recording import Recording, StartTime
from tests.support.files import CODES, WORDS, eeg, prepared, staged, write_edf

LATE = StartTime(datetime.date(2020, 2, 1), 86340)  # 23:59:00


def stages(path, codes=None, start=LATE, count=6, every=None):
    context = ReadContext(
        Recording([], [(0, 30 * count)], start), HypnogramOptions(parse_stage_codes(codes or {}), every)
    )
    return score_epochs(read_hypnogram(path, context), context).stages_at(np.arange(count)).tolist()


def lines(pattern, head=""):
    clock = ["23:59:00", "23:59:30", "00:00:00", "00:00:30", "00:01:00", "00:01:30"]
    return head + "\n".join(
        pattern.format(w=w, n=i + 1, s=30 * i, ms=30000 * i, t=clock[i]) for i, w in enumerate(WORDS)
    )


TABLES = [
    lines("{w}"),
    lines("{w}").lower().replace("\n", "\r\r"),
    lines("{w}", "Hypnogramm von Jürgen, Nacht 1\n\nStage\n"),
    lines("Sleep stage {w}"),
    lines('"{w}",'),
    lines("{n},{w}"),
    lines("{n} {w}", "Epoch Stage\n"),
    lines("{s},30,{w}", "onset,duration,stage\n"),
    lines("{w};30,0;{s},0", "Export; lab 3\n;;\nSleep Stage;Duration (s);Onset (s)\n"),
    lines("{s}\t30\t{w}"),
    lines("{s}  30  Sleep stage {w}"),
    lines("{ms}|{w}", "Start [ms]|Label\n"),
    lines("{t},{w}", "Time,Stage\n"),
    lines("01.02.2020 {t},000; {w}", "Signal ID: SchlafProfil\nRate: 30 s\n\n"),
    lines("{s},30,{w}", "onset,duration,description\n") + "\n41,12,Obstructive apnea",
    lines("{n},{w}", ",stage\n"),
    "W\n1\n2\n4\nR\n2\n",
]


@pytest.mark.parametrize("text", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text_as_people_save_it(tmp_path, text, encoding):
    (tmp_path / "h.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert stages(tmp_path / "h.txt") == CODES


@pytest.mark.parametrize(
    "rows", ["0;1.050;W\n1.050;30;R", '0,"1,050",W\n"1,050",30,R', "0.000,1050.000,W\n1050.000,30.000,R"]
)
def test_thousands_marks(tmp_path, rows):
    (tmp_path / "h.csv").write_text(rows)
    assert stages(tmp_path / "h.csv", count=36) == [0] * 35 + [4]


def test_a_spreadsheet_with_a_title_and_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on this night"])
    sheet = book.create_sheet()
    for row in [["Night 1"], [], ["Epoch", "Stage", "SpO2"], *([i + 1, word, 97] for i, word in enumerate(WORDS))]:
        sheet.append(row)
    book.save(tmp_path / "h.xlsx")
    assert stages(tmp_path / "h.xlsx") == CODES


def test_bare_numbers_are_refused_until_explained(tmp_path):
    (tmp_path / "h.txt").write_text("0\n2\n3\n5\n1\n8\n")
    with pytest.raises(StudyError, match="--stage-codes"):
        stages(tmp_path / "h.txt")
    assert stages(tmp_path / "h.txt", "0=W,1=REM,2=N1,3=N2,5=N3") == [0, 1, 2, 3, 4, -1]


def test_an_unknown_word_is_refused_rather_than_shifting_the_night(tmp_path):
    (tmp_path / "h.txt").write_text("W\nN1\nN22\nN3\n")
    with pytest.raises(StudyError, match="line 3 has 'N22'"):
        stages(tmp_path / "h.txt")


def test_wfdb_notes_last_until_the_next(tmp_path):
    notes = ["W", "(arousal_rera", "N2", "R"]
    wfdb.wrann(
        "a", "arousal", np.array([6000, 7000, 12000, 24000]), ['"'] * 4, aux_note=notes, fs=200, write_dir=str(tmp_path)
    )
    assert stages(tmp_path / "a.arousal") == [-1, 0, 2, 2, 4, 4]


@pytest.mark.parametrize(
    ("start", "recorded", "expected"),
    [
        ("02.02.2000.00.30", LATE, [-1, -1, -1, 0, 1, 2]),
        ("01.01.8500.00.30", StartTime(None, 86340), [-1, -1, -1, 0, 1, 2]),
        ("01.02.2023.58.00", LATE, [2, 3, 4, 2, -1, -1]),
        ("01.01.8500.00.00", StartTime(None, 79200), CODES),
    ],
)
def test_start_times_align_across_midnight(tmp_path, start, recorded, expected):
    assert stages(write_edf(tmp_path / "h.edf", [], start=start, annotations=staged()), start=recorded) == expected


def test_epochs_follow_the_scorers_grid_and_the_difference_is_reported(tmp_path):
    write_edf(tmp_path / "raw" / "a-PSG.edf", [("C3", eeg(0))])
    write_edf(tmp_path / "raw" / "a-Hypnogram.edf", [], start="01.02.2022.00.10", annotations=staged(WORDS * 2))
    manifest, epochs = prepared(tmp_path / "raw")
    assert epochs.stage.tolist() == CODES[:5]
    np.testing.assert_allclose(epochs.signal.ravel(), eeg(0)[1000:16000], atol=1e-3)
    assert "the scoring ends 190 s after the signal" in manifest.recordings[0].notes


def test_sleep_edf_gives_the_expected_counts(real):
    for _, name, _, *counts, _ in pd.read_csv(real / "expected" / "sleep-edf.csv").itertuples():
        found = np.array(stages(real / "sleep-edf" / name, start=None, count=3000))
        assert np.bincount(found[found >= 0], minlength=5).tolist() == counts


def test_the_other_real_hypnograms(real):
    folder = real / "hypnograms"
    old = stages(folder / "sc4002e0.hyp", start=None, count=2830)
    assert old == stages(real / "sleep-edf" / "SC4002EC-Hypnogram.edf", start=None, count=2830)
    text = stages(folder / "ucddb018_stage.txt", "0=W,1=REM,2=N1,3=N2,4=N3,5=N3", count=822)
    assert text == stages(real / "ucddb" / "ucddb018-Hypnogram.edf", start=None, count=822)
    [events] = folder.glob("*_events.tsv")
    expected = pd.read_csv(events, sep="\t").stage_hum.replace(8, -1).tolist()
    assert stages(events, "0=W,1=N1,2=N2,3=N3,4=REM", count=len(expected)) == expected
