"""What recorders and toolkits export, and a reader of the user's own."""

import datetime
import json
import sys

import mne
import numpy as np
import openpyxl
import pytest

from study.common.errors import StudyError
from study.common.stages import STAGES
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from tests.support import nights
from tests.support.files import eeg, prepared, write_edf
from tests.support.nights import BEGUN, NIGHT, NUMBERS, read, scoring, table

LONG = ("Wake", "NREM1", "NREM2", "NREM3", "REM")
OTHER = NIGHT[::-1]


def embla():
    times = "<StartTime>{t:%Y-%m-%dT%H:%M:%S}.000000</StartTime><StopTime>{u:%Y-%m-%dT%H:%M:%S}.000000</StopTime>"
    events = table("<Event><Type>SLEEP-{w}</Type>" + times + "</Event>", words=("S0", "S1", "S2", "S4", "REM"))
    events += table("<Event><Type>DESAT</Type>" + times + "</Event>", [(73, 41, 0), (600, 30, 0)])
    return f'<?xml version="1.0" encoding="UTF-16"?>\n<EventExport><Events>{events}</Events></EventExport>'


def wonambi(**raters):
    epoch = "<epoch><epoch_start>{s}</epoch_start><epoch_end>{e}</epoch_end><stage>{w}</stage></epoch>"
    words = (*LONG, "Unknown")
    lists = [
        f'<rater name="{name}"><stages>{table(epoch, nights.epochs(night), words=words)}</stages></rater>'
        for name, night in raters.items()
    ]
    return f"<annotations>{''.join(lists)}</annotations>"


def rml(duration_s=1440, **scorers):
    words = ("Wake", "NonREM1", "NonREM2", "NonREM3", "REM")
    lists = [
        f'<{name}><NeuroRKStaging><Stage Type="NotScored" Start="0"/></NeuroRKStaging><NeuroAdultAASMStaging>'
        + table('<Stage Type="{w}" Start="{s}"/>', nights.bouts(night), words=words)
        + f"</NeuroAdultAASMStaging></{name}>"
        for name, night in scorers.items()
    ]
    session = f"<Acquisition><Sessions><Session><Duration>{duration_s}</Duration></Session></Sessions></Acquisition>"
    staging = f"<ScoringData><StagingData>{''.join(lists)}</StagingData></ScoringData>"
    return f'<PatientStudy xmlns="urn:x">{session}{staging}</PatientStudy>'


@pytest.mark.parametrize(
    "text",
    [
        embla(),
        wonambi(new=[5] * 48, yasa=OTHER, anna=NIGHT),
        rml(MachineStaging=OTHER, UserStaging=NIGHT),
        table("{c} 0").replace("2 0", "2 1", 3),
        table("0,{c}").replace("0,2", "1,2", 3),
    ],
    ids=["embla", "wonambi", "rml", "stage and flag", "flag and stage"],
)
def test_an_export_gives_the_night(text, tmp_path):
    assert read(tmp_path, text, codes=NUMBERS) == NIGHT


def test_an_rml_of_the_machine_alone_is_doubted_and_one_of_a_longer_study_refused(tmp_path):
    assert "program's" in scoring(tmp_path, rml(MachineStaging=NIGHT)).context.warnings[0]
    with pytest.raises(StudyError, match="exported in parts"):
        read(tmp_path, rml(UserStaging=NIGHT), nights.recording(12))


@pytest.mark.parametrize("name", ["n-annot.fif", "n_annot.fif.gz", "n.txt", "n.csv"])
@pytest.mark.parametrize("early_s", [None, 0, 60])
def test_annotations_as_mne_saves_them(name, early_s, tmp_path):
    start = None if early_s is None else (BEGUN - datetime.timedelta(seconds=early_s)).replace(tzinfo=datetime.UTC)
    onsets_s, durations_s, stages = np.transpose(nights.bouts())
    annotations = mne.Annotations(onsets_s + (early_s or 0), durations_s, [STAGES[stage] for stage in stages], start)
    annotations.append(100.5 + (early_s or 0), 2, "BAD_blink")
    annotations.save(tmp_path / name, verbose="error")
    assert nights.stages(find_scoring(nights.recording(), [tmp_path / name], HypnogramOptions())) == NIGHT


