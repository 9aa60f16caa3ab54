"""`predict` on a folder, its sleep statistics and its annotations."""

import math

import mne
import numpy as np
import pandas as pd
import pytest

import study
from reports.metrics import STAGES
from study.evaluation.nights import sleep_statistics
from study.predict import main
from tests.support.files import eeg, staged, write_edf
from tests.support.studies import run_study


def test_sleep_statistics_by_hand():
    night = "WWWW1222..2WW33RRWWW"
    clock = np.array([index for index, mark in enumerate(night) if mark != "."])
    found = sleep_statistics(clock, np.array(["W123R".index(night[index]) for index in clock]))
    assert list(found.values()) == pytest.approx([9, 4.5, 50, 2, 5.5, 1, 100 / 9, 400 / 9, 200 / 9, 200 / 9])
    awake = sleep_statistics(np.arange(4), np.zeros(4, int))
    assert [name for name, value in awake.items() if not math.isnan(value)] == list(awake)[:3]


def test_a_folder_is_staged_around_a_broken_night_and_mne_opens_the_annotations(tiny, tmp_path, capsys):
    folder, signal = run_study(tmp_path / "s", tiny, "band-power", plan="grid", seeds=1), study.load_epochs(tiny).signal
    for name, rows in (("a/night", signal[:24]), ("b/night", signal[24:48])):
        write_edf(tmp_path / f"raw/{name}.edf", [("Fpz-Cz", rows[:, 0].ravel()), ("Pz-Oz", rows[:, 1].ravel())])
    write_edf(tmp_path / "raw/a/night-Hypnogram.edf", [], annotations=staged(["W"] * 24))
    write_edf(tmp_path / "raw/=other.edf", [("EMG", eeg("x", 90))])
    out = tmp_path / "raw/out"
    for _ in range(2):  # what it wrote among the nights is not taken for one
        assert main([folder.root.uri, str(tmp_path / "raw"), "--out", str(out), "--annotations"]) == 0
        assert "2 of 3 nights" in capsys.readouterr().out
    table = pd.read_csv(out / "statistics.csv").set_index("recording")
    assert "Fpz-Cz" in table.skipped["'=other"]
    stages = pd.read_csv(out / "a/night.edf-stages.csv").stage
    assert stages.tolist() == study.predict_night(folder.root, tmp_path / "raw/a/night.edf").stage.tolist()
    assert table.sleep_min["a/night.edf"] == (stages != "W").sum() / 2
    read = mne.read_annotations(out / "a/night.edf-stages-predicted.edf")
    words = np.repeat([text.split()[-1] for text in read.description], (read.duration / 30).astype(int))
    assert (words.tolist(), read.onset[0]) == (stages.replace("REM", "R").tolist(), 0)
    assert stages.nunique() > 2


@pytest.mark.parametrize("saved", ["as written", "renamed", "by a spreadsheet"])
def test_prepare_never_takes_a_prediction_for_labels(tiny, tmp_path, saved):
    folder, signal = run_study(tmp_path / "s", tiny, "band-power", plan="grid", seeds=1), study.load_epochs(tiny).signal
    raw, scored = tmp_path / "raw", ["N2", "REM", "W"] * 8
    for name, rows in (("anna", signal[:24]), ("bert", signal[24:48])):
        write_edf(raw / f"{name}.edf", [("Fpz-Cz", rows[:, 0].ravel()), ("Pz-Oz", rows[:, 1].ravel())])
    (raw / "anna.txt").write_text("\n".join(scored))
    study.predict_night(folder.root, raw, out=raw, annotations=True)
    if saved == "renamed":
        (raw / "bert-stages-predicted.edf").rename(raw / "bert-Hypnogram.edf")
        (raw / "anna-stages.csv").rename(raw / "anna.csv")
    elif saved == "by a spreadsheet":
        pd.read_csv(raw / "bert-stages.csv").to_excel(raw / "bert-stages.xlsx", index=False)
        pd.read_csv(raw / "anna-stages.csv").to_csv(raw / "anna-stages.csv", sep=";", decimal=",", encoding="utf-16")
    anna, bert = study.prepare_cohort(raw, tmp_path / "shards").recordings
    assert anna.stages().tolist() == [STAGES.index(word) for word in scored]
    assert not any(bert.counts.values())
    assert "`predict` gave" in bert.notes[0]


def test_staging_a_folder_writes_over_no_hypnogram(tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, "band-power", plan="grid", seeds=1)
    write_edf(tmp_path / "raw/anna.edf", [("Fpz-Cz", eeg("a")), ("Pz-Oz", eeg("b"))])
    (own := tmp_path / "raw/anna-stages.csv").write_text("W\n" * 6)
    with pytest.raises(study.StudyError, match="would be written over"):
        study.predict_night(folder.root, own.parent, out=own.parent)
    assert own.read_text() == "W\n" * 6
