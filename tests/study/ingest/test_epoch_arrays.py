"""Nights that a script has already converted: `.npz` files of epochs, and Dreem's HDF5."""

import json

import h5py
import numpy as np
import pytest

from study.common.errors import StudyError
from tests.support.files import CODES, eeg, prepared, write_edf


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def save(folder, name="SC4001E0", **changes):
    folder.mkdir(exist_ok=True)
    content = {"x": eeg(name).reshape(6, 3000, 1).astype("f4"), "y": np.array(CODES, "i4"), "fs": 100.0}
    content |= {"ch_label": "EEG Fpz-Cz", "header_raw": {"local_subject_id": Trap(folder / "sprung")}} | changes
    np.savez(folder / f"{name}.npz", **{key: value for key, value in content.items() if value is not None})
    return folder


def test_the_scripts_files_come_back_as_they_were_with_a_persons_nights_together(tmp_path):
    for name in ("SC4001E0", "SC4002E0", "SC4011E0"):
        save(tmp_path / "raw", name)
    manifest, epochs = prepared(tmp_path / "raw", unit="uV")
    assert (manifest.channels, manifest.rate_hz) == (["EEG Fpz-Cz"], 100)
    assert [entry.subject for entry in manifest.recordings] == ["SC400", "SC400", "SC401"]
    assert epochs.stage.tolist() == CODES * 3
    np.testing.assert_allclose(epochs.signal[:6].ravel(), eeg("SC4001E0"), atol=0.01)
    assert not (tmp_path / "raw/sprung").exists()


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)])
def test_several_channels_in_either_order_of_axes(axes, tmp_path):
    signal = np.stack([eeg(name).reshape(6, 3000) for name in "ab"], 1)
    folder = save(tmp_path / "raw", "p1", x=1e-6 * signal.transpose(axes), ch_label=["C3-M2", "EOG"], unit="V")
    manifest, epochs = prepared(folder, channels="C3-M2,EOG")
    assert manifest.kinds == ["eeg", "eog"]
    np.testing.assert_allclose(epochs.signal, signal, atol=0.01)


@pytest.mark.parametrize(
    ("changes", "asked", "answer"),
    [
        ({}, "--unit", {"unit": "uV"}),
        ({"name": "0417", "unit": "uV"}, "whose night it is.*--subject-pattern", {"subject_pattern": "(.+)[.]"}),
        ({"fs": None, "y": None, "unit": "uV"}, "give --rate 100", {"rate": 100}),
        ({"y": [0, 1, 2, 4, 5, 2], "unit": "uV"}, "--stage-codes", {"stage_codes": "0=W,1=N1,2=N2,4=N3,5=REM"}),
    ],
)
def test_what_a_file_does_not_say_is_asked_for(changes, asked, answer, tmp_path):
    folder = save(tmp_path / "raw", **changes)
    with pytest.raises(StudyError, match=asked):
        prepared(folder)
    assert prepared(folder, **answer)[1].stage.tolist() == ([-1] * 6 if "fs" in changes else CODES)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"fs": 150}, {}, "last 20 s"),
        ({"fs": None}, {"rate": 50}, "last 60 s"),
        ({"fs": None}, {"rate": 100}, "bare numbers"),
        ({"y": [0, 1]}, {}, "a number for each of its 6 epochs"),
        ({"subject": [1, 1, 1, 2, 2, 2]}, {}, "several people"),
        ({"x": np.array([{}], object)}, {}, "Nothing is unpickled"),
    ],
)
def test_a_file_that_cannot_be_read_rightly_is_refused(changes, options, message, tmp_path):
    with pytest.raises(StudyError, match=message):
        prepared(save(tmp_path / "raw", **changes), unit="uV", **options)


def test_arrays_beside_other_recordings_are_left_alone(tmp_path):
    save(tmp_path / "raw")
    write_edf(tmp_path / "raw/anna.edf")
    manifest = prepared(tmp_path / "raw")[0]
    assert ([entry.name for entry in manifest.recordings], manifest.unused_files) == (["anna"], ["SC4001E0.npz"])


def test_a_folder_of_pickles_is_told_why_it_is_not_read(tmp_path):
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/train.pt").write_bytes(b"")
    with pytest.raises(StudyError, match="pickles are not opened"):
        prepared(tmp_path / "raw")


def write_dreem(folder, described, stages=(0, 1, -1, 3, 4, 2)):
    folder.mkdir()
    paths = ["signals/eeg/C3_M2", "signals/eog/EOG1", "signals/emg/ECG"]
    with h5py.File(folder / "0d79f4b1-e74f-5e87-8e42-f9dd7112ada5.h5", "w") as file:
        file["hypnogram"] = stages
        for path in paths:
            file[path] = eeg(path, rate=250)
            if not described:
                file[path].parent.attrs.update(fs=250, unit=np.bytes_("uV"))
        if described:
            file.attrs["description"] = json.dumps([{"path": path, "fs": 250, "unit": "uV"} for path in paths])
    return folder


@pytest.mark.parametrize("described", [True, False])
def test_dreems_files(described, tmp_path):
    folder = write_dreem(tmp_path / "raw", described)
    with pytest.raises(StudyError, match="--subject-pattern"):
        prepared(folder)
    manifest, epochs = prepared(folder, card="dod", channels="C3-M2,EOG1,ECG")
    assert (manifest.kinds, manifest.rate_hz, epochs.stage.tolist()) == (["eeg", "eog", "ecg"], 250, [0, 1, 3, 4, 2])
    np.testing.assert_allclose(epochs.signal[2, 0], eeg("signals/eeg/C3_M2", rate=250)[22500:30000], atol=0.01)


def test_a_dreem_file_whose_stages_do_not_fit_is_refused(tmp_path):
    with pytest.raises(StudyError, match="do not fit"):
        prepared(write_dreem(tmp_path / "raw", True, [0, 1, 2] * 3), card="dod")
