import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reports.runs import Run, Scores
from study.common.errors import StudyError
from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.engine.resume import find_study, open_study
from study.plans.config_loading import make_config
from study.plans.splits import GroupShares, draw_split, make_folds
from study.shards.simulated import simulated_cohort
from tests.support.cohorts import dialect_cohort
from tests.support.studies import planned, run_study


def trials(plan):
    return [run for run in plan.initial_runs if run.role == "trial"]


@settings(max_examples=20)
@given(st.integers(3, 40), st.integers(0, 5), st.integers(0, 99))
def test_splits_and_folds_hold_people_out(scored, unscored, seed):
    people = {f"p{i}": np.random.default_rng(i).integers(1, 50, 5) * (i < scored) for i in range(scored + unscored)}
    split = draw_split(people, None, seed)
    assert split == draw_split(people, None, seed)
    assert sorted(split.pretext + split.validation + split.test) == sorted(people)
    pool = split.train + split.validation + split.test
    folds = make_folds(pool, list(people), "loso")
    assert sorted(person for fold in folds for person in fold.test) == sorted(pool)
    assert all(not {*fold.test, *fold.validation} & {*fold.pretext, *fold.train} for fold in folds)


@pytest.mark.parametrize("seed", range(4))
def test_the_only_two_people_with_every_stage_go_to_train_and_test(seed):
    people = {f"p{i}": np.array([200, 0, 0, 100, 0]) for i in range(18)} | dict.fromkeys("ab", np.full(5, 100))
    split = draw_split(people, None, seed)
    assert len({"a", "b"} & set(split.train)) == len({"a", "b"} & set(split.test)) == 1


@pytest.mark.parametrize(
    ("shares", "sizes"),
    [({"test": 0.25}, [100, 100, 250]), ({"validation": 0.2}, [100, 200, 100]), ({"train": 0.5}, [500, 100, 100])],
)
def test_a_share_changes_the_size_of_its_own_group_alone(shares, sizes):
    split = draw_split({f"p{i}": np.arange(5) + i % 7 for i in range(1000)}, GroupShares(**shares), 0)
    assert [len(group) for group in (split.train, split.validation, split.test)] == sizes


def test_a_study_that_began_when_a_share_lifted_every_limit_is_found_with_its_split(tmp_path, monkeypatch):
    shards = dialect_cohort(tmp_path / "shards", 200, 1, epochs=5)

    def opened(**options):
        config = make_config(None, {"methods": "band-power", "plan": "grid", "data": shards} | options)
        return open_study(config, Location.of(tmp_path))

    with monkeypatch.context() as patch:
        patch.setattr("study.engine.resume.FORMAT_VERSION", 3)
        plan, metadata, old = opened(groups={"validation": 0.2, "test": 0.1})  # as `--groups test=0.1` was stored
        old.save(plan.config, metadata, plan.data.splits)
    again, _, found = opened(groups={"test": 0.1})
    assert (found.root, again.config.format_version, len(again.data.splits[0].train)) == (old.root, 3, 140)
    assert len(opened(groups={"test": 0.1}, name="new")[0].data.splits[0].train) == 100


def test_a_split_that_leaks_is_refused(tmp_path, tiny):
    (tmp_path / "s.json").write_text(json.dumps({"pretext": ["sim01"], "train": ["sim02"], "test": ["sim01"]}))
    with pytest.raises(StudyError, match="sim01 cannot be in both"):
        planned(tiny, split=tmp_path / "s.json")


def test_transfer_leaves_held_out_people_out_of_the_other_cohort(tmp_path, tiny):
    other = simulated_cohort(Location.of(tmp_path), people=9, epochs=24)
    for entry in other.manifest.recordings:
        entry.subject = f"renamed-{entry.subject}"
    other.manifest.save(other.folder)
    [split] = planned(tiny, plan="grid", pretext_data=tmp_path).data.splits
    held_out = {f"renamed-{name}" for name in split.validation + split.test}
    assert set(split.pretext) == set(other.subjects) - held_out


def test_a_parameter_applies_to_the_methods_that_have_it(tiny):
    plan = planned(tiny, "contrawr moco psd", plan="grid", seeds=1, vary={"sigma": "1,2,3"}, set={"moco.lr": 0.1})
    assert [(run.method, run.params.get("lr")) for run in trials(plan)] == [("contrawr", 1e-3)] * 3 + [
        ("moco", 0.1),
        ("psd", None),
    ]
    assert sorted(run.method for run in plan.initial_runs if run.role == "control") == [
        "band-power",
        "hand-features",
        "log-spectrum",
        "random",
        "random-start",
        "random-start",
    ]


def test_sensitivity_makes_the_base_run_once(tiny):
    points = [run.overrides for run in trials(planned(tiny, plan="sensitivity", seeds=1))]
    assert (len(points), points.count({}), max(map(len, points))) == (17, 1, 1)


