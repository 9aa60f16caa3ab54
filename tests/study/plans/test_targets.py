"""Reading a target from a table of people, as people save them."""

import shutil

import numpy as np
import openpyxl
import pytest

import study
from study.common.errors import StudyError
from study.common.locations import Location
from study.plans.targets import read_target
from study.shards.manifest import Cohort, Manifest, RecordingEntry
from tests.support.files import eeg, write_edf

NAMES = [f"{number:03}" for number in range(1, 13)]
SICK = [0, 1] * 6
BMI = [20.5 + number for number in range(12)]


def cohort_of(names, **fields):
    common = {"epochs": 1, "counts": dict.fromkeys(["W", "N1", "N2", "N3", "REM"], 0), "flat": 0, "hypnogram": "?"}
    entries = [
        RecordingEntry(
            **{"name": f"{name}-n1", "subject": name, "source": f"{name}-n1.edf", "content": name, "sketch": []}
            | common
            | {key: values[index] for key, values in fields.items()}
        )
        for index, name in enumerate(names)
    ]
    return Cohort(Location.of("nowhere"), Manifest(cohort="c", channels=["C3"], rate_hz=100, recordings=entries))


def table(header="id,x", ids=NAMES, values=BMI, separator=","):
    return "\n".join([header, *(f"{name}{separator}{value}" for name, value in zip(ids, values, strict=False))]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, column="x", names=NAMES, encoding="utf-8", **fields):
        (tmp_path / "people.csv").write_text(text, encoding=encoding)
        read.notes = []
        return read_target(column, cohort_of(names, **fields), str(tmp_path / "people.csv"), read.notes)

    return read


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table(ids=range(1, 13)),
        table(ids=[f"{number}.0" for number in range(1, 13)]),
        table(ids=[f"sub-{name}" for name in NAMES]),
        table(ids=[f"{name}-n1.edf" for name in NAMES], header="file,x"),
        table("Patient ID;X", values=[str(value).replace(".", ",") for value in BMI], separator=";"),
        "Sleep clinic, 2024\n\n" + table("id\tx", separator="\t") + "\nmean\t26\n",
        table() + table().partition("\n")[2] + "999,50\n",
        ",subject,x\n" + "".join(f"{12 - index},{name},{BMI[index]}\n" for index, name in enumerate(NAMES)),
        "nr,nsrrid,x\n" + "".join(f"{12 - index},{name},{BMI[index]}\n" for index, name in enumerate(NAMES)),
    ],
)
def test_a_table_as_people_save_it_gives_the_same_values(read, text):
    for encoding in ("utf-8-sig", "utf-16"):
        target = read(text, encoding=encoding)
        assert (target.values, target.metric) == (dict(zip(NAMES, BMI, strict=True)), "x_mae")


