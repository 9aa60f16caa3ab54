import html
import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from reports.page.figures.scores import ControlLine, Panel, Series, draw_panels
from reports.page.finding_rows import finding_rows
from reports.page.headlines import control_headlines
from reports.page.next_steps import NextSteps
from reports.page.references import CITATIONS, works_cited_in
from reports.page.render import render
from reports.page.sections.base import Report
from reports.page.sections.protocol import protocol_section
from reports.page.side_by_side import render_side_by_side
from reports.page.tables import Table
from reports.statistics.estimates import Estimate
from reports.statistics.questions import make_findings
from reports.statistics.sample_size import ExtraSamples
from study.plans.registry import results_of
from study.probes.registry import probe_traits
from tests.calibration import SIZES
from tests.reports.tables_of_results import BASE, Noise, rescored, results, with_failures

SENSITIVE = [("m", {}, 0.6), ("m", {"margin": 0.01}, 0.45), ("m", {"margin": 0.3}, 0.6)]
SENSITIVE += [("m", {"sigma": sigma}, 0.6) for sigma in (0.5, 4)]
GROWING = [("m", {"pretext_subjects": size}, 0.75 - 0.35 * size**-0.6) for size in SIZES]


def text(found):
    return html.unescape(re.sub(r"<[^>]*>", " ", render(found)["report.html"]))


def test_sensitivity_opens_with_the_answer_and_words_every_finding():
    found = results("sensitivity", SENSITIVE)
    page = text(found)
    assert re.search(r"margin matters, by 0\.1.*; the best lies among 0\.2 and 0\.3", page)
    assert "it is undecided whether sigma (0.5 to 4) matters" in page
    study_results = results_of(found.metadata, found.runs)
    assert all(row[-1] in page for row in finding_rows(make_findings(study_results), study_results))


def test_one_seed_one_person_and_an_absent_stage_claim_nothing():
    page = text(results("sensitivity", SENSITIVE, Noise(seeds=1, people=1, stages=4)))
    assert all(words in page for words in ("There is one seed", "one test person", "test people have no REM"))
    assert "at least 2 more seeds and 4 more test people" in page
    assert not re.search(r"matters,|is better than|is within|\bnan\b", page)


def test_failed_runs_are_shown_and_counted():
    found = with_failures(results("grid", [("m", {}, 0.9)]), lambda run: run.method == "m")
    page = text(found)
    assert "m is worse than the strongest control, hand features" in page
    assert "m failed in 3 of 3 runs; a failed run scores as the majority class" in page
    assert "3 runs failed (the loss was nan)" in page
    found.runs.clear()
    assert "The study is incomplete: 0 of 15 runs" in text(found)


@pytest.mark.parametrize(
    ("plan", "truths"),
    [
        ("sensitivity", SENSITIVE),
        ("ablation", SENSITIVE),
        ("scale", GROWING),
        ("grid", [("m", {}, 0.7), ("n", {}, 0.6)]),
        ("labels", [(name, {"label_fraction": share}, 0.6) for name in ("m", "supervised") for share in (0.1, 0.5)]),
    ],
)
@pytest.mark.parametrize("chance", [0.3, 0.8])
def test_every_plans_page_is_drawn_whatever_has_failed(plan, truths, chance):
    page = text(with_failures(results(plan, truths), lambda run: chance))
    assert re.search(r"failed in \d of 3 runs", page)
    assert not re.search(r"\bnan\b", page.replace("loss was nan", ""))


def test_an_incomplete_study_says_so_first_and_how_to_finish_it():
    found = with_failures(
        results("sensitivity", SENSITIVE), lambda run: run.seed == 0 and run.overrides != {}, retry=True
    )
    page = render(found)["report.html"]
    notice = re.search(r'</h1>\s*<p class="warning">(.*?)</p>', page)[1]
    assert notice.startswith("The study is incomplete: 23 of 27 runs have a result. 4 runs failed with an error")
    assert "First finish the study" in page
    assert not re.search("matters[,:] by|is better than|is worse than|That needs", page)