def test_scale_sets_are_nested_with_equal_steps_or_equal_passes(tiny):
    plan = planned(tiny, plan="scale", seeds=1, set={"steps": None})
    sets = [set(plan.data.pretext_people(0, run.params["pretext_subjects"], 0)) for run in trials(plan)]
    assert [len(people) for people in sets] == [1, 2, 3, 5]
    assert sets[0] < sets[1] < sets[2] < sets[3]
    assert {run.budget for run in trials(plan)} == {375}
    assert [run.budget for run in trials(planned(tiny, plan="scale", seeds=1, passes=4))] == [3, 6, 9, 15]


@pytest.mark.parametrize(("unit", "counts"), [("subject", [48, 96, 240]), ("epoch", [24, 96, 240])])
def test_amounts_of_labels_share_one_pretraining(tiny, unit, counts):
    plan = planned(tiny, plan="labels", seeds=1, set={"label_unit": unit}, vary={"label_fraction": "0.1,0.4,1"})
    assert len({run.network_key for run in trials(plan)}) == 1
    assert len({run.network_key for run in plan.initial_runs if run.method == "supervised"}) == 3
    assert [sum((one >= 0).sum() for one in plan.data.training_labels(run).values()) for run in trials(plan)] == counts


def search(tiny, reverse):
    """A search whose score peaks at σ = 1, with its runs ending in one order or the other."""
    plan, runs = planned(tiny, trials=16, seeds=2, search_lag=3, vary={"sigma": "0.1:10:log"}), {}
    while todo := [run for run in plan.known_runs(runs) if run.key not in runs]:
        run = todo[-1 if reverse else 0]
        right = round(900 - 150 * abs(np.log(run.params.get("sigma", 1))))
        matrix = [[right, 1000 - right, 0, 0, 0], *[[0] * 5] * 4]
        test = Scores(subjects=["t"], confusion=[[[1000 - right, right, 0, 0, 0], *[[0] * 5] * 4]])
        validation = Scores(subjects=["v"], confusion=[matrix])
        update = {"status": "finished", "outcomes": {"staging": {"validation": validation, "test": test}}}
        runs[run.key] = Run.of(run).replace(**update, rung_scores=dict.fromkeys(run.prune_below, right / 1000))
    return runs


def test_a_search_starts_at_the_paper_chooses_on_validation_and_confirms_on_fresh_seeds(tiny):
    runs = search(tiny, reverse=False)
    assert runs == search(tiny, reverse=True)
    tried = sorted((run for run in runs.values() if run.role == "trial"), key=lambda run: run.trial)
    assert (len(tried), tried[0].params["sigma"]) == (16, 2)
    assert tried[-1].prune_below[25] == np.median([run.rung_scores[25] for run in tried[:13]])
    best = max(tried, key=lambda run: run.validation_score()).params["sigma"]
    assert 0.7 < best < 1.4
    confirmed = {(run.params["sigma"], run.seed) for run in runs.values() if run.role == "confirmation"}
    assert confirmed == {(sigma, seed) for sigma in (2, best) for seed in (1, 2)}


def test_flags_override_a_config_and_study_yaml_is_one(tmp_path):
    config = make_config("contrawr-figure5", {"set": {"sigma": "3"}, "steps": 7})
    assert "sigma" not in config.vary
    (tmp_path / "study.yaml").write_text(config.to_yaml())
    assert make_config(tmp_path / "study.yaml", {}) == config


def test_band_power_is_not_crippled_by_an_unscaled_probe(tiny, tmp_path):
    def control(probe):
        runs = run_study(tmp_path / probe, tiny, "psd", plan="grid", seeds=1, set={"probe": probe}).read_runs()
        return next(run.staging("test") for run in runs if run.method == "band-power")

    assert control("logistic-unscaled") == control("logistic")


@pytest.mark.parametrize("name", [None, "named"])
def test_a_study_begun_when_simulated_was_the_default_is_found_again(tmp_path, name):
    workspace = Location.of(tmp_path)
    simulated_cohort(workspace / "_data/simulated-1", people=5, epochs=12)
    plan, begun = find_study(
        make_config(None, {"methods": "contrawr", "data": "simulated", "name": name}), workspace, False
    )
    begun.save(plan.config, make_metadata(plan, begun.root.name), plan.data.splits)
    again, found = find_study(make_config(None, {"methods": "contrawr", "name": name}), workspace, False)
    assert (found, again.initial_runs) == (begun, plan.initial_runs)
    fresh = find_study(make_config(None, {"methods": "simclr"}), workspace, False)[0]
    assert (fresh.config.data, len(fresh.data.splits[0].test)) == ("demo:0", 10)
    given = find_study(make_config(None, {"methods": "simclr", "seeds": 3}), workspace, False)[0]
    assert (again.config.seeds, fresh.config.seeds, given.config.seeds) == (3, 5, 3)


def test_seeds_are_added_to_the_arms_that_are_named_and_no_others(tiny):
    plan = planned(tiny, plan="grid", seeds=2, vary={"sigma": "1,2"}, until_decided=5)
    [arm, start] = plan.initial_runs[0].arm, plan.initial_runs[0].control_arms["random-start"]
    plan.add_seeds({}, {arm, start}, 4)
    assert sorted((run.arm, run.seed) for run in plan.added_runs) == sorted(
        (a, s) for a in (arm, start) for s in (2, 3)
    )
    assert plan.config.looks_at == [2, 4, 5]
