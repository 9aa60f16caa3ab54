"""Each card, on a small tree in its cohort's own layout."""

import shutil

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import wfdb

from study.common.errors import StudyError
from tests.support.files import eeg, prepared, write_edf
from tests.support.studies import planned

SIX = ["F3-M2", "F4-M1", "C3-M2", "C4-M1", "O1-M2", "O2-M1"]


def nsrr(codes):
    event = "<ScoredEvent><EventType>{}</EventType><EventConcept>{}</EventConcept>"
    event += "<Start>{}</Start><Duration>{}</Duration></ScoredEvent>"
    events = [event.format("", "Recording Start Time", 0, 180), event.format("Arousals|Arousals", "Arousal|1", 3, 9)]
    events += [event.format("Stages|Stages", f"Stage|{code}", 30.0 * i, 30.0) for i, code in enumerate(codes)]
    return f'<?xml version="1.0"?><PSGAnnotation><ScoredEvents>{"".join(events)}</ScoredEvents></PSGAnnotation>'


def profusion(codes):
    stages = "".join(f"<SleepStage>{code}</SleepStage>" for code in codes)
    return f"<CMPStudyConfig><EpochLength>30</EpochLength><SleepStages>{stages}</SleepStages></CMPStudyConfig>"


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="cp1252")


def sleep_edf_night(folder, name):
    signals = [("EEG Fpz-Cz", eeg(name, 2100)), ("EEG Pz-Oz", eeg([name], 2100)), ("Temp rectal", eeg(0, 2100, 1), 1)]
    write_edf(folder / f"{name}0-PSG.edf", signals, record_s=30)
    runs = [(0, 1950, "Sleep stage W"), (1950, 60, "Sleep stage 4"), (2010, 30, "Movement time")]
    write_edf(
        folder / f"{name}H-Hypnogram.edf",
        [],
        annotations=[*runs, (2040, 30, "Sleep stage R"), (2070, 900, "Sleep stage ?")],
    )


def test_sleep_edf_keeps_a_persons_nights_together(tmp_path):
    names = ["SC4001E", "SC4002E", "SC4261F", "SC4262F", "SC4362F", "SC4821G", "SC4822G"]
    for name in names:
        sleep_edf_night(tmp_path / "raw" / "sleep-cassette", name)
    manifest, epochs = prepared(tmp_path / "raw")
    assert (manifest.card, manifest.channels) == ("sleep-edf", ["Fpz-Cz", "Pz-Oz"])
    assert [entry.subject for entry in manifest.recordings] == [name[:5] for name in names]
    assert epochs.stage[epochs.recording == "SC4001"].tolist() == [0] * 60 + [3, 3, 4]
    for seed in range(3):
        split = planned(str(tmp_path / "raw-shards"), "band-power", plan="grid", seed=seed).data.splits[0]
        assert sorted(split.train + split.validation + split.test) == ["SC400", "SC426", "SC436", "SC482"]
    assert len(prepared(tmp_path / "raw", trim_wake=float("inf"))[1].stage) == 68 * len(names)


@pytest.mark.parametrize(("name", "expected"), [("SC4001E", (33, "F")), ("ST7011J", (60, "M")), ("ST7022J", (35, "F"))])
def test_sleep_edfs_real_sheets_code_sex_in_opposite_ways(real, tmp_path, name, expected):
    sleep_edf_night(tmp_path / "raw", name)
    for sheet in (real / "sleep-edf").glob("*.xls"):
        shutil.copy(sheet, tmp_path / "raw")
    [entry] = prepared(tmp_path / "raw")[0].recordings
    assert (entry.age, entry.sex) == expected


def test_shhs(tmp_path):
    root, codes = tmp_path / "shhs" / "polysomnography", [0, 1, 4, 5, 6, 9]
    write_edf(
        root / "edfs/shhs1/shhs1-200001.edf", [("EEG(sec)", eeg(1, rate=125)), ("EEG", eeg(2, rate=125))], rate=125
    )
    write_edf(root / "edfs/shhs2/shhs2-200001.edf", [("EEG", eeg(3, rate=128)), ("EEG 2", eeg(4, rate=128))], rate=128)
    put(root / "annotations-events-nsrr/shhs1/shhs1-200001-nsrr.xml", nsrr(codes))
    put(root / "annotations-events-profusion/shhs2/shhs2-200001-profusion.xml", profusion(codes))
    put(tmp_path / "shhs/datasets/shhs1-dataset-0.20.0.csv", "nsrrid,gender,age_s1,note\n200001,2,55,é\n")
    manifest, epochs = prepared(tmp_path / "shhs")
    assert epochs.stage.tolist() == [0, 1, 3, 4] * 2
    assert {(entry.subject, entry.age, entry.sex) for entry in manifest.recordings} == {("200001", 55, "F")}
    np.testing.assert_allclose(epochs.signal[0], [eeg(1, rate=125)[:3750], eeg(2, rate=125)[:3750]], atol=1e-3)


