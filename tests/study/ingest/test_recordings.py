import edfio
import mne
import numpy as np
import pandas as pd
import pytest
import wfdb

from study.common.channels import canonical_name
from study.common.errors import StudyError
from study.ingest.recordings.channels import microvolts_per
from study.ingest.recordings.formats import open_recording
from tests.support.files import CODES, eeg, prepared, staged, write_edf

X, Y = eeg("x"), eeg("y")


@pytest.fixture
def raw(tmp_path):
    return tmp_path / "raw"


def same(epochs, *channels, error=1e-3):
    np.testing.assert_allclose(epochs.signal.transpose(1, 0, 2).reshape(len(channels), -1), channels, atol=error)


def notes(manifest):
    return " ".join(note for entry in manifest.recordings for note in entry.notes)


def test_ucddb_gives_the_expected_counts(real, tmp_path):
    (tmp_path / "ucddb").symlink_to(real / "ucddb")
    _, epochs = prepared(tmp_path / "ucddb", rate=100)
    expected = pd.read_csv(real / "expected" / "ucddb.csv")
    assert len(epochs.stage) == expected.epochs.sum()
    for _, name, *counts in expected.itertuples():
        own = epochs.recording == name
        flat = (np.ptp(epochs.signal[own], axis=-1) == 0).sum()
        assert [own.sum(), *np.bincount(epochs.stage[own], minlength=5), flat, *epochs.epoch[own][[0, -1]]] == counts


def test_every_real_file_reads_as_mne_reads_it(real):
    compared = 0
    for path in (real / "edf").iterdir():
        read = mne.io.read_raw_bdf if path.suffix == ".bdf" else mne.io.read_raw_edf
        for index, channel in enumerate(open_recording(path).channels):
            if (factor := microvolts_per(channel.unit)) and channel.label.isascii() and index < 25:
                theirs = read(path, include=[channel.label], verbose="error").get_data()[0] * 1e6
                np.testing.assert_allclose(channel.read() * factor, theirs, atol=1e-3, rtol=1e-6)
                compared += 1
    assert compared > 20


def test_real_oddities(real, raw):
    assert "中文测试八个字" in [note.text for note in open_recording(real / "edf" / "test_utf8.edf").annotations]
    assert open_recording(real / "edf" / "test_subsecond.edf").start.time_s % 1 == pytest.approx(0.3945, abs=1e-3)
    raw.mkdir()
    (raw / "night.edf").symlink_to(real / "edf" / "subject1.edf")
    manifest, epochs = prepared(raw)
    assert {"C3-M2", "C4-M1"} <= set(manifest.channels)
    assert epochs.signal.shape == (4, len(manifest.channels), 6000)


@pytest.mark.parametrize(
    ("unit", "per_uv"),
    [
        ("uV", 1),
        ("µV", 1),
        (b"\xb5V", 1),
        ("μV", 1),
        (b"\x83\xcaV", 1),
        ("UV", 1),
        ("mV", 1e-3),
        ("V", 1e-6),
        ("Volt", 1e-6),
    ],
)
def test_units(raw, unit, per_uv):
    write_edf(raw / "a.edf", [("C3", X * per_uv)], unit=unit, step=0.1 * per_uv)
    same(prepared(raw)[1], X)


def test_a_missing_or_wrong_unit_is_never_guessed(raw):
    write_edf(raw / "a.edf", [("C3", X)], unit="")
    with pytest.raises(StudyError, match=r"no unit.*--unit"):
        prepared(raw)
    same(prepared(raw, unit="uV")[1], X)
    write_edf(raw / "a.edf", [("C3", X)], unit="V")
    assert "implausible" in notes(prepared(raw)[0])
    same(prepared(raw, unit="uV")[1], X)


@pytest.mark.parametrize(("name", "record_s"), [("a.EDF", 0.5), ("a.rec", 30), ("a.data", 4), ("a", 60)])
def test_any_extension_and_record_length(raw, name, record_s):
    write_edf(raw / name, [("C3", X)], record_s=record_s)
    same(prepared(raw)[1], X)