def test_a_difference_on_fewer_seeds_than_the_scores_gives_the_scores_on_those():
    found = results("grid", [("a", {}, 0.7), ("b", {}, 0.7)], Noise(seeds=12, shared=0.1), controls={})
    found.runs = [run for run in found.runs if run.method == "a" or run.seed < 3]
    found.metadata = found.metadata.replace(expected_runs=len(found.runs))
    study_results = results_of(found.metadata, found.runs)
    pair = finding_rows(make_findings(study_results), study_results)[0]
    first, second = map(float, re.search(r"on the 3 seeds that both have.* (\S+) and (\S+);", pair[-1]).groups())
    assert first - second == pytest.approx(pair[4], abs=0.011)
    assert "takes only the seeds that both sides have" in text(found)


def test_scale_labels_and_ablation():
    assert "For m, doubling the pretraining people from 50 may bring +0.0" in text(results("scale", GROWING))
    shares = {0.01: (0.5, 0.3), 0.1: (0.6, 0.5), 0.9: (0.6, 0.7)}
    truths = [
        (m, {"label_fraction": f}, t)
        for f, pair in shares.items()
        for m, t in zip(["m", "supervised"], pair, strict=True)
    ]
    page = text(results("labels", truths))
    assert "m with 1 labelled person is better than training from scratch" in page
    assert "m with 90 labelled people is worse than" in page
    assert re.search(r"cross near [23]\d labelled people", page)
    assert "m margin=0.01 is worse than the full method" in text(results("ablation", SENSITIVE))


def test_a_scale_study_with_no_validation_has_a_model_and_names_its_controls():
    found = results("scale", GROWING)
    found.runs = [rescored(run, validation=None) for run in found.runs]
    assert results_of(found.metadata, found.runs).best_run.overrides == {"pretext_subjects": 50}
    assert "m at the largest size is better than the strongest control, hand features" in text(found)


def test_a_control_no_better_than_the_majority_is_flagged():
    for truth, flagged in ((0.02, True), (0.5, False)):
        page = text(results("labels", [("m", {"label_fraction": 0.1}, 0.6), ("supervised", {}, truth)]))
        assert ("no better than the majority class (supervised)" in page) == flagged


@pytest.mark.parametrize(
    ("point", "metadata", "shown"),
    [
        ({"probe": "logistic-unscaled"}, {"card": "sleep-edf"}, True),
        ({"probe": "logistic-unscaled"}, {"card": "ucddb"}, False),
        (
            {"probe": "logistic-unscaled"},
            {"card": "sleep-edf", "pretext_cohort": "SHHS", "pretext_card": "shhs"},
            False,
        ),
        ({"probe": "knn"}, {"card": "sleep-edf"}, False),
        ({"probe": "logistic-unscaled", "sigma": 9}, {"card": "sleep-edf"}, False),
        ({"probe": "logistic-unscaled", "label_fraction": 0.5}, {"card": "sleep-edf"}, False),
    ],
)
def test_a_published_figure_stands_only_beside_what_it_describes(point, metadata, shown):
    found = results(
        "grid", [("contrawr", point, 0.7)], controls={}, metric="macro_f1", paper_params={"contrawr": BASE}, **metadata
    )
    assert bool(re.search(r"accuracy\s+0\.869\s+0\.[67]", text(found))) == shown


def test_the_page_is_offline_marked_and_inert():
    hostile = "=<script>$x^$</script>"
    files = render(results("grid", [(hostile, {}, 0.7)], name=hostile, simulated=True))
    assert "<script" not in files["report.html"]
    assert not re.search(r'(src|href)="(?!data:|#)', files["report.html"])
    unread = ("references.bib", "main.tex", ".pdf")  # two hold no result, and a PDF's text is compressed
    assert all("imulated" in str(content) for name, content in files.items() if not name.endswith(unread))
    unmarked = render(results("grid", [(hostile, {}, 0.7)], name=hostile))
    assert all(len(files[name]) > len(unmarked[name]) for name in files if name.endswith(".pdf"))
    assert "\n'=<script>" in files["tables/overview.csv"]
    assert r"a\_b \& 5\%" in Table("t", "", ["x"], [["a_b & 5%"]]).latex(False)


