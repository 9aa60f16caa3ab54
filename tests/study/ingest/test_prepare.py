import json
import os

import numpy as np
import pyarrow.parquet as pq
import pytest

import study
from study.common.locations import Location
from study.ingest.cohorts.convert import Converter
from study.shards.simulated import simulated_cohort
from tests.support.files import CODES, WORDS, eeg, prepared, staged, write_edf


@pytest.fixture
def raw(tmp_path):
    for name in ("s1", "s10", "s2"):
        write_edf(tmp_path / "raw" / f"{name}.edf")
    (tmp_path / "raw" / "s10_stages.txt").write_text("\n".join(WORDS))
    return tmp_path / "raw"


def shard_times(raw):
    return {file.name: file.stat().st_mtime_ns for file in (raw.with_name("raw-shards") / "epochs").iterdir()}


def test_pairing_by_name_and_nights_without_a_hypnogram(raw):
    _, epochs = prepared(raw)
    assert epochs.stage.tolist() == [-1] * 6 + CODES + [-1] * 6
    table = pq.read_table(raw.with_name("raw-shards") / "epochs").sort_by(
        [("recording", "ascending"), ("epoch", "ascending")]
    )
    row = table.slice(7, 1).to_pylist()[0]
    np.testing.assert_allclose(
        np.frombuffer(row["signal"], "<i2") * row["scale"][0] + row["offset"][0], epochs.signal[7, 0], atol=1e-3
    )


def test_a_shard_that_was_overwritten_with_another_is_made_again(raw):
    _, before = prepared(raw)
    first, second, _ = sorted((raw.with_name("raw-shards") / "epochs").iterdir())
    second.write_bytes(first.read_bytes())
    np.testing.assert_array_equal(prepared(raw)[1].signal, before.signal)


def test_subject_patterns_and_bids(tmp_path):
    for name in ("sub-01/sub-01_ses-1_eeg", "sub-01/sub-01_ses-2_eeg", "sub-02/sub-02_ses-1_eeg"):
        write_edf(tmp_path / "raw" / f"{name}.edf")
    (tmp_path / "raw/sub-02/sub-02_ses-1_events.tsv").write_text("onset\tduration\ttrial_type\n30\t60\tN2\n")
    manifest, epochs = prepared(tmp_path / "raw")
    assert [entry.subject for entry in manifest.recordings] == ["sub-01", "sub-01", "sub-02"]
    assert epochs.stage[12:].tolist() == [2, 2]
    assert set(prepared(tmp_path / "raw", subject_pattern=r"ses-(\d)")[1].subject) == {"1", "2"}


def test_a_bad_night_is_skipped_with_its_reason(raw):
    (raw / "s2.edf").write_bytes(b"not a recording")
    (raw / "._s1.edf").write_bytes(b"a shadow from macOS")
    manifest, _ = prepared(raw)
    assert [(one.source, "EDF or BDF header" in one.reason) for one in manifest.skipped] == [("s2.edf", True)]
    assert len(manifest.recordings) == 2


def test_a_copy_is_caught_even_cropped_and_rescaled(tmp_path):
    night = eeg(0, 900)
    write_edf(tmp_path / "raw/a.edf", [("C3", night)])
    write_edf(tmp_path / "raw/b.edf", [("C3", night)], annotations=staged(WORDS * 5), patient="someone else")
    write_edf(tmp_path / "raw/c.edf", [("C3", 2 * night[9000:60000])], step=0.2)
    manifest, _ = prepared(tmp_path / "raw")
    assert [entry.name for entry in manifest.recordings] == ["b"]
    assert all("same signal as b.edf" in one.reason for one in manifest.skipped)


def test_a_second_run_does_only_what_changed(raw):
    prepared(raw)
    before = shard_times(raw)
    (raw / "s10_stages.txt").write_text("REM\n")
    (raw / "s2.edf").unlink()
    assert prepared(raw)[1].stage.tolist() == [-1] * 6 + [4]
    assert len(shard_times(raw)) == 2
    assert len(shard_times(raw).items() & before.items()) == 1


def test_an_interrupted_run_is_not_read_and_resumes(raw, monkeypatch):
    def interrupted(self, todo):
        yield self.convert(todo[0])
        self.shard_location(todo[1]).write(b"PAR1 half a shard")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Converter, "convert_all", interrupted)
        prepared(raw)
    with pytest.raises(study.StudyError, match="let it finish"):
        study.load_epochs(raw.with_name("raw-shards"))
    before = shard_times(raw)
    assert len(prepared(raw)[1].stage) == 18
    assert len(shard_times(raw).items() & before.items()) == 1


def test_damage_and_newer_formats_are_named(raw):
    prepared(raw)
    out = raw.with_name("raw-shards")
    with next(out.rglob("*.parquet")).open("r+b") as file:
        file.seek(9000, os.SEEK_SET)
        file.write(b"rot")
    with pytest.raises(study.StudyError, match="cannot read the shard"):
        study.load_epochs(out)
    (out / "manifest.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(study.StudyError, match="Upgrade"):
        study.load_epochs(out)


def test_another_cohorts_shards_are_not_overwritten(raw, tiny):
    with pytest.raises(study.StudyError, match="another cohort"):
        study.prepare_cohort(raw, tiny)


def test_the_simulated_cohort_is_seeded_and_marked(tmp_path, tiny):
    again = simulated_cohort(Location.of(tmp_path), people=2, epochs=24)
    np.testing.assert_array_equal(study.load_epochs(tmp_path).signal, study.load_epochs(tiny).signal[:96])
    assert again.manifest.simulated


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_only_the_listed_recordings_are_prepared(tmp_path, encoding):
    for name in ("anna", "bert", "carl"):
        write_edf(tmp_path / f"raw/{name}.edf", [("C3", eeg(name, 90))], annotations=staged(["W", "N2", "N2"]))
    (tmp_path / "raw/list.txt").write_bytes('# chosen\r\n"Anna" \r\n\r\ncarl.edf\r\ndora'.encode(encoding))
    manifest = study.prepare_cohort(tmp_path / "raw", tmp_path / "out", only="list.txt")
    assert [entry.subject for entry in manifest.recordings] == ["anna", "carl"]
    assert "1 are not here: dora" in " ".join(manifest.notes)
    (tmp_path / "raw/list.txt").write_text("dora")
    with pytest.raises(study.StudyError, match="names none of these recordings"):
        study.prepare_cohort(tmp_path / "raw", tmp_path / "out", only="list.txt")
