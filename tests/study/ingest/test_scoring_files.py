"""Each kind of hypnogram that laboratories write is read rightly, or refused with its cause."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from study.common.errors import StudyError
from study.common.stages import STAGES, parse_stage_codes
from study.ingest.hypnograms.choice import find_scoring
from study.ingest.hypnograms.hypnogram import HypnogramOptions
from study.ingest.recordings.recording import Annotation
from tests.support.files import eeg, prepared, write_edf
from tests.support.nights import BEGUN, NIGHT, NUMBERS, bouts, changes, epochs, read, recording, scoring, stages, table

WORDS = [STAGES[stage] for stage in NIGHT]
LANGUAGES = [
    ("Éveil", "Stade 1", "Stade 2", "Stade 3", "Sommeil paradoxal"),
    ("Vigilia", "Fase I", "Fase II", "Fase III", "MOR"),
    ("Veglia", "Stadio 1", "Stadio 2", "Sonno profondo", "Sonno REM"),
    ("Wakker", "Slaapstadium 1", "Slaapstadium 2", "Diepe slaap", "REM-slaap"),
    ("Wach", "Schlafstadium N1", "NREM 2", "Tiefschlaf", "REM-Schlaf"),
    ("SLEEP-S0", "SLEEP-S1", "SLEEP-S2", "SLEEP-S4", "SLEEP-REM"),
    ("Stage - W", "Stage - N1", "Stage - N2", "Stage - N3", "Stage - R"),
    ("Бодрствование", "Стадия 1", "Стадия 2", "Стадия 3", "REM"),
    ("Awake", "1", "2", "3", "REM sleep"),
]
OWN = ("Wake", "Dozing", "Light", "Heavy", "REM")
SUMMER = datetime.datetime(2023, 3, 26, 1, 50)

READ = {
    "a title states 10 s": table("{w}", epochs(seconds=10), "Scored by AB\nEpoch length (s): 10\n"),
    "a remark states 1 s": table("{w}", epochs(seconds=1), "# 1-second epochs\n"),
    "a header states a minute": table("{n};{w}", epochs(seconds=60), "Epoche;Stadium (60 s)\n"),
    "Elan's title": table("{w}", epochs(seconds=1), "time_base 1.000000\nsampling_period 0.001\nepoch_list\n"),
    "a length as a time": table("{w}", epochs(seconds=20), "Epoch length: 00:00:20\n"),
    "a clock without colons": table("{t:%H%M%S},{w}", head="Time,Stage\n"),
    "durations in epochs": table(
        "{s},{d},{w}", [(at // 30 + 1, d // 30, c) for at, d, c in bouts()], "Epoch,Duration (epochs),Stage\n"
    ),
    "a sampling rate is no row length": table("{w}", head="Sampling rate: 256 Hz\nEpochs: 48\n"),
    "onsets every 20 s": table("{s},{w}", epochs(seconds=20), "onset,stage\n"),
    "onsets every minute": table("{s},{w}", epochs(seconds=60), "onset,stage\n"),
    "epoch numbers at the changes": table("{s} {w}", [(at // 30 + 1, 0, c) for at, _, c in changes()], "Epoch Stage\n"),
    "epoch numbers after the stages": table("{w}\t{n}"),
    "a confidence after the stages": table("{w},0.{n}7"),
    "ends under Duration": table("{w}\t{e}.0", bouts(), "*Duration_sec\t1440.0\n*Datafile\tUnspecified\n"),
    "ends under Time": table("{w},{e}", bouts(), "State,Time\n"),
    "ends beside onsets": table("{s},{e},{w}", bouts(), "onset,duration,stage\n"),
    "durations alone": table("{w},{d}", bouts(), "stage,duration\n"),
    "onsets and ends, unnamed": table("{s} {e} {w}", bouts()),
    "minutes": table("{m};{w}", head="Tijd (min);Stadium\n"),
    "a row of units": table("{ms}\t{w}", head="Start\tStage\nms\t-\n"),
    "a header that we do not know": table("{n};{t:%H:%M:%S};{w}", head="Jakso;Kellonaika;Univaihe\n"),
    "elapsed time": table("{x},{w}", head="Time,Stage\n"),
    "pandas' elapsed time": table("0 days {x},{w}", changes(), "onset,stage\n"),
    "MNE's elapsed time": table(
        "{t},{d}.0,{w}", bouts(), "onset,duration,description\n", begun=datetime.datetime(1970, 1, 1)
    ),
    "month names": table("{t:%d-%b-%Y %H:%M:%S}\t{w}", head="Timestamp\tStage\n"),
    "a German month": table("{t.day}. November 2023 {t:%H:%M:%S};{w}", changes(), "Zeit;Stadium\n"),
    "month first, with AM and PM": table("{t:%m/%d/%Y %I:%M:%S %p},{w}", head="Start Time,Event\n"),
    "a column of dates": table("{t:%d.%m.%y};{t:%H.%M.%S};{w}", head="Datum;Uhrzeit;Stadium\n"),
    "French hours": table("{t:%Hh%Mm%Ss};{w}", head="Heure;Stade\n"),
    "a zone west of Greenwich": table("{t:%Y-%m-%dT%H:%M:%S.000-0500},{w}", head="time,stage\n"),
    "sorted by stage": table(
        "{t:%H:%M:%S},{u:%H:%M:%S},{w}", sorted(bouts(), key=lambda row: row[2]), "start,end,stage\n"
    ),
    "Luna": table("{w}\t.\t.\t{s}.000\t{e}.000\t.", head="class\tinstance\tchannel\tstart\tstop\tmeta\n")
    + "arousal\t.\tC3\t65.000\t78.500\t.\n",
    "Luna without a header": table("{w}\t.\t.\t{s}\t{e}\t.", head="# W | wake\n"),
    "RemLogic": table(
        "{w}\tSupine\t{t:%H.%M.%S}\tSLEEP-{w}\t30\tC3-A2",
        head="Event Export\nRecording Date:\t04/11/2023\n\n"
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation\n",
    ),
    "events among changes": table("{s},{w}", changes(), "onset,event\n")
    + "30,Lights off\n417,Called the nurse\n611,R\n",
    "brief events of stage names": table("{s},{d},{w}", bouts(), "onset,duration,event\n")
    + "317,1.5,REM\n420,3,Movement\n",
    "an artefact that splits an epoch": "0,12,W\n12,2,Artefact\n14,226,W\n" + table("{s},{d},{w}", bouts()[1:]),
    "a line of totals": table("{s},{d},{w}", head="onset,duration,stage\n") + "Total,1440,\n",
    "on one line, with spaces": "Night 3\n" + " ".join(WORDS),
    "a Python list": str(WORDS),
    "ten to a line": "\n".join("\t".join(WORDS[at : at + 10]) for at in range(0, 48, 10)),
    "pandas' header": pd.Series(WORDS).to_csv(index=False),
    "pandas' index": pd.Series(WORDS).to_csv(),
    "JSON records": json.dumps([{"start": at, "end": at + length, "stage": STAGES[c]} for at, length, c in bouts()]),
    "JSON with a length": json.dumps({"epoch_length_s": 15, "hypnogram": [STAGES[c] for *_, c in epochs(seconds=15)]}),
    "JSON by pandas": pd.DataFrame({"onset": range(0, 1440, 30), "stage": WORDS}).to_json(),
}
NUMBERED = {
    "savetxt with decimal commas": table("{c},000"),
    "savetxt of two columns": table("{s:.6e} {c:.6e}"),
    "NumPy's print": str(np.array(NIGHT)),
    "a counter last": table("{c};{i}"),
    "a counter and a constant": table("{n}\t{c}\t0"),
    "start, duration and code": table("{s},{d},{c}", bouts()),
    "a count first": table("{c}", head="48\n"),
    "pandas' index": pd.Series(NIGHT).to_csv(),
}
REFUSED = {
    "rows of 10 s would fit.*--scored-every": table("{w}", epochs(seconds=10)),
    "rows of 60 s would fit": table("{n},{w}", epochs(seconds=60)),
    "give 30 if the scoring": table("{w}", epochs()[:15]),
    "line 1 has 'Vigil'": table("{w}", words=("Vigil", *STAGES[1:])),
    "one row short.*'Nodding'": "Nodding\n" + table("{w}", epochs()[1:]),
    "'Dozing', 'Light', 'Heavy'.*--stage-codes": table("{s},{w}", changes(), "onset,event\n", OWN),
    "'Dozing'": table("{s},{d},{w}", bouts(), words=OWN),
    "'Drifting'": table("{s},{w}", changes(), "onset,stage\n") + "317,Drifting\n",
    "from 0 to 4 and has no REM": table("Stage {c}"),
    "may be the stages. Add a header": table("{c},{c},{n}").replace("4,4", "4,1"),
    "may be end times": table("{w},{e}", bouts()[:6], "stage,duration\n"),
    "start or end times": table("{e},{w}", head="time,stage\n"),
    "in seconds": table("{m},{w}", head="onset,stage\n"),
    "none is shorter": table("{s}00,{w}", head="onset,stage\n"),
    "another night": table("{t},{w}", head="time,stage\n", begun=BEGUN + datetime.timedelta(7)),
    "of another night": table("{t:%H:%M:%S};{w}", head="Start Time: 11.11.2023 23:48:10\n"),
    "time zone": table("{t:%Y-%m-%dT%H:%M:%SZ},{w}", head="time,stage\n", begun=BEGUN - datetime.timedelta(hours=1)),
    "clocks is off": table("{t:%H:%M:%S},{w}", head="time,stage\n", begun=BEGUN + datetime.timedelta(minutes=10)),
    "may begin at 'Lights off": table("{w}", epochs()[6:], "Lights off: 23:51:10\n"),
    "blank lines": "stage\n\n\n" + table("{w}", epochs()[6:]),
    "no seconds": table("{t:%H:%M},{w}", head="time,stage\n"),
    "overlap": table("{s},{d},{w}", bouts() + bouts(NIGHT[::-1]), "onset,duration,stage\n"),
}


@pytest.mark.parametrize("name", READ)
def test_it_is_read(tmp_path, name):
    assert read(tmp_path, READ[name]) == NIGHT


@pytest.mark.parametrize("name", NUMBERED)
def test_numbers_are_read_once_explained(tmp_path, name):
    with pytest.raises(StudyError, match="--stage-codes"):
        read(tmp_path, NUMBERED[name])
    assert read(tmp_path, NUMBERED[name], codes=NUMBERS) == NIGHT


@pytest.mark.parametrize("cause", REFUSED)
def test_it_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(StudyError, match=cause):
        read(tmp_path, REFUSED[cause])


@pytest.mark.parametrize("words", LANGUAGES, ids=lambda words: words[0])
def test_stage_words(tmp_path, words):
    assert read(tmp_path, table("{w}", words=words)) == NIGHT
    assert read(tmp_path, table("{s};{w}", changes(), words=words)) == NIGHT


def test_declared_words_add_to_the_known_ones(tmp_path):
    text = table("{s},{w}", changes(), "onset,event\n", OWN) + "390,Nurse\n"
    assert read(tmp_path, text, codes="dozing=N1,LIGHT=N2,Heavy=N3,Nurse=ignore") == NIGHT


@pytest.mark.parametrize("word", ["Not scored", "Stage - No Stage", "unbekannt", "Sleep stage ?", "Movement time"])
def test_unscored_words_end_the_stage_before_them(tmp_path, word):
    text = table("{s},{w}", changes(), "onset,event\n") + f"390,{word}\n450,N2\n"
    assert read(tmp_path, text) == [*NIGHT[:13], -1, -1, *NIGHT[15:]]


def test_a_missing_row_is_unscored_and_so_is_a_blank_line_that_the_night_needs(tmp_path):
    expected = [*NIGHT[:13], -1, *NIGHT[14:]]
    assert read(tmp_path, table("{s},{w}", epochs()[:13] + epochs()[14:])) == expected
    assert read(tmp_path, "\n".join([*WORDS[:13], "", *WORDS[14:]])) == expected
    assert read(tmp_path, pd.DataFrame({"stage": [None] * 3 + WORDS[3:]}).to_csv(index=False)) == [-1] * 3 + NIGHT[3:]


def test_part_of_a_night_is_possible_and_reported(tmp_path):
    for count, every in ((40, None), (24, 30), (9, 30)):
        found = scoring(tmp_path, table("{w}", epochs()[:count]), every=every)
        assert stages(found) == NIGHT[:count] + [-1] * (48 - count)
        assert f"the scoring ends {30 * (48 - count)} s before the signal" in found.context.notes
    later = table("{w}", epochs()[10:], "Start time: 23:53:10\n")
    assert read(tmp_path, later) == [-1] * 10 + NIGHT[10:]
    later = table(
        "{s},{d},{w}", bouts(NIGHT[10:]), "# orig_time : 2023-11-04 23:53:10\n# onset, duration, description\n"
    )
    assert read(tmp_path, later) == [-1] * 10 + NIGHT[10:]


def test_a_declared_length_is_used_unless_the_file_plainly_has_another(tmp_path):
    assert read(tmp_path, table("{w}", epochs(seconds=15)), every=15) == NIGHT
    with pytest.raises(StudyError, match="rows of 30 s would fit"):
        read(tmp_path, table("{w}"), every=15)


def test_an_epoch_with_two_stages_is_unscored(tmp_path):
    assert read(tmp_path, "W\nW\nN1\nN1\nN1\nN2\n", recording(4), every=20) == [0, -1, 1, -1]


def test_rows_and_gaps(tmp_path):
    source, kept = recording(segments=[(0, 300), (600, 840)]), [*range(10), *range(20, 48)]
    for rows in (epochs(), [epochs()[index] for index in kept]):
        found = read(tmp_path, table("{w}", rows), source)
        assert [found[index] for index in kept] == [NIGHT[index] for index in kept]
    with pytest.raises(StudyError, match="gap"):
        read(tmp_path, table("{w}", epochs()[:34]), source)


def test_dates_choose_the_night_and_without_them_it_is_ambiguous(tmp_path):
    source, second = recording(3100), BEGUN + datetime.timedelta(hours=24, minutes=30)
    assert read(tmp_path, table("{t:%d/%m/%Y %H:%M:%S},{w}", begun=second), source)[2940:2988] == NIGHT
    with pytest.raises(StudyError, match="ambiguous"):
        read(tmp_path, table("{t:%H:%M:%S},{w}", begun=second), source)


def test_an_anonymised_start_is_named_unless_the_scoring_fits_the_whole_recording(tmp_path):
    source = recording(begun=datetime.datetime(1985, 1, 1), dated=False)
    assert read(tmp_path, table("{t:%H:%M:%S},{w}"), source) == NIGHT
    with pytest.raises(StudyError, match="00:00:00"):
        read(tmp_path, table("{t:%H:%M:%S},{w}", epochs()[4:]), source)


def test_summer_time(tmp_path):
    def text(winter, summer):
        later = table("{t}" + summer + ",{w}", epochs()[20:], begun=SUMMER + datetime.timedelta(hours=1))
        return table("{t}" + winter + ",{w}", epochs()[:20], begun=SUMMER) + later

    assert read(tmp_path, text("+01:00", "+02:00"), recording(begun=SUMMER)) == NIGHT
    with pytest.raises(StudyError, match="summer time"):
        read(tmp_path, text("", ""), recording(begun=SUMMER))


def annotated(marks):
    source = recording()
    source.annotations = [Annotation(*mark) for mark in marks]
    return find_scoring(source, [], HypnogramOptions(parse_stage_codes(NUMBERS))), source.notes


@pytest.mark.parametrize(
    "markers",
    [
        [(3.2 + 17.3 * n, 0.002, f"S{1 + n % 3}") for n in range(60)],
        [(11 + 43 * n, 0, "WR"[n % 2]) for n in range(30)],
        [(60 * n, 0, f"S{1 + n % 2}") for n in range(20)],
        [(5 + 37 * n, 1, str(n % 5)) for n in range(30)],
    ],
)
def test_markers_are_no_stages_and_disturb_none(markers):
    found, notes = annotated(markers)
    assert found is None
    assert "markers" in notes[0]
    for rows in (bouts(), [(at, 0, stage) for at, _, stage in changes()]):
        scored = [(at, length, f"Sleep stage {STAGES[stage]}") for at, length, stage in rows]
        assert stages(annotated(scored + markers)[0]) == NIGHT


def test_an_unknown_word_in_annotations_is_named():
    with pytest.raises(StudyError, match="'Dozing'"):
        annotated([(at, 0, OWN[stage]) for at, _, stage in changes()])
    assert "'Hereillä ehkä'" in annotated([(at, 30, ("Hereillä ehkä", "Uni")[c > 0]) for at, _, c in epochs()])[1][0]


def test_stanfords_files_and_arrays(tmp_path):
    assert read(tmp_path, table("{n} {w}", words="01245"), name="a.STA") == NIGHT
    with pytest.raises(StudyError, match="bare numbers"):
        read(tmp_path, table("{n} {c}"), name="a.STA")
    np.save(tmp_path / "a.npy", np.array(NIGHT, float))
    assert (
        stages(find_scoring(recording(), [tmp_path / "a.npy"], HypnogramOptions(parse_stage_codes(NUMBERS)))) == NIGHT
    )


def test_a_channel_of_stages_across_a_gap(tmp_path):
    onsets = [*range(0, 600, 30), *range(900, 1740, 30)]
    signals = [("C3", eeg(0, 1440)), ("Sleep stage", np.repeat(NIGHT, 30), 1)]
    write_edf(tmp_path / "raw/a.edf", signals, record_s=30, onsets=onsets)
    with pytest.raises(StudyError, match="--stage-codes"):
        prepared(tmp_path / "raw")
    _, found = prepared(tmp_path / "raw", stage_codes=NUMBERS)
    assert (found.stage.tolist(), (30 * found.epoch).tolist(), found.channels) == (NIGHT, onsets, ["C3"])


COLUMNS = {
    "{n}": "Epoch",
    "{s}": "Onset",
    "{s}.000": "Start (s)",
    "{m}": "Time [min]",
    "{ms}": "Beginn (ms)",
    "{x}": "Elapsed time",
    "{t:%H:%M:%S}": "Heure",
    "{t:%d.%m.%Y %H.%M.%S}": "Time",
    "{t:%b %d %Y %I:%M:%S %p}": "Start time",
    "{d}": "Duration",
    "{e}": "End",
    "97": "SpO2",
}


def test_a_random_night_in_a_random_layout_comes_back_or_is_refused(tmp_path):
    taken = []

    @settings(max_examples=400)
    @given(st.integers(0, 2**32))
    def attempt(seed):
        rng = np.random.default_rng(seed)

        def pick(*options):
            return options[rng.integers(len(options))]

        steps = rng.integers(1, 5, rng.integers(8, 25))
        night = np.repeat(np.append(0, steps.cumsum() % 5), 2 * rng.integers(1, 8, len(steps) + 1)).tolist()
        rows = pick(epochs(night), epochs(night), epochs(night, pick(5, 10, 20, 60)), bouts(night))
        begun = BEGUN + datetime.timedelta(seconds=int(rng.integers(-20000, 20000)))
        columns = rng.choice(list(COLUMNS), rng.integers(4), replace=False).tolist()
        columns += ["{d}"] * (rows == bouts(night) and not {"{d}", "{e}"} & set(columns))
        columns.insert(pick(0, len(columns)), "{w}")
        mark, words = pick(",", ";", "\t"), pick(STAGES, "01234", OWN, *LANGUAGES)
        names = mark.join((COLUMNS | {"{w}": pick("Stage", "Event", "Fase")})[column] for column in columns)
        head = pick("", "Exported by the laboratory\n\n") + pick("", names + "\n", names + "\n")
        text = table(mark.join(columns), rows, head, words, begun)
        try:
            found = read(tmp_path, text, recording(len(night), begun, pick(True, False)), NUMBERS)
        except StudyError:
            taken.append(False)
        else:
            assert found == night, text[:400]
            taken.append(True)

    attempt()
    assert np.mean(taken) > 0.7