def test_isruc(tmp_path):
    old = [name.replace("M", "A") for name in SIX]
    electrodes = ["F3", "F4", "C3", "C4", "O1", "O2", "A1", "A2"]
    nights = {"I/1/1": old, "I/8/8": old[2:], "I/40/40": electrodes, "II/1/1/1": SIX, "II/1/2/2": SIX, "III/1/1": SIX}
    for night, labels in nights.items():
        write_edf(tmp_path / f"raw/subgroup{night}.rec", [(c, eeg([night, c], rate=200)) for c in labels], rate=200)
        put(tmp_path / f"raw/subgroup{night}_1.txt", "0\n1\n\n2\n3\n5\n5\n\n")
        put(tmp_path / f"raw/subgroup{night}_2.txt", "0\n" * 6)
    put(tmp_path / "raw/subgroupIII/2/2_1.txt", "0\n1\n2\n3\n5\n5\n0\n0\n")
    (extracted := tmp_path / "raw/subgroupIII-Extractedchannels").mkdir()
    scipy.io.savemat(extracted / "subject2.mat", {c.replace("-", "_"): eeg(c, rate=200).reshape(6, -1) for c in old})
    manifest, epochs = prepared(tmp_path / "raw")
    assert epochs.stage.tolist() == [0, 1, 2, 3, 4, 4] * 6
    assert len(set(epochs.subject)) == 5
    assert [one.source for one in manifest.skipped] == ["subgroupI/8/8.rec"]
    derived = eeg(["I/40/40", "F3"], rate=200) - eeg(["I/40/40", "A2"], rate=200)
    np.testing.assert_allclose(epochs.signal[epochs.subject == "isrucI-40", 0].ravel(), derived, atol=1e-3)
    np.testing.assert_allclose(
        epochs.signal[epochs.subject == "isrucIII-2", 2].ravel(), eeg("C3-A2", rate=200), atol=0.01
    )


def test_physionet_2018(tmp_path):
    for part, name in (("training", "tr03-0005"), ("test", "te03-0024")):
        folder, labels = tmp_path / "raw" / part / name, [*SIX, "E1-M2"]
        signals = "".join(f"{name}.mat 16+24 10/uV 16 0 0 0 0 {label}\n" for label in labels)
        put(folder / f"{name}.hea", f"{name} 7 200 36000\n{signals}")
        samples = np.stack([eeg([name, label], rate=200) for label in labels], 1)
        (folder / f"{name}.mat").write_bytes(bytes(24) + np.round(samples * 10).astype("<i2").tobytes())
    marks = {"aux_note": ["W", "(resp_hypopnea", "N3"], "write_dir": str(tmp_path / "raw/training/tr03-0005")}
    wfdb.wrann("tr03-0005", "arousal", np.array([6000, 9000, 18000]), ['"'] * 3, **marks)
    _, epochs = prepared(tmp_path / "raw")
    assert epochs.stage.tolist() == [-1] * 6 + [0, 0, 3, 3, 3]
    np.testing.assert_allclose(epochs.signal[6:, 5].ravel(), eeg(["tr03-0005", "O2-M1"], rate=200)[6000:], atol=1e-3)


def test_mgh(tmp_path):
    (tmp_path / "raw").mkdir()
    signal, stage = np.stack([eeg(row, rate=200) for row in range(8)]), np.repeat([5.0, 3, 2, 1, 4, np.nan], 6000)
    stage[15000:15600] = 5
    scipy.io.savemat(tmp_path / "raw/Signal_Twin1.mat", {"s": signal})
    with h5py.File(tmp_path / "raw/Labels_Twin1.mat", "w", userblock_size=512) as file:
        file["stage"] = stage[:, None]
    _, epochs = prepared(tmp_path / "raw")
    assert (epochs.epoch.tolist(), epochs.stage.tolist()) == ([0, 1, 3, 4], [0, 1, 3, 4])
    np.testing.assert_allclose(epochs.signal[0], signal[:6, :6000], atol=0.01)


def test_ucddb(tmp_path):
    write_edf(tmp_path / "raw/ucddb002.rec", [(c, eeg(c, rate=128)) for c in ("Lefteye", "C3A2", "C4A1")], rate=128)
    write_edf(tmp_path / "raw/ucddb002_lifecard.edf")
    put(tmp_path / "raw/ucddb002_stage.txt", "0\n1\n2\n3\n5\n8\n")
    book = openpyxl.Workbook()
    book.active.append(["S/No", "Study Number", "Gender", "Age"])
    book.active.append([1, "UCDDB002", "M", 54])
    book.save(tmp_path / "raw/SubjectDetails.xls")
    manifest, epochs = prepared(tmp_path / "raw")
    assert epochs.stage.tolist() == [0, 4, 1, 2, 3]
    assert [(entry.age, entry.sex) for entry in manifest.recordings] == [(54, "M")]


def test_a_labs_own_card(tmp_path):
    for night in ("p1_a", "p1_b"):
        write_edf(tmp_path / "raw" / f"{night}.edf", [("Kanal 1", eeg(night))])
        put(tmp_path / "raw" / f"scores_{night}.txt", "9\n7\n")
    card = r"""
recordings: '(?P<person>p\d+)_(?P<night>\w)\.edf'
hypnograms: 'scores_(?P<person>p\d+)_(?P<night>\w)\.txt'
recording: '{person}{night}'
channels: {C3-M2: [Kanal 1]}
stage_codes: {9: W, 7: REM}
"""
    put(tmp_path / "lab.yaml", card)
    _, epochs = prepared(tmp_path / "raw", card=str(tmp_path / "lab.yaml"))
    assert (set(epochs.subject), epochs.stage.tolist(), epochs.channels) == ({"p1"}, [0, 4, 0, 4], ["C3-M2"])
    put(tmp_path / "lab.yaml", card + "rate: 100\n")
    with pytest.raises(StudyError, match="rate is not a known key"):
        prepared(tmp_path / "raw", card=str(tmp_path / "lab.yaml"))
