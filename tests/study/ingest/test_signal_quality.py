"""Signal that reads without an error and is no EEG, and copies that do not look like their original."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import study
from study.common.errors import StudyError
from study.common.locations import Location
from study.ingest.cohorts.summary import cohort_warnings
from study.shards.manifest import Cohort
from study.shards.night import Night, find_copies
from study.shards.quality import judge_signal
from tests.support.files import prepared, staged, write_edf
from tests.support.studies import SMALL, planned, run_study

RATE = 128
STAGES = ["W"] * 10 + ["2"] * 20 + ["3"] * 15 + ["R"] * 15
SECONDS = np.arange(30 * RATE) / RATE


def brain(seed, slow=20):
    """Epochs × samples: a 1/f background, with slow waves in N3 and alpha in wake."""
    rng = np.random.default_rng(seed)
    hz = np.fft.rfftfreq(30 * RATE, 1 / RATE)
    spectrum = rng.normal(size=(len(STAGES), len(hz), 2)) @ [1, 1j] * (hz > 0.4) / hz.clip(0.4) ** 0.8
    values = np.fft.irfft(spectrum)
    values *= 15 / values.std()
    for row, stage in zip(values, STAGES, strict=True):
        size, frequency = {"W": (12, 10), "3": (2 * slow, 1)}.get(stage, (3, 5))
        row += size * np.sin(2 * np.pi * frequency * rng.uniform(0.8, 1.2) * SECONDS + rng.uniform(0, 7))
    return values


def noise(size, like):
    return np.random.default_rng(int(np.abs(like).sum())).normal(0, size, like.shape)


FAULTS = {
    "large noise": ("n", "loose lead", lambda x: noise(90, x)),
    "a dead input's own noise": ("n", "loose lead", lambda x: noise(0.5, x)),
    "hum at 60 Hz": ("h", "mains hum", lambda x: 90 * np.sin(2 * np.pi * 60 * SECONDS) + noise(3, x)),
    "hum over the EEG": ("h", "mains hum", lambda x: 300 * np.sin(2 * np.pi * 50 * SECONDS) + x),
    "both rails": ("c", "clipped", lambda x: (1500 * np.sin(2 * np.pi * 0.2 * SECONDS) + x).clip(-400, 400)),
    "one rail": ("c", "clipped", lambda x: (x + 390).clip(-400, 400)),
    "too much gain for the range": ("c", "clipped", lambda x: (60 * x).clip(-400, 400)),
    "stuck at a rail": ("f", "stuck", lambda x: 0 * x + 400),
    "a gain that is switched up": ("g", "gain", lambda x: 15 * x),
    "a gain that is switched down": ("g", "gain", lambda x: x / 25),
}


def write_night(folder, name, values, **options):
    write_edf(folder / f"{name}.edf", [("C4-A1", values.ravel())], rate=RATE, annotations=staged(STAGES), **options)


def write_cohort(folder, spoil=lambda x: x, rows=slice(36, 60), spoilt=(3,), people=5):
    for number in range(1, people + 1):
        values = brain(number)
        if number in spoilt:
            values[rows] = spoil(values[rows])
        write_night(folder, f"p{number}", values)
    return folder


def shards_of(folder):
    return folder.with_name(folder.name + "-shards")


def warnings_of(folder):
    return " ".join(cohort_warnings(Cohort.open(Location.of(shards_of(folder)))))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_spoilt_stretch_is_marked_kept_and_named_with_its_cause(tmp_path, capsys, fault):
    mark, cause, spoil = FAULTS[fault]
    manifest, epochs = prepared(write_cohort(tmp_path / "lab", spoil))
    marks = {entry.name: entry.quality.get("C4-A1") for entry in manifest.recordings if entry.quality}
    assert list(marks) == ["p3"]
    assert (marks["p3"][:36], marks["p3"][36:].count(mark) >= 22) == ("." * 36, True)
    assert len(epochs.signal) == 5 * len(STAGES)
    [line] = [line for line in capsys.readouterr().out.splitlines() if line.startswith("Doubtful")]
    for text in (line, warnings_of(tmp_path / "lab"), (tmp_path / "lab-shards/nights.html").read_text()):
        assert "p3" in text
        assert cause in text


def test_rails_are_found_after_resampling(tmp_path):
    manifest, _ = prepared(write_cohort(tmp_path / "lab", FAULTS["both rails"][2]), rate=100)
    assert manifest.recordings[2].quality["C4-A1"] == "." * 36 + "c" * 24


@pytest.mark.parametrize(("gain", "words"), [(12, "12 times larger"), (0.1, "10 times smaller")])
def test_a_night_at_another_gain_is_named_until_the_cohort_is_like_it(tmp_path, gain, words):
    write_cohort(tmp_path / "lab", lambda x: gain * x, slice(None))
    assert [set(entry.is_doubtful(["C4-A1"])) for entry in prepared(tmp_path / "lab")[0].recordings][1:3] == [{0}, {1}]
    assert f"p3: C4-A1 is {words}" in warnings_of(tmp_path / "lab")
    for number in (1, 2, 4, 5):
        write_night(tmp_path / "lab", f"p{number}", gain * brain(number))
    assert not any(entry.quality for entry in prepared(tmp_path / "lab")[0].recordings)


def test_a_cohort_that_is_implausible_as_a_whole_reaches_the_study(tmp_path):
    write_night(tmp_path / "lab", "p1", brain(1), unit="mV")
    prepared(tmp_path / "lab")
    assert "The amplitude of p1 is implausible" in warnings_of(tmp_path / "lab")


def test_a_childs_slow_waves_movement_and_a_still_body_are_no_faults():
    values = brain(0, slow=110)
    values[:10] += noise(25, values[:10]) * (np.sin(SECONDS / 3) > 0.5) + 300 * np.exp(-((SECONDS - 9) ** 2))
    values[12, 500:520] += 2000
    signal = np.stack([values, 0 * values], 1)
    assert judge_signal(signal, ["C4", "Position"], ["eeg", "other"])[0] == {}


def test_on_real_nights_few_epochs_are_doubted_and_no_night_is_named(real, tmp_path, capsys):
    manifest = study.prepare_cohort(real / "ucddb", tmp_path, trim_wake=np.inf)
    with (real / "expected/ucddb.csv").open() as file:
        assert sum(entry.epochs for entry in manifest.recordings) == sum(int(r["epochs"]) for r in csv.DictReader(file))
    marks = "".join(marks for entry in manifest.recordings for marks in entry.quality.values()).replace(".", "")
    assert marks.count("f") >= 76  # those that are flat throughout
    assert len(marks) - marks.count("f") < 25
    assert "No night has a long stretch" in capsys.readouterr().out


def test_older_shards_are_judged_without_their_recordings_and_stay_the_same_cohort(tmp_path):
    folder = write_cohort(tmp_path / "lab", FAULTS["large noise"][2])
    expected, _ = prepared(folder)
    shutil.rmtree(folder)
    shards = shards_of(folder)
    shutil.rmtree(shards / "nights")
    content = json.loads((shards / "manifest.json").read_text())
    for entry in content["recordings"]:
        del entry["quality"], entry["amplitude_uv"]
    (shards / "manifest.json").write_text(json.dumps(content))
    before = Cohort.open(Location.of(shards)).fingerprint
    assert f"sleepsweep prepare {shards} --out {shards}" in warnings_of(folder)
    with pytest.raises(StudyError, match="needs shards whose signal is judged"):
        _ = planned(str(shards), plan="grid", set=SMALL | {"pretext_epochs": "clean"}).initial_runs
    with pytest.raises(StudyError, match="other flags cannot change"):
        study.prepare_cohort(shards, shards, rate=100)
    judged = study.prepare_cohort(shards, shards)
    assert [entry.quality for entry in judged.recordings] == [entry.quality for entry in expected.recordings]
    assert Cohort.open(Location.of(shards)).fingerprint == before
    assert "loose lead" in warnings_of(folder)
    assert len(list((shards / "nights").iterdir())) == 5


def test_clean_epochs_alone_are_pretrained_on_and_the_doubtful_are_scored_apart(tmp_path):
    folder = write_cohort(tmp_path / "lab", FAULTS["large noise"][2], slice(20, 40), spoilt=(1, 4, 5), people=6)
    prepared(folder)
    split = {"pretext": ["p1", "p2"], "train": ["p2", "p6"], "validation": ["p3"], "test": ["p4", "p5"]}
    options = {"plan": "grid", "seeds": 2, "set": SMALL, "split": split, "vary": {"pretext_epochs": "all,clean"}}
    stored = run_study(tmp_path / "study", str(shards_of(folder)), **options)
    trials = [run for run in stored.read_runs() if run.role == "trial"]
    assert {(run.params["pretext_epochs"], run.epochs_given) for run in trials} == {("all", 120), ("clean", 100)}
    for run in trials:
        clean, doubtful = (run.staging("test", task).pooled() for task in ("clean", "doubtful"))
        assert doubtful.sum(1).tolist() == [0, 0, 20, 20, 0]
        assert (clean + doubtful == run.staging("test").pooled()).all()
    page = Path(study.build_report(stored.root.uri)).read_text()
    assert "Clean and doubtful signal" in page
    assert "40 of 2 people" in page
    assert "p4: C4-A1 is white noise" in page


def test_only_the_channels_that_a_run_reads_make_an_epoch_doubtful(tmp_path):
    for number in range(1, 5):
        signals = [("C4-A1", brain(number).ravel()), ("C3-A2", brain(number + 9).ravel() * (number > 1))]
        write_edf(tmp_path / f"lab/p{number}.edf", signals, rate=RATE, annotations=staged(STAGES))
    prepared(tmp_path / "lab", channels="C4-A1,C3-A2")
    split = {"pretext": ["p1", "p2"], "train": ["p2"], "validation": ["p3"], "test": ["p4"]}
    for channels, people in (("all", ["p2"]), ("C4-A1", ["p1", "p2"])):
        settings = SMALL | {"pretext_epochs": "clean", "channels": channels}
        plan = planned(str(tmp_path / "lab-shards"), plan="grid", set=settings, split=split)
        assert [entry.name for entry, _ in plan.data.pretext_rows(plan.initial_runs[0])] == people


COPIES = {
    "upside down": lambda x: -x,
    "in steps of 3 µV": lambda x: np.round(x / 3) * 3,
    "cropped, upside down and rounded": lambda x: np.round(-x[17:45]) + 40,
    "at twice the rate": lambda x: np.repeat(x, 2, axis=1),
}


def entry_of(values, name):
    return Night(values[:, None], np.arange(len(values)), np.zeros(len(values), int)).quantize(name, name, name)[0]


@pytest.mark.parametrize("change", COPIES)
def test_a_copy_is_found_and_other_nights_are_not(change):
    nights = [brain(seed) for seed in range(8)]
    entries = [entry_of(values, str(index)) for index, values in enumerate([*nights, COPIES[change](nights[5])])]
    assert find_copies(entries) == {8: 5}


@pytest.mark.parametrize("pattern", ["SC4{}E0", "sc4{}e0_clean", "SC4{}", "EEG_ST7{}J0"])
def test_sleep_edf_nights_are_one_person_under_any_name(tmp_path, pattern):
    for number, night in enumerate(["001", "002", "011", "012"]):
        write_night(tmp_path / "lab", pattern.format(night), brain(number))
    people = [entry.subject for entry in prepared(tmp_path / "lab")[0].recordings]
    assert people[0] == people[1] != people[2] == people[3]


def test_recorders_that_differ_only_in_their_filters_are_told_apart(tmp_path):
    for number, filters in enumerate(["HP:0.3Hz LP:35Hz", "hp: 0.3 Hz  LP:35Hz", "HP:0.5Hz LP:35Hz"]):
        write_night(tmp_path / "lab", f"p{number}", brain(number), filters=filters)
    first, second, third = (entry.recorder for entry in prepared(tmp_path / "lab")[0].recordings)
    assert first == second != third


def test_predict_gives_the_embeddings_of_the_shards_and_names_bad_signal(tmp_path, capsys):
    folder = write_cohort(tmp_path / "lab", FAULTS["hum over the EEG"][2])
    prepared(folder)
    stored = run_study(tmp_path / "study", str(shards_of(folder)), plan="grid", seeds=1, set=SMALL)
    study.predict_night(stored.root.uri, folder / "p3.edf", embeddings=tmp_path / "night.npy")
    assert "in 24 epochs, C4-A1 is mains hum" in capsys.readouterr().out
    signal = torch.tensor(study.load_epochs(shards_of(folder), subjects=["p3"]).signal)
    expected = study.load_encoder(stored.root.uri)(signal).detach().numpy()
    assert np.load(tmp_path / "night.npy") == pytest.approx(expected, abs=2e-5)


def test_a_channel_that_is_pinned_at_a_rail_is_found_after_any_resampling(tmp_path):
    manifest, _ = prepared(write_cohort(tmp_path / "lab", lambda x: (x + 450).clip(max=400)), rate=100)
    assert "." not in manifest.recordings[2].quality["C4-A1"][36:]


def test_of_two_copies_the_unspoilt_one_is_kept(tmp_path):
    write_night(tmp_path / "lab", "a", np.concatenate([brain(1)[:40], 0 * brain(1)[40:]]))
    write_night(tmp_path / "lab", "whole", brain(1))
    assert [entry.name for entry in prepared(tmp_path / "lab")[0].recordings] == ["whole"]
