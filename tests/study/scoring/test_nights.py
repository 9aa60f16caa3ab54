"""`predict` on a folder, its sleep statistics and its annotations."""

import math

import mne
import numpy as np
import pandas as pd
import pytest

import study
from study.predict import main
from study.scoring.sleep import sleep_statistics
from tests.support.files import eeg, staged, write_edf
from tests.support.studies import run_here


def test_sleep_statistics_by_hand():
    night = "WWWW1222..2WW33RRWWW"
    clock = np.array([index for index, mark in enumerate(night) if mark != "."])
    found = sleep_statistics(clock, np.array(["W123R".index(night[index]) for index in clock]))
    assert list(found.values()) == pytest.approx([9, 4.5, 50, 2, 5.5, 1, 100 / 9, 400 / 9, 200 / 9, 200 / 9])
    awake = sleep_statistics(np.arange(4), np.zeros(4, int))
    assert [name for name, value in awake.items() if not math.isnan(value)] == list(awake)[:3]


def test_a_folder_is_staged_around_a_broken_night_and_mne_opens_the_annotations(tiny, tmp_path, capsys):
    folder, signal = run_here(tmp_path / "s", tiny, "band-power", plan="grid", seeds=1), study.load_epochs(tiny).signal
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
