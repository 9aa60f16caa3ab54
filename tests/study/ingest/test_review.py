"""What `prepare` says of its own reading: the doubts, the page, and shards that an earlier reader made."""

import json
import re

import numpy as np
import pytest
from PIL import Image

import study
from study.common.stages import STAGES
from study.engine.metadata import make_metadata
from study.engine.resume import merge_stored_config
from study.ingest import inspection
from study.ingest.cohorts import convert, preparation
from study.shards.night import Night
from study.shards.simulated import Person, simulate_night
from tests.support.files import CODES, WORDS, prepared, write_edf
from tests.support.studies import planned, run_study


def test_real_nights_are_doubted_only_with_wrong_labels(real, tmp_path):
    manifest = study.prepare_cohort(real / "ucddb", tmp_path, rate=100)
    assert [entry.doubts for entry in manifest.recordings] == [[]] * 20
    assert (manifest.warnings, manifest.unused_files, manifest.skipped) == ([], [], [])
    for person in ("ucddb018", "ucddb022"):
        epochs = study.load_epochs(tmp_path, subjects=[person])

        def doubts(stage, epochs=epochs):
            night = Night(epochs.signal, epochs.epoch, stage)
            return " ".join(inspection.check_labels(night, inspection.log_spectra(night)))

        assert "no more slow-wave power" in doubts(np.array([3, 1, 2, 0, 4])[epochs.stage])
        assert re.search(r"about 5(\.5)? min earlier", doubts(np.roll(epochs.stage, 10)))
        assert "min later" in doubts(np.roll(epochs.stage, -120))


def test_the_page_puts_doubtful_nights_first_and_keeps_names_as_text(tmp_path, capsys):
    rng = np.random.default_rng(0)
    for name, shift in (("a<b>", 0), ("z", 16)):
        night = simulate_night(Person.draw(rng), 200, rng)
        write_edf(tmp_path / f"raw/{name}.edf", [("C3", night.signal_uv[:, 0].ravel())], record_s=30)
        (tmp_path / f"raw/{name}.txt").write_text(
            "\n".join(np.repeat(np.array(STAGES)[np.roll(night.stage, shift)], 3))
        )
    (tmp_path / "card.yaml").write_text(
        "recordings: (?P<person>[^/]+).edf\nhypnograms: (?P<person>[^/]+).txt\nscored_every_s: 10"
    )
    manifest, _ = prepared(tmp_path / "raw", card=str(tmp_path / "card.yaml"))
    page = (tmp_path / "raw-shards/nights.html").read_text()
    assert re.findall(r"<h2>(\S+)", page) == ["z", "a&lt;b&gt;"]
    assert page.count("Doubtful: its labels fit the signal much better about 8 min earlier") == 1
    assert [Image.open(tmp_path / "raw-shards" / name).width for name in re.findall(r'src="(.*?)"', page)] == [840] * 2
    assert capsys.readouterr().out.count("Rows: 10 s each, as told") == 1
    assert manifest.recordings[0].words == {name: name for name in STAGES}


def test_shards_of_an_earlier_reader_are_flagged_converted_again_and_never_mixed(tmp_path, monkeypatch):
    raw, out = tmp_path / "raw", tmp_path / "raw-shards"
    for name in "abcd":
        write_edf(raw / f"{name}.edf")
        (raw / f"{name}.txt").write_text("\n".join(WORDS))
    with monkeypatch.context() as patch:  # a reader that got every night backwards
        right = convert.find_scoring

        def wrong(*arguments):
            scoring = right(*arguments)
            scoring.stages[:6] = scoring.stages[5::-1].copy()
            return scoring

        for module, name, value in (
            (convert, "find_scoring", wrong),
            (convert, "READER_VERSION", 1),
            (preparation, "READER_VERSION", 1),
        ):
            patch.setattr(module, name, value)
        prepared(raw)
    manifest = json.loads((out / "manifest.json").read_text())
    del manifest["reader"]
    (out / "manifest.json").write_text(json.dumps(manifest))
    folder = run_study(tmp_path / "study", str(out), "psd", plan="grid", seeds=1)
    assert "Run `prepare` again" in folder.read_metadata().notes[0]

    assert prepared(raw)[1].stage.tolist() == CODES * 4
    plan = planned(str(out), "psd", plan="grid", seeds=1)
    assert [note for note in make_metadata(plan, "study").notes if "white noise" not in note] == []
    with pytest.raises(study.StudyError, match="the data was other"):
        merge_stored_config(folder, plan.config, plan.data)
