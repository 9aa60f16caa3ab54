"""Eyes, chin and the rest are told from the EEG, and pairs are derived from the electrodes that were recorded."""

import json

import numpy as np
import pytest

from study.common.channels import channel_kinds, mirrored_channels
from study.common.errors import StudyError
from study.common.locations import Location
from study.ingest.cohorts.subject_warnings import check_similar_names
from study.shards.manifest import Cohort
from tests.study.ingest.test_cards import nsrr, put
from tests.support.files import eeg, prepared, staged, write_edf

KINDS = {
    "eeg": ["EEG Fpz-Cz", "C3", "EEG T3-LE", "EEG(sec)", "EEG2", "Kanal 1", "FP1_F3", "POz", "PO3-M2"],
    "eog": ["EOG horizontal", "E1-M2", "E2:M1", "LOC-A2", "EEG ROC-REF", "EOG(L)", "LEOG", "Auge links", "EEG PG1-REF"],
    "emg": ["EMG submental", "Chin1-Chin2", "EEG Chin-REF", "LChin", "LAT", "Leg/R", "EEG EMG1-REF", "Kinn"],
    "ecg": ["ECG", "EKG II", "EEG EKG1-REF"],
    "other": ["Resp oro-nasal", "EEG Thorax-REF", "SpO2", "EEG1_Off", "EEG PHOTIC-REF", "Position", "EEG DC1-REF"],
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_name_tells_the_kind(kind):
    assert dict(zip(KINDS[kind], channel_kinds(KINDS[kind]), strict=True)) == dict.fromkeys(KINDS[kind], kind)


def test_a_numbered_net_has_no_eyes_and_an_alias_may_tell():
    assert set(channel_kinds(["E1", "E2", "E3"])) == {"eeg"}
    assert channel_kinds(["links"], {"links": ["EOG1"]}) == ["eog"]


@pytest.mark.parametrize(
    ("names", "mirrored"),
    [
        ("Fpz-Cz,Pz-Oz", [1, 0]),
        ("C3-A2,C4-A1", [1, 0]),
        ("F3-M2,F4-M1,C3-M2,C4-M1,O1-M2,O2-M1", [1, 0, 3, 2, 5, 4]),
        ("EEG Fpz-Cz,EOG horizontal,EEG Pz-Oz,EMG submental", [2, 1, 0, 3]),
        ("C3-M2,E1-M2,EMG chin,E2-M2,C4-M1", [4, 3, 2, 1, 0]),
        ("C4-M1,EOG(L),EOG(R)", [0, 2, 1]),
        ("LOC-A2,ROC-A1,EOG-L,EOG-R", [1, 0, 3, 2]),
        ("F4-M1,C4-M1,O2-M1,C3-M2", [0, 3, 2, 1]),
        ("Fpz-Cz,EOG", [0, 1]),
        ("Chin1,Chin2,Fz,Cz", [0, 1, 2, 3]),
    ],
)
def test_only_left_and_right_of_one_kind_are_each_others_mirror(names, mirrored):
    assert mirrored_channels(names.split(","), channel_kinds(names.split(","))) == mirrored


def night(folder, labels, name="n.edf", **options):
    signals = [(label, eeg(label)) if isinstance(label, str) else label for label in labels]
    write_edf(folder / name, signals, **{"annotations": staged()} | options)
    return folder


@pytest.mark.parametrize(
    ("labels", "default"),
    [
        (["EEG F3-REF", "EEG E1-REF", "EEG X7-REF", "EEG A1-REF", "EEG Snore-REF"], ["EEG F3-REF"]),
        (
            ["EEG", "EEG(sec)", "EOG(L)", ("EEG stat", eeg(0, rate=1), 1), ("EEG3", eeg(0, rate=1), 1)],
            ["EEG", "EEG(sec)"],
        ),
        (["EEG links", "EEG Kinn"], ["EEG links"]),
        (["EEG C3-CLE", "EEG A2-CLE", "EEG Cz-CLE"], ["EEG C3-CLE", "EEG Cz-CLE"]),
    ],
)
def test_the_default_channels_are_the_eeg_alone(labels, default, tmp_path):
    assert prepared(night(tmp_path / "raw", labels))[0].channels == default


@pytest.mark.parametrize(
    ("wanted", "plus", "minus"),
    [
        ("C3-M2", ["EEG C3-LER"], ["EEG A2-LER"]),
        ("C4-A1", ["C4:Cz"], ["M1:Cz"]),
        ("C3-M2", ["C3-Fpz", "Fpz-M2"], []),
        ("E1-M2", ["EOG E1-REF"], ["EEG M2-REF"]),
        ("E1-M2", ["EOG E1-A2"], []),
        ("LChin-RChin", ["L Chin"], ["R Chin"]),
        ("Chin1-Chin2", [], ["EMG Chin2-Chin1"]),
    ],
)
def test_a_pair_is_derived_from_what_was_recorded(wanted, plus, minus, tmp_path):
    signal = prepared(night(tmp_path / "raw", ["O1", *plus, *minus]), channels=[wanted])[1].signal
    np.testing.assert_allclose(signal.ravel(), sum(map(eeg, plus)) - sum(map(eeg, minus)), atol=0.01)


def test_electrodes_against_different_references_give_no_pair(tmp_path):
    with pytest.raises(StudyError, match="no channel C3-M2"):
        prepared(night(tmp_path / "raw", ["C3-CLE", "M2-LER"]), channels="C3-M2")


def test_a_slow_channel_keeps_its_level_and_one_too_slow_is_named(tmp_path):
    tone = np.repeat([3.0, 2.5, 2, 2, 0.3, 2], 30) + np.tile([0, 0.1], 90)
    labels = ["EEG Fpz-Cz", ("EMG submental", tone, 1), ("EMG rare", np.arange(6.0), 1 / 30)]
    folder = night(tmp_path / "raw", labels, record_s=30)
    manifest, epochs = prepared(folder, channels="EMG submental,Fpz-Cz")
    assert (manifest.rate_hz, manifest.kinds) == (100, ["emg", "eeg"])
    assert manifest.recordings[0].notes == ["EMG submental was upsampled from 1 Hz"]
    np.testing.assert_allclose(epochs.signal[:, 0].ravel()[::100], tone, atol=1e-3)
    with pytest.raises(StudyError, match=r"channel EMG rare, at 0\.03.* Leave it out of --channels"):
        prepared(folder, channels="Fpz-Cz,EMG rare")


def test_a_card_states_kinds_and_shards_without_them_get_them_from_the_names(tmp_path):
    (tmp_path / "lab.yaml").write_text("recordings: '(?P<person>n)\\.edf'\nchannels: [C3, LOC, X1]\nkinds: {X1: EMG}")
    folder = night(tmp_path / "raw", ["C3", "LOC", "X1"])
    assert prepared(folder, card=str(tmp_path / "lab.yaml"))[0].kinds == ["eeg", "eog", "emg"]
    file = tmp_path / "raw-shards/manifest.json"
    file.write_text(json.dumps({key: value for key, value in json.loads(file.read_text()).items() if key != "kinds"}))
    assert Cohort.open(Location.of(file.parent)).manifest.kinds == ["eeg", "eog", "eeg"]


ELECTRODES = ["F3", "F4", "C3", "C4", "O1", "O2", "A1", "A2", "LOC"]
#: Each card's nights of one person, its channels, and its sheet of people with that person's row.
NSRR = {
    "mesa": (["mesa-sleep-0012"], ["EEG1", "EEG2", "EEG3"], "mesa-sleep", "mesaid,gender1,sleepage5c\n12,1,7"),
    "mros": (
        ["mros-visit1-aa0012", "mros-visit2-aa0012"],
        ELECTRODES,
        "mros-visit1",
        "nsrrid,gender,vsage1\nAA0012,2,7",
    ),
    "cfs": (["cfs-visit5-800012"], ELECTRODES, "cfs-visit5", "nsrrid,SEX,age\n800012,1,7"),
    "chat": (
        ["chat-baseline-300012", "chat-followup-300012"],
        ELECTRODES,
        "chat-baseline",
        "nsrrid,male,ageyear_at_meas\n300012,1,7",
    ),
}


@pytest.mark.parametrize("card", NSRR)
def test_the_cards_of_the_nsrrs_cohorts(card, tmp_path):
    names, labels, sheet, rows = NSRR[card]
    for name in names:
        write_edf(tmp_path / f"raw/polysomnography/edfs/{name}.edf", [(one, eeg([name, one])) for one in labels])
        put(tmp_path / f"raw/polysomnography/annotations-events-nsrr/{name}-nsrr.xml", nsrr([0, 1, 2, 4, 5, 9]))
    put(tmp_path / f"raw/datasets/{sheet}-dataset-0.7.0.csv", rows)
    manifest, epochs = prepared(tmp_path / "raw", rate=100)
    assert (manifest.card, epochs.stage.tolist()) == (card, [0, 1, 2, 3, 4] * len(names))
    assert (
        len({(entry.subject, entry.age, entry.sex) for entry in manifest.recordings} | {(epochs.subject[0], 7, "M")})
        == 1
    )
    expected = eeg([names[0], "EEG3"]) if card == "mesa" else eeg([names[0], "C4"]) - eeg([names[0], "A1"])
    np.testing.assert_allclose(epochs.signal[0, manifest.channels.index("C4-M1")], expected[:3000], atol=0.01)


def test_the_card_of_hmc(tmp_path):
    labels = ["EEG F4-M1", "EEG C4-M1", "EEG O2-M1", "EEG C3-M2", "EMG chin", "EOG E1-M2"]
    folder = night(tmp_path / "raw", labels, "recordings/SN001.edf", annotations=())
    write_edf(
        folder / "recordings/SN001_sleepscoring.edf", [], annotations=[*staged(), (33.4, 0, "Lights off@@EEG F4-A1")]
    )
    manifest, epochs = prepared(folder, card="hmc", rate=100, channels="C4-M1,E1-M2,EMG chin")
    assert (manifest.kinds, epochs.stage.tolist(), manifest.notes) == (["eeg", "eog", "emg"], [0, 1, 2, 3, 4, 2], [])


@pytest.mark.parametrize(
    ("names", "warns"),
    [
        ("1204_771 1204_9310 877_5002 3310_14", True),
        ("4410-1204 9310-1204 5002-877 1400-3310 2211-509", True),
        ("PAT00412_S55120 PAT00412_S77003 PAT00977_S10233 PAT00977_S66021", True),
        ("okafor_8812 okafor_305 lund_6621", True),
        ("control_101 control_102 patient_201 patient_202", False),
        ("1204_771 1205_9310 877_5002", False),
        (" ".join(f"2021_{number:03}" for number in range(1, 6)), False),
        (" ".join(f"{site}_{number:03}" for site in ("bern", "ulm") for number in range(1, 13)), False),
    ],
)
def test_names_that_share_a_patients_number_are_warned_of(names, warns):
    assert bool(check_similar_names(names.split())) == warns