def searched(count):
    rng = np.random.default_rng(0)
    points = [{"sigma": 10 ** rng.uniform(-4, -2.5), "margin": rng.uniform(0.01, 0.39)} for _ in range(count)]
    found = results("search", [("m", point, 0.5 + point["margin"]) for point in points], Noise(seeds=1), controls={})
    for number, run in enumerate(found.runs):
        found.runs[number] = run.replace(trial=number, steps=200, rung_scores={25: 0.5})
    return found


@pytest.mark.parametrize("status", ["pruned", "failed"])
def test_the_parameter_that_ends_trials_early_is_the_important_one(status):
    rng = np.random.default_rng(0)
    points = [{"sigma": rng.uniform(1, 2), "margin": rng.uniform(0.01, 0.39)} for _ in range(60)]
    truths = [("m", point, 0.7 + point["margin"] / 10) for point in points]
    found = results("search", truths, Noise(seeds=1), controls={})
    for number, run in enumerate(found.runs):
        found.runs[number] = run.replace(trial=number, rung_scores={25: run.validation_score() - 0.1})
        if run.params["sigma"] > 1.5:
            found.runs[number] = rescored(run, test=None).replace(trial=number, status=status, rung_scores={25: 0.3})
    name, share, *_ = render(found)["tables/importance.csv"].splitlines()[1].split(",")
    assert (name, float(share) > 0.8) == ("sigma", True)


def test_importances_wait_for_enough_trials_and_have_intervals():
    assert not {"tables/importance.csv", "figures/contours.svg"} & render(searched(8)).keys()
    files = render(searched(30))
    assert re.match(r"parameter,importance,importance low,importance high\nmargin,", files["tables/importance.csv"])
    assert "figures/contours.svg" in files


@pytest.mark.parametrize("ends", [(1e-4, 3e-3), (1.4e-4, 3e-3), (0.5, 10), (256, 16384), (2, 3), (1e-6, 1e3)])
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("log", [True, False])
def test_tick_labels_keep_apart(ends, count, log):
    figure = draw_panels(
        [Panel("x", [Series("m", list(ends), [Estimate(0.5)] * 2)], log) for _ in range(count)], "score"
    )
    figure.draw_without_rendering()
    low, high = figure.axes[0].get_xlim()
    boxes = [
        one.get_window_extent() for one in figure.axes[0].get_xticklabels() if low <= one.get_position()[0] <= high
    ]
    assert len(boxes) > 1
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


SIZES_OF_GROUPS = {"pretext": 64, "train": 100, "validation": 6, "test": 6}
FOLDS = [{group: [f"{group}{index}" for index in range(size)] for group, size in SIZES_OF_GROUPS.items()}] * 3


def test_the_methods_paragraph_is_the_records():
    found = results(
        "grid", [("vicreg", {}, 0.7)], Noise(folds=3, seeds=4), citation="Kemp 2000", versions={"torch": "9"}
    )
    *paragraphs, works = protocol_section(Report(replace(found, splits=FOLDS))).blocks
    paragraph = " ".join(paragraphs)
    phrases = ("Kemp 2000", "in 3 folds", "64 others", "LeCun 2022", "perceptron", "4 seeds", "Holm", "torch 9")
    assert [phrase for phrase in phrases if phrase not in paragraph] == []
    assert [name.split()[0] for name, _ in works.rows] == ["Bardes,", "Holm", "Satterthwaite", "Vallat"]


def test_the_methods_paragraph_tells_the_labels_used_and_what_was_chosen():
    tuned = {"label_fraction": 0.02, "probe": "rectified", "probe_scaling": "night"}
    found = results("grid", [("m", {"sigma": 1}, 0.7), ("m", {"sigma": 3}, 0.6)], Noise(folds=3))
    for index, run in enumerate(found.runs):
        changes = tuned if run.role == "trial" else {"probe": "logistic"}
        found.runs[index] = run.replace(params=run.params | changes, probe=probe_traits(run.params | changes))
    paragraph = " ".join(protocol_section(Report(replace(found, splits=FOLDS))).blocks[:-1])
    phrases = (
        "100 for fitting the classifier (with the labels of 2 of them)",
        "2 settings we report the best on validation, chosen within each fold",
        "levels' means on the test people",
        "after standardising within each night",
        "features were evaluated by logistic regression",
    )
    assert [phrase for phrase in phrases if phrase not in paragraph] == []