@pytest.mark.parametrize("pattern", ["{w}", "{n} {w} 0"])
def test_a_sta_file_with_a_five_needs_no_codes(pattern, tmp_path):
    assert read(tmp_path, table(pattern, words="01235"), name="n.STA") == NIGHT
    with pytest.raises(StudyError, match="bare numbers"):
        read(tmp_path, table(pattern, words="01234"), name="n.STA")


@pytest.mark.parametrize(("row", "duration"), [(0, 86400), (20, 4294967295), (20, -30), (47, 90000)])
def test_one_absurd_duration_loses_nothing_and_scores_no_more(row, duration, tmp_path):
    rows = nights.epochs()
    rows[row] = (rows[row][0], duration, rows[row][2])
    text = "onset,duration,stage\n" + "".join(f"{at},{length},{STAGES[stage]}\n" for at, length, stage in rows)
    assert read(tmp_path, text, nights.recording(52)) == [*NIGHT, -1, -1, -1, -1]


def test_remarks_in_a_log_are_passed_over_and_an_unknown_stage_is_not(tmp_path):
    def log(pattern, at, remark):
        rows = [(onset, pattern.format(STAGES[stage])) for onset, _, stage in nights.changes()] + [(at, remark)]
        return "".join(
            f"{BEGUN + datetime.timedelta(seconds=onset):%H:%M:%S}\t{text}\n" for onset, text in sorted(rows)
        )

    for harmless in (("Stage - {}", 401, "sweating"), ("Stage - {}", 420, "tech in room"), ("{}", 401, "tech in room")):
        assert read(tmp_path, log(*harmless)) == NIGHT
    for doubtful in (("Stage - {}", 401, "Stage - Drowsy"), ("{}", 420, "Drowsy"), ("{}", 420, "light sleep")):
        with pytest.raises(StudyError, match="no stage that we know"):
            read(tmp_path, log(*doubtful))


@pytest.mark.parametrize(("value", "style"), [(1e15, "[h]:mm:ss"), (-1e15, "[h]:mm"), (1e300, "yyyy-mm-dd")])
def test_an_odd_cell_beside_the_stages_loses_nothing(value, style, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Time", "Stage", "Total"])
    for at, _, stage in nights.epochs():
        book.active.append([(BEGUN + datetime.timedelta(seconds=at)).time(), STAGES[stage]])
    book.active["C5"].value, book.active["C5"].number_format = value, style
    book.save(tmp_path / "n.xlsx")
    assert nights.stages(find_scoring(nights.recording(), [tmp_path / "n.xlsx"], HypnogramOptions())) == NIGHT


@pytest.mark.parametrize("text", ["onset,stage,x\n# [s]\n0,W,1\n30,N1,1\n", "1,W\n" * 3 + "1,W\n", "a,b\na,b\n"])
def test_a_table_with_a_short_row_of_units_or_no_rows_does_not_crash(text, tmp_path):
    try:
        assert read(tmp_path, text, nights.recording(2))[0] == 0
    except StudyError as error:
        assert "hypnogram.txt" in str(error)


@pytest.fixture
def raw(tmp_path):
    write_edf(tmp_path / "raw/n.edf", [("C3", eeg(0, 30 * len(NIGHT)))])
    return tmp_path / "raw"


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"<Scoring><E>2</E></Scoring>", "XML that begins with <Scoring>"),
        (bytes(range(1, 30)) * 9, "a binary file"),
        (b'{"a": 1}', "JSON"),
    ],
)
def test_an_unknown_format_is_called_that(content, kind, raw):
    (raw / "n_hypnogram.txt").write_bytes(content)
    with pytest.raises(StudyError, match=f"format is not one that we know: it is {kind}.* --reader"):
        prepared(raw)