def test_bdf_wfdb_and_fif(raw):
    raw.mkdir()
    edfio.Bdf([edfio.BdfSignal(X, 100, label="C3", physical_dimension="uV")]).write(raw / "a.edf")
    wfdb.wrsamp("b", 100, ["mV"], ["C3"], Y[:, None] / 1000, fmt=["16"], write_dir=str(raw))
    info = mne.create_info(["C3"], 100, "eeg")
    mne.io.RawArray(eeg("z")[None] * 1e-6, info, verbose="error").save(raw / "c_raw.fif", verbose="error")
    same(prepared(raw)[1], np.concatenate([X, Y, eeg("z")]), error=0.01)


@pytest.mark.parametrize("records", [-1, 180])
def test_an_unknown_record_count_and_a_cut_off_record(raw, records):
    path = write_edf(raw / "a.edf", [("C3", X)], records=records)
    path.write_bytes(path.read_bytes()[:-50])
    manifest, epochs = prepared(raw)
    same(epochs, X[:15000])
    assert "cut off" in notes(manifest)


def test_duplicate_dummy_and_non_ascii_channels(raw):
    signals = [("-", 0 * X), ("C3-A2", 0 * X), ("C3-A2", X), (b"Temp\xe9rature", Y[:180], 1)]
    write_edf(
        raw / "a.edf", signals, annotations=[*staged(), (3, 0, b"\xe9veil \xfc")], patient=b"X F 02-MAY-1951 M\xfcller"
    )
    manifest, epochs = prepared(raw)
    same(epochs, X)
    assert epochs.stage.tolist() == CODES
    assert "number 2 was used" in notes(manifest)
    for file in (path for path in raw.with_name("raw-shards").rglob("*") if path.is_file()):
        assert not any(secret in file.read_bytes() for secret in (b"ller", b"MAY-1951"))


def test_channel_spellings_and_derivations(raw):
    assert len({canonical_name(name) for name in ("EEG C3-A2", "c3_m2", "C3A2", "C3:M2", "EEG-C3 - A2")}) == 1
    write_edf(raw / "a.edf", [("eeg c3_m2", X)])
    write_edf(raw / "b.edf", [("EEG C3-REF", X), ("EEG A2-REF", Y)])
    write_edf(raw / "c.edf", [("A2-C3", Y)])
    write_edf(raw / "d.edf", [("C4-A1", eeg("d"))])
    manifest, epochs = prepared(raw, channels="C3-A2")
    same(epochs, np.concatenate([X, X - Y, -Y]))
    assert "no channel C3-A2" in manifest.skipped[0].reason


@pytest.mark.parametrize("rate", [125, 128, 200, 256, 512])
def test_mixed_rates_resample_without_aliasing_or_delay(raw, rate):
    def wave(hz, at):
        return 100 * np.sin(2 * np.pi * hz * np.arange(180 * at) / at)

    write_edf(raw / "a.edf", [("C3", wave(40, rate) + wave(51, rate) + 1000, rate), ("C4", X)])
    _, epochs = prepared(raw, rate=100)
    np.testing.assert_allclose(epochs.signal[:, 0].ravel()[200:-200], wave(40, 100)[200:-200] + 1000, atol=0.2)
    np.testing.assert_allclose(epochs.signal[:, 1].ravel(), X, atol=1e-3)


def test_gaps_stay_gaps_and_nothing_is_filtered_across_one(raw):
    ripple = np.round(np.sin(np.arange(7680)), 1)
    signal, onsets = np.concatenate([ripple - 900, ripple + 900]), np.r_[0:60, 110:170]
    write_edf(raw / "a.edf", [("C3", signal)], rate=128, onsets=onsets, annotations=staged())
    _, epochs = prepared(raw, rate=100)
    assert (epochs.epoch.tolist(), epochs.stage.tolist()) == ([0, 1, 4], [0, 1, 4])
    assert np.abs(np.abs(epochs.signal) - 900).max() < 2


def test_shards_are_small_and_exact_even_at_full_scale(raw):
    loud = np.random.default_rng(0).integers(-32000, 32000, 360_000) / 10
    write_edf(raw / "a.edf", [("C3", loud)])
    same(prepared(raw)[1], loud)
    assert next(raw.with_name("raw-shards").rglob("*.parquet")).stat().st_size < 2.05 * len(loud)