def test_the_answers_say_whether_training_helped_though_the_leader_is_not_trained():
    found = results("grid", [("m", {}, 0.4), ("psd", {}, 0.7)])
    for run in found.runs:
        if run.method == "psd":
            del run.control_arms["random-start"]
    study_results = results_of(found.metadata, found.runs)
    leading = control_headlines(study_results, make_findings(study_results))
    assert [one.method for one in leading if one.topic == "start"] == ["m"]


def test_every_work_that_a_method_cites_is_listed():
    assert [work for work in CITATIONS.values() if len(works_cited_in(work)) != len(work.split(";"))] == []


def test_the_next_step_of_an_unfinished_study_is_to_finish_it():
    found = results("grid", [("a", {}, 0.7), ("b", {}, 0.7)])
    assert "That needs" in text(found)
    found.metadata = found.metadata.replace(expected_runs=found.metadata.expected_runs + 1)
    assert "First finish the study" in text(found) and "That needs" not in text(found)


@pytest.mark.parametrize(("majority", "drawn"), [(0.1, False), (0.55, True), (0.9, True)])
def test_a_majority_class_far_below_is_named_and_not_drawn(majority, drawn):
    series = Series("m", [1, 2], [Estimate(0.6), Estimate(0.7)])
    figure = draw_panels([Panel("x", [series], controls=[ControlLine("majority", "Majority", majority)])], "score")
    low, high = figure.axes[0].get_ylim()
    assert (low <= majority <= high) == drawn
    assert ("Majority: 0.10" in figure.legends[0].texts[-1].get_text()) != drawn


def priced(truths, needs):
    """The step for the first ablation, where each run takes a minute, all of it in probing."""
    found = results("ablation", truths, controls={})
    found.runs = [run.replace(probe_s=60) for run in found.runs]
    study_results = results_of(found.metadata, found.runs)
    questions = [replace(one, needs=needs) for one in make_findings(study_results) if one.topic == "ablation"]
    return NextSteps(study_results, questions, "runs/s").to_settle(questions[0])


def test_a_cost_counts_new_peoples_probing_and_the_other_questions_that_get_seeds():
    assert "about 8 min" in priced(SENSITIVE[:2], ExtraSamples(people=37)).cost  # a third more than the 112 labelled
    assert "about 30 min" in priced(SENSITIVE[:2], ExtraSamples(people=300)).cost  # by five folds
    assert priced(SENSITIVE[:2], ExtraSamples(seeds=9)).cost == "That takes about 18 min if the runs go one at a time:"
    step = priced(SENSITIVE, ExtraSamples(seeds=9))
    assert step.command.endswith("--until-decided 18")
    assert "about 18 min if the runs go one at a time, and up to 75 min" in step.cost


def test_an_ablation_is_named_by_what_it_lacks():
    base = {"m": BASE | {"augmentations": "noise+shift+flip"}}
    found = results(
        "ablation", [("m", {}, 0.7), ("m", {"augmentations": "shift"}, 0.4)], base_params=base, paper_params=base
    )
    found.runs = [run.replace(params=base["m"] | run.params) for run in found.runs]
    assert "m without noise and flip is worse than the full method" in text(found)


def test_studies_of_other_people_are_set_side_by_side_without_a_verdict():
    made = [results("grid", [("m", {}, 0.7)], rng=np.random.default_rng(seed)) for seed in (0, 0, 1)]
    _, answers = render_side_by_side([results_of(one.metadata, one.runs) for one in made], ["a", "b", "c"])
    assert [answer.split(":")[0].split(". ")[0] for answer in answers] == [
        "In a, m is within 0.01 of m in b",
        "c shares no test people with a and b",
    ]
