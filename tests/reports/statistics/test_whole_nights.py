"""What a sleep paper reports: each stage's F1, the agreement of whole nights, and calibration."""

import numpy as np
import pytest

import study
from reports.nights import NIGHT_MEASURES
from reports.page.render import render
from reports.page.sections.base import Report
from reports.page.sections.whole_nights import whole_nights_section
from reports.statistics.agreement import agreement, calibration
from reports.statistics.arms import Arm
from study.evaluation.nights import summarise_nights
from study.record.results import result_rows
from study.shards.manifest import RecordingEntry
from tests.reports.tables_of_results import Noise, results
from tests.support.studies import planned, run_study


def night(person, hypnogram):
    return RecordingEntry.model_construct(subject=person, hypnogram=hypnogram)


def with_nights(found, staged):
    """`staged()` gives a run's nights, each with its probabilities."""
    found.runs = [run.replace(nights=summarise_nights(staged())) for run in found.runs]
    return Arm([run for run in found.runs if run.method == "m"], "accuracy")


def test_a_night_is_measured_on_its_scored_epochs_by_the_clock():
    predicted = np.eye(5)[["W123R".index(stage) for stage in "W2222W3R22"]]
    nights = summarise_nights([(night("a", "WW2..2?W3RRW"), predicted)])
    scored, found = (dict(zip(NIGHT_MEASURES, side[0], strict=True)) for side in (nights.scored, nights.predicted))
    assert list(scored.values()) == [2.5, 1, 3.5, 0.5, 2, 0, 1, 0.5, 1]
    assert list(found.values()) == [3.5, 0.5, 4, 0.5, 1, 0, 2.5, 0.5, 0.5]


def test_bias_and_limits_are_bland_and_altmans_and_a_night_without_rem_is_left_out_of_its_latency():
    rng = np.random.default_rng(0)
    extra = rng.integers(0, 40, 12)
    staged = [
        (
            night(f"p{n}", "W" * 50 + "2" * 50 + "R" * (n > 1)),
            np.eye(5)[[0] * (50 - more) + [2] * (50 + more) + [4] * (n > 1)],
        )
        for n, more in enumerate(extra)
    ]
    found = agreement(with_nights(results("grid", [("m", {}, 0.6)]), lambda: staged))
    minutes = extra / 2
    assert found["sleep_min"].bias.value == pytest.approx(minutes.mean())
    assert found["sleep_min"].limits == pytest.approx(
        minutes.mean() + np.array([-1.96, 1.96]) * minutes.std(ddof=1), abs=0.01
    )
    assert found["sleep_min"].bias.high - minutes.mean() == pytest.approx(
        2.201 * minutes.std(ddof=1) / 12**0.5, abs=0.01
    )
    assert found["sleep_latency_min"].bias.value == pytest.approx(-minutes.mean())
    assert (found["rem_latency_min"].nights, found["sleep_min"].nights) == (10, 12)


@pytest.mark.parametrize(("power", "said"), [(1, "are calibrated"), (3, "are too high"), (0.4, "are too low")])
def test_probabilities_from_which_the_stages_were_drawn_are_calibrated_and_others_are_not(power, said):
    rng = np.random.default_rng(0)
    truths = rng.dirichlet(np.full(5, 0.4), (8, 1000))
    stages = (truths.cumsum(-1) < rng.random((8, 1000, 1))).sum(-1).clip(0, 4)
    given = truths**power / (truths**power).sum(-1, keepdims=True)
    staged = [(night(f"p{n}", "".join("W123R"[stage] for stage in stages[n])), given[n]) for n in range(8)]
    found = results("grid", [("m", {}, 0.6)])
    gap = calibration(with_nights(found, lambda: staged)).overconfidence
    assert gap.value == pytest.approx(given.max(-1).mean() - (given.argmax(-1) == stages).mean(), abs=1e-5)
    assert said in next(block for block in whole_nights_section(Report(found)).blocks if isinstance(block, str))
    if power == 1:
        assert {"figures/bland-altman.svg", "paper/bland-altman.pdf", "figures/calibration.svg"} <= render(found).keys()


def test_each_stage_has_a_column_under_both_its_names_and_a_finding_unless_nobody_has_it():
    found = results("grid", [("m", {}, 0.6)], Noise(stages=4))
    header, [row, *_] = result_rows(found.runs, found.metadata)
    assert row[header.index("test_f1_n1")] == row[header.index("test_f1_N1")] > 0
    of_stages = {one.metric: one.estimate for one in Report(found).findings if one.method == "m" and one.is_further}
    assert list(of_stages) == ["f1_w", "f1_n1", "f1_n2", "f1_n3"] and all(
        one.has_interval for one in of_stages.values()
    )


def test_a_search_optimises_one_stage_and_refuses_one_that_its_people_lack(tiny, tmp_path):
    options = {"metric": "F1_N2", "trials": 3, "seeds": 1, "vary": {"probe_penalty": "0.01:1000:log"}}
    folder = run_study(tmp_path, tiny, "band-power", **options)
    trials = study.load_results(tmp_path).query("role == 'trial'")
    assert folder.read_results().best_trial("band-power").validation_score() == trials.val_f1_n2.max()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(study.StudyError, match="the test people have no N1"):
        stages = {f"sim0{n}": np.array([5, 0, 5, 5, 5]) for n in range(1, 8)}
        patch.setattr("study.shards.manifest.Cohort.subjects", stages)
        planned(tiny, "band-power", metric="f1_n1")


def test_under_each_probe_a_method_meets_the_hand_features_that_have_the_same_probe():
    probes = {"mlp": (0.6, 0.5), "hmm": (0.7, 0.8)}
    truths = [("m", {"probe": probe}, own) for probe, (own, _) in probes.items()]
    controls = {f"hand-{probe}": hand for probe, (_, hand) in probes.items()}
    found = results("grid", truths, controls=controls, compares_by_probe=True)
    found.runs = [run.replace(control_arms={"hand-features": f"hand-{run.params['probe']}{{}}"}) for run in found.runs]
    findings = Report(found).findings_about("probe")
    assert [(one.verdict, round(one.estimate.value, 1)) for one in findings] == [("yes", 0.1), ("yes", -0.1)]


def test_a_stage_that_is_never_got_right_gives_no_verdict():
    found = results("grid", [("m", {"sigma": 1}, 0.6), ("m", {"sigma": 2}, 0.6)], metric="f1_n1")
    for index, run in enumerate(found.runs):
        never = {}
        for group in ("validation", "test"):
            confusion = np.array(run.staging(group).confusion)
            confusion[:, 1, 0] += confusion[:, 1, 1]
            confusion[:, 1, 1] = 0
            never[group] = run.staging(group).model_copy(update={"confusion": confusion.tolist()})
        found.runs[index] = run.replace(outcomes={"staging": never})
    assert {(one.verdict, one.obstacle) for one in Report(found).findings if one.verdict} == {
        ("undecided", "never right")
    }
