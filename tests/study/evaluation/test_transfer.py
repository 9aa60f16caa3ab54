"""Targets, other cohorts and several cohorts for pretraining, in studies that run in this process."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import study
from study.__main__ import main
from study.common.errors import StudyError
from study.common.locations import Location
from study.engine.resume import find_study
from study.plans.config_loading import make_config
from study.plans.other_cohorts import people_in_both
from study.shards.codec import write_shard
from study.shards.manifest import Cohort, Manifest
from study.shards.night import Night
from study.shards.simulated import Person, simulate_night
from tests.support.files import eeg, staged, write_edf
from tests.support.studies import SMALL, planned, run_study

CHANNELS = ["Fpz-Cz", "Pz-Oz"]
GRID = {"plan": "grid", "seeds": 2, "set": SMALL}


def write_cohort(folder, prefix, seed, people=30, scored=True, order=(0, 1), channels=CHANNELS):
    """Every second person is a patient, with three times the beta activity. `bmi` is noise."""
    entries, lines = [], ["participant_id\tdiagnosis\tbmi\tage\tsex"]
    for number in range(people):
        rng, name = np.random.default_rng([seed, number]), f"{prefix}{number:02}"
        person = Person.draw(rng)
        night = simulate_night(replace(person, rhythms=person.rhythms * [1, 1, 1, 1 + 2 * (number % 2), 1]), 16, rng)
        night.signal_uv = np.ascontiguousarray(night.signal_uv[:, list(order)])
        night.stage = night.stage if scored else np.full(16, -1)
        entry, epochs = night.quantize(f"{name}-1", name, name)
        entry.shard = f"{name}.parquet"
        write_shard(Location.of(folder / "epochs" / entry.shard), entry, epochs)
        entries.append(entry)
        values = [["control", "patient"][number % 2], f"{rng.uniform(20, 40):.4f}", f"{person.age:.0f}"]
        lines.append("\t".join([name, *values, rng.choice(["F", "M"])]))
    Manifest(cohort=prefix, channels=[channels[index] for index in order], rate_hz=100, recordings=entries).save(
        Location.of(folder)
    )
    (folder / "participants.tsv").write_text("\n".join(lines))
    return str(folder)


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    root = tmp_path_factory.mktemp("cohorts")
    return {
        "home": write_cohort(root / "home", "h", 1, people=40),
        "clinic": write_cohort(root / "clinic", "c", 2, people=12),
        "swapped": write_cohort(root / "swapped", "w", 2, people=12, order=(1, 0)),
        "unscored": write_cohort(root / "unscored", "u", 3, scored=False),
    }


@pytest.fixture(scope="module")
def everything(cohorts, tmp_path_factory):
    others = [cohorts["clinic"], cohorts["swapped"]]
    folder = tmp_path_factory.mktemp("workspace") / "all"
    options = {"target": ["diagnosis", "bmi"], "test_data": others, "reuse": True}
    return run_study(folder, cohorts["home"], ["contrawr", "log-spectrum"], **options, **GRID)


def test_one_study_reports_staging_a_planted_diagnosis_and_another_cohort(everything, cohorts):
    found = study.load_findings(everything.root).set_index(["metric", "about"])
    assert found.verdict["diagnosis_auroc", "Log spectrum vs Guessing"] == "yes"
    assert found.estimate["diagnosis_auroc", "Log spectrum, on clinic"] > 0.9
    assert found.estimate["diagnosis_auroc", "Age and sex"] < 0.75
    assert "yes" not in set(found.verdict["bmi_mae"].filter(like="vs Guessing"))
    assert 3 < found.estimate["bmi_mae", "ContraWR+"] < 8
    assert ("macro_f1", "ContraWR+ vs the test people, on clinic") in found.index
    table = study.load_results(everything.root)
    assert table[["val_diagnosis_auroc", "test_bmi_mae", "on_clinic_macro_f1"]].notna().all(axis=None)
    assert table.on_swapped_macro_f1.tolist() == table.on_clinic_macro_f1.tolist()

    study.build_report(everything.root)
    root = Path(everything.root)
    shown = "".join(file.read_text() for file in [root / "report.html", *root.glob("*.csv"), *root.glob("tables/*")])
    values = [line.split("\t")[2] for line in Path(cohorts["home"], "participants.tsv").read_text().splitlines()[1:]]
    assert "the ranking of the methods" in shown
    assert [value for value in values if value in shown] == []


def test_they_change_no_network_and_no_staging_score_and_reuse_the_networks(everything, cohorts):
    plain = run_study(everything.workspace / "plain", cohorts["home"], "contrawr", reuse=True, **GRID)
    before = {run.key: run for run in everything.read_runs()}
    trained = [run for run in plain.read_runs() if run.method == "contrawr"]
    assert [run.reused_from for run in trained] == ["all", "all"]
    assert [run.staging("test") for run in trained] == [before[run.key].staging("test") for run in trained]
    config = make_config(everything.config_file.uri, {"name": "all", "target": "bmi"})
    with pytest.raises(StudyError, match="the values of its targets, or its --test-data, were others"):
        find_study(config, everything.workspace, download=False)


def test_a_network_is_chosen_by_its_method(everything, capsys, tmp_path):
    best = study.load_results(everything.root).query("method == 'contrawr'").sort_values("val_macro_f1").seed.iloc[-1]
    assert study.load_encoder(everything.root, method="contrawr").description == f"ContraWR+, seed {best}, of all"
    assert f"ContraWR+, seed {best}" in capsys.readouterr().out
    write_edf(tmp_path / "night.edf", [(name, eeg(name)) for name in CHANNELS])
    study.predict_night(everything.root, tmp_path / "night.edf", out=tmp_path / "n.csv", method="band-power")
    assert "staged by Band power" in capsys.readouterr().out
    with pytest.raises(StudyError, match=r"no finished run of moco.*contrawr"):
        study.export_model(everything.root, tmp_path / "m.pt2", method="moco")


@pytest.mark.slow
def test_a_search_on_a_target_never_sees_the_test_peoples_values(cohorts, tmp_path, monkeypatch):
    monkeypatch.setattr("study.plans.search.FIRST_RUNG_STEPS", 1)
    options = {"target": "bmi", "metric": "bmi_mae", "trials": 2, "seeds": 2, "search_lag": 1}
    options |= {"set": SMALL, "vary": {"sigma": "1:4"}}
    first = run_study(tmp_path / "first", cohorts["home"], **options)
    [split] = first.read_splits()
    rows = [line.split("\t") for line in Path(cohorts["home"], "participants.tsv").read_text().splitlines()]
    lines = [f"{name},{80 - float(bmi) if name in split['test'] else bmi}" for name, _, bmi, *_ in rows]
    (tmp_path / "other.csv").write_text("\n".join(lines))
    second = run_study(tmp_path / "second", cohorts["home"], people=tmp_path / "other.csv", **options)
    tables = [study.load_results(one.root) for one in (first, second)]
    assert tables[0].val_bmi_mae.tolist() == tables[1].val_bmi_mae.tolist()
    assert (tables[0].test_bmi_mae < tables[1].test_bmi_mae - 5).all()
    trials = [run for run in first.read_runs() if run.trial is not None]
    assert all(run.rung_scores and run.outcomes["bmi_mae"]["test"].subjects == split["test"] for run in trials)
    assert first.read_results().best_trial("contrawr").trial == tables[0].query("role == 'trial'").val_bmi_mae.argmin()
    assert "share of bmi error removed" in Path(study.build_report(first.root)).read_text()


@pytest.mark.parametrize("folds", [None, 3])
def test_a_cohort_without_hypnograms(cohorts, tmp_path, folds):
    made = run_study(tmp_path / "s", cohorts["unscored"], "log-spectrum", target="diagnosis", folds=folds, plan="grid")
    found = study.load_findings(made.root).set_index("about")
    assert set(found.metric) == {"diagnosis_auroc"}
    assert found.estimate["Log spectrum"] > 0.9
    assert len(made.read_results().representative_arms[0].test.people) == 30
    assert "Stage by stage" not in Path(study.build_report(made.root)).read_text()
    with pytest.raises(StudyError, match="had no hypnograms"):
        study.predict_night(made.root, "night.edf")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("unscored", {}, "give a --target"),
        ("unscored", {"target": "bmi", "methods": "supervised"}, "learns from stage labels"),
        ("unscored", {"target": "bmi", "metric": "kappa"}, "takes hypnograms"),
        ("home", {"target": "bmi", "metric": "bmi_auroc"}, "The targets have bmi_mae"),
        ("home", {"people": "x.csv"}, "--target"),
        ("clinic", {"target": "diagnosis", "metric": "diagnosis_auroc", "plan": "search"}, "--groups test=0.4"),
        ("home", {"test_data": "unscored"}, "nothing to score"),
        ("home", {"test_data": "home"}, "40 of its 40 people"),
        ("home", {"test_data": "clinic", "pretext_data": "clinic"}, "12 of its 12 people"),
        ("home", {"pretext_data": ["clinic", "swapped"]}, "does not line up"),
        ("home", {"pretext_data": ["clinic", "unscored"], "set": {"pretext_cohorts": "x"}}, "any of clinic, unscored"),
    ],
)
def test_what_cannot_be_answered_is_refused(cohorts, monkeypatch, data, options, message):
    monkeypatch.chdir(Path(cohorts["home"]).parent)
    with pytest.raises(StudyError, match=message):
        planned(cohorts[data], **{"plan": "grid"} | options)


def test_people_in_both_cohorts_are_left_out_by_signal_or_by_name(cohorts, tmp_path):
    renamed = write_cohort(tmp_path / "renamed", "r", 1, people=43)
    data = planned(cohorts["home"], plan="grid", test_data=renamed).data
    assert data.other_cohorts[0].people == ["r40", "r41", "r42"]
    namesakes = write_cohort(tmp_path / "namesakes", "h", 9, people=42)
    data = planned(cohorts["home"], plan="grid", test_data=namesakes).data
    assert data.other_cohorts[0].people == ["h40", "h41"]
    assert "--distinct-people" in data.notes[0]
    assert (
        len(
            planned(cohorts["home"], plan="grid", test_data=namesakes, distinct_people=True)
            .data.other_cohorts[0]
            .people
        )
        == 42
    )


def test_people_in_both_are_found_whatever_the_order_of_the_channels(cohorts, tmp_path):
    swapped = write_cohort(tmp_path / "swapped", "r", 1, people=43, order=(1, 0))
    assert planned(cohorts["home"], plan="grid", test_data=swapped).data.other_cohorts[0].people == [
        "r40",
        "r41",
        "r42",
    ]
    data = planned(cohorts["home"], plan="grid", pretext_data=swapped).data
    [split] = data.splits
    assert len(split.pretext) == 43 - 16
    assert not {name[1:] for name in split.pretext} & {name[1:] for name in split.test + split.validation}
    [note] = data.notes
    assert "pretrained on Pz-Oz, Fpz-Cz of swapped, and then read Fpz-Cz, Pz-Oz" in note

    manifest = Cohort.open(Location.of(swapped)).manifest
    for entry in manifest.recordings:
        entry.other_channels_sketch = None
    manifest.save(Location.of(swapped))
    for flag in ("test_data", "pretext_data"):
        assert "may go unrecognised" in " ".join(planned(cohorts["home"], plan="grid", **{flag: swapped}).data.notes)


def test_a_slow_channel_does_not_make_two_people_one():
    def entry(seed):
        rng = np.random.default_rng(seed)
        slow = np.interp(np.arange(40 * 3000), np.arange(0, 40 * 3000, 100), rng.normal(size=40 * 30))
        signal = np.stack([rng.normal(size=(40, 3000)), slow.reshape(40, 3000)], axis=1).astype(np.float32)
        return Night(signal, np.arange(40), np.zeros(40, int)).quantize(str(seed), str(seed), "")[0]

    assert people_in_both([entry(seed) for seed in range(10)], [entry(9), entry(10), entry(11)], by_name=False) == {"9"}


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        ("id,other\nc00,1", "no table gives it"),
        ("id,diagnosis\nc00,HC\nc01,INS", r"classes \(hc, ins\) are not those of --data"),
        ("id,diagnosis\nc00,control\nc01,patient", "1 in class control, 1 in class patient"),
    ],
)
def test_why_a_target_is_not_scored_on_another_cohort_is_said(cohorts, tmp_path, sheet, cause):
    other = write_cohort(tmp_path, "c", 2, people=3)
    (tmp_path / "participants.tsv").write_text(sheet.replace(",", "\t"))
    assert re.search(cause, planned(cohorts["home"], plan="grid", target="diagnosis", test_data=other).data.notes[-1])


def test_another_rate_is_resampled_or_refused_with_a_command_that_mends_it(cohorts, tmp_path):
    for person in "abc":
        signals = [(name, eeg(person + name, rate=200)) for name in ("C3-M2", "O1-M2")]
        write_edf(tmp_path / f"my raw/{person}.edf", signals, rate=200, annotations=staged(["W", "Doze"] * 3))
    study.prepare_cohort(tmp_path / "my raw", tmp_path / "fast", stage_codes="Sleep stage Doze=N1")
    with pytest.raises(StudyError, match="at 200 Hz") as refusal:
        planned(cohorts["home"], plan="grid", test_data=tmp_path / "fast")
    assert main(shlex.split(str(refusal.value).splitlines()[-1])[1:]) == 0
    data = planned(cohorts["home"], plan="grid", test_data=tmp_path / "fast-matched").data
    assert "C3-M2 for Fpz-Cz, O1-M2 for Pz-Oz" in data.notes[0]


def test_pretraining_draws_nested_sets_across_cohorts_and_can_vary_the_mix(cohorts, tmp_path):
    pool = [cohorts["home"], cohorts["clinic"], cohorts["unscored"]]
    plan = planned(cohorts["home"], plan="scale", pretext_data=pool, seeds=1)
    [split] = plan.data.splits
    assert len(split.pretext) == 24 + 12 + 30
    assert not {f"home/{name}" for name in split.test + split.validation} & set(split.pretext)
    small, large = (set(plan.data.pretext_people(0, count, 0)) for count in (11, 33))
    assert small < large
    assert [sum(name.startswith(part) for name in small) for part in ("home", "clinic", "unscored")] == [4, 2, 5]

    mixes = {"pretext_cohorts": "clinic,unscored+clinic"}
    made = run_study(tmp_path, cohorts["home"], pretext_data=pool, vary=mixes, **GRID | {"seeds": 1})
    epochs = {run.params["pretext_cohorts"]: run.epochs_given for run in made.read_runs() if run.method == "contrawr"}
    assert epochs == {"clinic": 12 * 16, "clinic+unscored": 42 * 16}