def test_a_sidecar_that_lists_the_stages_levels_is_no_hypnogram(raw):
    (raw / "n_stages.tsv").write_text(table("{w}"))
    (raw / "n_stages.json").write_text(json.dumps({"stage": {"Levels": dict(enumerate(LONG))}}))
    assert prepared(raw)[1].stage.tolist() == NIGHT


@pytest.fixture
def lab_reader(tmp_path, monkeypatch):
    def write(result):
        source = "def read(path):\n    if path.suffix != '.esrc':\n        raise ValueError('not ours')\n"
        source += f"    stages = list(path.read_bytes())\n    return {result}\n"
        (tmp_path / "lab_reader.py").write_text(source)
        sys.modules.pop("lab_reader", None)
        return "lab_reader:read"

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return write


def test_a_users_reader_is_checked_like_any_other_and_an_edit_of_it_is_noticed(lab_reader, raw, tmp_path):
    (raw / "n.esrc").write_bytes(bytes(NIGHT))
    (raw / "n.pdf").write_bytes(b"%PDF")
    good = "range(0, 1440, 30), [30] * 48, stages"
    assert prepared(raw, reader=lab_reader(good), stage_codes=NUMBERS)[1].stage.tolist() == NIGHT
    assert prepared(raw, reader=lab_reader(f"{good}[::-1]"), stage_codes=NUMBERS)[1].stage.tolist() == OTHER
    (tmp_path / "lab.yaml").write_text(
        "recordings: '(?P<person>n)\\.edf'\nhypnograms: '(?P<person>n)\\.esrc'\nreader: lab_reader:read\n"
    )
    assert prepared(raw, card=str(tmp_path / "lab.yaml"), stage_codes=NUMBERS)[1].stage.tolist() == OTHER
    faults = {
        good: "bare numbers",
        "[0.5 * n for n in range(48)], [0.5] * 48, [['W', 'N1', 'N2', 'N3', 'R'][s] for s in stages]": "in seconds",
        "stages": "must return three lists",
        "1 / 0": "lab_reader:read raised ZeroDivisionError",
    }
    for result, message in faults.items():
        with pytest.raises(StudyError, match=message):
            prepared(raw, reader=lab_reader(result))
    with pytest.raises(StudyError, match="cannot be loaded: AttributeError"):
        prepared(raw, reader="lab_reader:reed")


def test_the_parts_of_a_split_fif_and_its_other_files_are_one_recording(tmp_path):
    (tmp_path / "raw").mkdir()
    signal = mne.io.RawArray(1e-6 * eeg(1, 1440, 1000)[None], mne.create_info(["Cz"], 1000, "eeg"), verbose="error")
    signal.save(tmp_path / "raw/sub-1_eeg.fif", split_size="4MB", split_naming="bids", verbose="error")
    mne.write_events(tmp_path / "raw/sub-1-eve.fif", np.array([[1, 0, 1]]))
    (tmp_path / "raw/sub-1_events.tsv").write_text(table("{s}\t{d}\t{w}", head="onset\tduration\ttrial_type\n"))
    assert len(list(tmp_path.glob("raw/*split*"))) > 1
    manifest, epochs = prepared(tmp_path / "raw", rate=100)
    assert (len(manifest.recordings), manifest.skipped, epochs.stage.tolist()) == (1, [], NIGHT)


@pytest.mark.parametrize("cell", ["", "#REF!", "about 1"])
def test_a_damaged_first_row_is_not_taken_for_a_header(cell, tmp_path):
    with_flags = table("{c}\t0").replace("2\t0", "2\t1", 3)
    with pytest.raises(StudyError, match="may be its first row or a header"):
        read(tmp_path, cell + with_flags[1:], codes=NUMBERS)
    with pytest.raises(StudyError, match="line 2 has no epoch number"):
        read(tmp_path, "epoch,auto,manual\n" + cell + table("{n},N2,{w}")[1:])