def test_a_workbook_is_searched_for_the_sheet_with_the_column(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in [["Subject", "BMI (kg/m²)"], *zip(range(1, 13), BMI, strict=True)]:
        sheet.append(row)
    book.save(tmp_path / "people.xlsx")
    names = [f"pat{name}" for name in NAMES]
    target = read_target("bmi (kg/m²)", cohort_of(names), str(tmp_path / "people.xlsx"), notes := [])
    assert target.values == dict(zip(names, BMI, strict=True))
    assert "1 is pat001" in notes[0]


@pytest.mark.parametrize(
    ("values", "classes"),
    [
        (SICK, ["0", "1"]),
        (["None", "OSA", " none", "osa. "] * 3, ["none", "osa"]),
        (["F", "Male", "female", "m"] * 3, ["F", "M"]),
        (["0", "1.0", "0.0", "1"] * 3, ["0", "1"]),
    ],
)
def test_classes_are_read_whatever_their_spelling(read, values, classes):
    target = read(table(values=values))
    assert (target.classes, list(target.values.values()), target.metric) == (classes, SICK, "x_auroc")


def test_few_whole_numbers_are_classes_unless_the_flag_says_otherwise(read):
    names = [f"s{number}" for number in range(15)]
    text = table(ids=names, values=[0, 1, 2] * 5)
    assert read(text, names=names).metric == "x_auroc"
    assert "x:number" in read.notes[0]
    assert read(text, "x:number", names).metric == "x_mae"


def test_missing_people_and_small_classes_are_counted_and_named(read):
    assert len(read(table(values=["n/a", *BMI[1:11]])).values) == 10
    assert "2 of 12 people" in read.notes[0]
    assert "001, 012" in read.notes[0]
    assert read(table(values=[*"ababababab", "c", "d"])).classes == ["a", "b"]
    assert "c (1), d (1)" in read.notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table() + "7,40\n", "rows of 007 disagree on x: people.csv, line 8, people.csv, line 14"),
        (table(values=[3] * 12), "constant"),
        (table(values=["a"] * 10 + ["b"] * 2), r"too small: b \(2\)"),
        (table(values=[*BMI[:11], ">40"]), "line 13: x is '>40'"),
        (table(values=[*BMI[:11], -999]), "code for not known"),
        (table(values=[*SICK[:11], -9]), "code for not known"),
        (table(values=[*BMI[:11], "27,5"]), "more cells than the header"),
        (table("id;x", values=[f"1,{200 + n}" for n in range(12)], separator=";"), "thousands or decimals"),
        (table(values=BMI[:6]), "6 of the cohort's 12"),
        (table("id,y"), "no such column. It has id, y"),
        ("", "It has no columns at all"),
        (table("id,x,X"), "two columns"),
        (table(ids="abcdefghijkl"), "no row of people.csv names a person"),
        ("id,subject,x\n" + "".join(f"{n},{13 - n},{n}.5\n" for n in range(1, 13)), "id and subject could each"),
    ],
)
def test_what_cannot_be_read_rightly_is_refused(read, text, message):
    with pytest.raises(StudyError, match=message):
        read(text)


def test_an_id_without_its_zeros_is_not_given_to_one_of_two_people(read):
    with pytest.raises(StudyError, match="7 could be 007 or 07"):
        read(table(ids=range(1, 13)), names=[*NAMES, "07"])


def test_age_and_sex_are_a_control_but_never_for_themselves(read):
    text = table("id,x,Age (years),Gender", values=[f"{b},{30 + n},{'FM'[n % 2]}" for n, b in enumerate(BMI)])
    assert list(read(text).covariates) == ["age", "sex"]
    assert list(read(text, "age (years)").covariates) == ["sex"]
    assert list(read(text, "gender").covariates) == ["age"]


def test_a_target_that_goes_with_the_site_or_the_recorder_is_warned_of(read):
    read(table("id,x,Site", values=[f"{sick},{'AB'[sick]}" for sick in SICK]))
    assert "goes with the column site" in read.notes[0]
    read(table(values=SICK), recorder=list(map(str, SICK)))
    assert "goes with the recorder" in read.notes[0]
    read(table("id,x,Site", values=[f"{sick},{'AB'[index < 6]}" for index, sick in enumerate(SICK)]))
    assert read.notes == []


def test_a_cards_sheet_is_found_from_the_shards(real, tmp_path):
    """Sleep-EDF's own workbook has a row for each night, and numbers its people from 0."""
    (tmp_path / "raw").mkdir()
    shutil.copy(real / "sleep-edf/SC-subjects.xls", tmp_path / "raw")
    for person in range(12):
        signals = [(name, eeg(f"{person}{name}", 60)) for name in ("EEG Fpz-Cz", "EEG Pz-Oz")]
        write_edf(tmp_path / f"raw/SC4{person:02}1E0-PSG.edf", signals)
    manifest = study.prepare_cohort(tmp_path / "raw", tmp_path / "shards", card="sleep-edf")
    ages = [entry.age for entry in manifest.recordings]
    for entry in manifest.recordings:
        entry.age = None
    target = read_target("age", Cohort(Location.of(tmp_path / "shards"), manifest), None, [])
    assert np.array_equal(list(target.values.values()), ages)
    assert ages[:3] == [33, 33, 26]
