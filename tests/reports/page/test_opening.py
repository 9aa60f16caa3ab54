"""The report opens with its question and answer, diagnoses before it advises, and explains its terms."""

import html
import re

import numpy as np
import pytest
from matplotlib.text import Text

from reports.page.next_steps import NextSteps
from reports.page.render import FIRST_SECTIONS, LAST_SECTIONS, render
from reports.page.sections.base import CaptionedFigure, Report
from reports.page.sections.best_model import training_section
from reports.page.sentences import describe_finding, describe_needs
from reports.page.summary import make_summary, what_to_do_next
from reports.statistics.arms import Arm
from reports.statistics.diagnosis import loss_is_falling
from reports.statistics.sample_size import ExtraSamples
from tests.reports.page.test_page import GROWING, SENSITIVE
from tests.reports.tables_of_results import BASE, Noise, rescored, results, with_failures

STEPS = np.arange(1, 41)
LOSSES = {"logarithmic": -np.log(STEPS), "linear": -STEPS / 40, "settled": np.exp(-STEPS / 4), "flat": 0 * STEPS}


def trained(made, shape="settled", noise=0.002, rng=None, **changes):
    """Gives each method's runs 40 steps, and a loss of this shape."""
    rng = rng or np.random.default_rng(0)
    for index, run in enumerate(made.runs):
        if run.role != "control":
            loss = dict(zip(STEPS.tolist(), LOSSES[shape] + rng.normal(0, noise, len(STEPS)), strict=True))
            made.runs[index] = run.replace(budget=40, steps=40, loss=loss, params=run.params | {"lr": 0.01}, **changes)
    return made


def opening(made):
    report = Report(made)
    summary = make_summary(report.results, report.findings)
    return summary, what_to_do_next(summary, NextSteps(report.results, report.findings, "/w/s"))


def confirmed_search(**metadata):
    made = results("search", [("m", {}, 0.5), ("m", {"sigma": 3}, 0.7)], **metadata)
    winner = next(run for run in made.runs if run.overrides)
    made.runs[:] = [run.replace(role="confirmation") if run.method == "m" else run for run in made.runs]
    made.runs.append(winner.replace(key="trial", trial=0))
    return made


TWO = [("a", {}, 0.7), ("b", {}, 0.7)]
LABELS = [(name, {"label_fraction": 0.1}, truth) for name, truth in (("m", 0.7), ("supervised", 0.4))]


@pytest.mark.parametrize(
    ("plan", "truths", "question", "answer", "figure"),
    [
        ("sensitivity", SENSITIVE, "Which parameters of m matter?", "The parameter margin matters", "Validation"),
        ("scale", GROWING, "Would more pretraining people help m?", "m with 50 pretraining people is better", "If the"),
        ("grid", [("a", {}, 0.5), ("b", {}, 0.7)], "Which of a and b is best?", "b has the best score", "Each method"),
        ("grid", TWO[:1], "How well does a stage sleep?", "a scores 0.", "Each method"),
        (
            "ablation",
            SENSITIVE,
            "Which parts of m matter?",
            "worse than the full method's for m margin=0.01",
            "Each ab",
        ),
        ("labels", LABELS, "Does pretraining with m help", "better than training from scratch with 10 lab", "Pretrain"),
    ],
)
def test_the_page_opens_with_the_question_a_short_answer_and_one_figure(plan, truths, question, answer, figure):
    made = results(plan, truths)
    top = html.unescape(render(made)["report.html"].partition("<h2>")[0])
    assert re.search(r"<h1>(.*)</h1>", top)[1].startswith(question)
    sentences = opening(made)[0].answer.sentences
    assert answer in sentences[0] and sentences[0] in top and 2 <= len(sentences) <= 3
    [caption] = re.findall(r"<figcaption>(.*)</figcaption>", top)
    assert caption.startswith(figure)


@pytest.mark.parametrize(("change", "name"), [({}, "the paper's setting"), ({"batch_size": 32}, "the base setting")])
def test_the_start_of_a_search_is_called_the_papers_only_if_it_is(change, name):
    made = confirmed_search(base_params={"m": BASE | change})
    assert f"is better than {name}" in opening(made)[0].answer.sentences[0]


def test_controls_come_next_and_methods_and_caveats_are_folded():
    page = render(results("sensitivity", SENSITIVE, Noise(people=3)))["report.html"]
    assert re.findall(r"<section><h2>(.*?)</h2>", page)[:2] == ["What to do next", "Does it beat the controls?"]
    folded = re.findall(r"<summary><h2>(\w+)", page)
    assert "Caveats" in folded and "Methods" in folded


@pytest.mark.parametrize("word", ["macro-F1", "validation", "seed", "probe", "hand features", "verdict", "margin"])
def test_a_term_is_explained_in_the_part_that_first_uses_it(word):
    made = results("sensitivity", SENSITIVE, metric="macro_f1", parameter_descriptions={"margin": "a gap"})
    body = re.sub(r'src="[^"]*"', "", render(made)["report.html"].partition("<body>")[2])
    first = next(part for part in body.split("<h2>") if word in part)
    assert re.search(f"<dt>{word}", first)


@pytest.mark.parametrize(
    ("shape", "noise", "low", "high"),
    [("logarithmic", 0.02, 1, 1), ("linear", 0.1, 0.95, 1), ("settled", 0.02, 0, 0.02), ("flat", 0.1, 0, 0.06)],
)
def test_a_falling_loss_is_told_from_a_settled_or_noisy_one(shape, noise, low, high):
    rng = np.random.default_rng(0)
    made = results("grid", TWO[:1], controls={})
    share = np.mean([loss_is_falling(Arm(trained(made, shape, noise, rng).runs, "accuracy")) for _ in range(200)])
    assert low <= share <= high


@pytest.mark.parametrize(
    ("steps", "loss", "rate", "is_falling"),
    [
        # Gone on from runs of 50, 100 and 200 steps, and settled by step 100.
        (np.r_[1:50, 50:100:2, 100:200:4, 200:401:8], lambda step: np.exp(-step / 30), lambda step: 1, False),
        (np.r_[1:50, 50:100:2, 100:200:4, 200:401:8], lambda step: -step / 400, lambda step: 1, True),
        # Settled, until the cooldown takes its noise away.
        (
            np.r_[8:401:8],
            lambda step: np.exp(-step / 30) - max(0, step - 320) / 200,
            lambda s: min(1, (401 - s) / 80),
            False,
        ),
        (np.r_[8:401:8], lambda step: -step / 400, lambda step: min(1, (401 - step) / 80), True),
        (np.r_[8:401:8], lambda step: -step / 400, lambda step: 1 + np.cos(step * np.pi / 400), False),
    ],
)
def test_a_falling_loss_is_judged_by_steps_and_while_the_rate_holds(steps, loss, rate, is_falling):
    curves = {"loss": {int(step): loss(step) for step in steps}, "curves": {"lr": {int(s): rate(s) for s in steps}}}
    runs = [run.replace(budget=400, steps=400, **curves) for run in results("grid", TWO[:1], controls={}).runs]
    assert loss_is_falling(Arm(runs, "accuracy")) == is_falling


def test_sound_training_gets_the_advice_to_add_seeds_or_people():
    summary, steps = opening(trained(results("grid", TWO)))
    assert summary.warnings == []
    assert steps[0].advice.startswith("Settle whether")


@pytest.mark.parametrize(
    ("made", "warning", "flags"),
    [
        (lambda: trained(results("grid", TWO), "linear"), "still falling", "--steps 160"),
        (lambda: trained(results("grid", [("a", {}, 0.25)])), "little or nothing", "--tune lr=0.001,0.01,0.1"),
        (lambda: trained(results("grid", TWO), diagnostics={"effective_rank": 1.5}), "nearly collapsed", "b.lr=0.001"),
        (lambda: with_failures(trained(results("grid", TWO)), lambda run: run.key == "a{}0-0"), "1 of 3", "a.lr=0.001"),
    ],
)
def test_a_problem_in_training_is_named_and_gets_its_remedy_in_place_of_more_seeds(made, warning, flags):
    summary, steps = opening(made())
    assert warning in " ".join(summary.warnings)
    assert [step.command.endswith(flags) for step in steps] == [True]
    needs = [describe_needs(finding) for finding in summary.findings if finding.needs and finding.has_training_problem]
    assert all(text.startswith("longer or better training first") for text in needs)


def test_longer_training_is_not_advised_where_the_study_shows_that_it_harms():
    def study_of(longest):
        made = trained(results("scale", [("m", {"steps": 20}, 0.6), ("m", {"steps": 40}, longest)], **BASES), "linear")
        made.runs = [run.replace(budget=20, steps=20) if run.params.get("steps") == 20 else run for run in made.runs]
        return made

    assert opening(study_of(0.7))[0].warnings and not opening(study_of(0.5))[0].warnings


BASES = {"base_params": {"m": {"steps": None}}, "paper_params": {"m": {"steps": None}}}


def test_no_sentence_has_an_interval_that_seems_to_contradict_its_verdict():
    seen = set()
    for seed in range(12):
        truths = [(name, {}, 0.5 + 0.006 * index) for index, name in enumerate("abcde")]
        noise = Noise(seeds=6, people=30, run=0.001 + 0.003 * (seed % 2))
        report = Report(results("grid", truths, noise, np.random.default_rng(seed), negligible=0.02))
        for finding in report.findings:
            if finding.verdict in ("undecided", "no") and finding.estimate.low * finding.estimate.high > 0:
                seen.add(finding.verdict)
                reason = "multiple comparisons" if finding.verdict == "undecided" else "too small to matter"
                assert reason in describe_finding(finding, report.metadata)
    assert seen == {"undecided", "no"}


def test_advice_says_when_the_cohort_has_too_few_people():
    made = results("grid", TWO, Noise(suits=0.05), scored_people=14)
    made.metadata = made.metadata.replace(group_sizes={"pretext": 2, "train": 2, "validation": 6, "test": 6})
    [step] = opening(made)[1]
    assert "more people than the cohort has" in step.advice and "--folds 5" in step.command


@pytest.mark.parametrize(("plan", "truths"), [("sensitivity", SENSITIVE), ("scale", GROWING), ("labels", LABELS)])
def test_figures_have_labelled_axes_and_no_text_outside_them(plan, truths):
    report = Report(results(plan, truths))
    builders = (*FIRST_SECTIONS, *report.results.plan.sections, *LAST_SECTIONS)
    sections = [section for build in builders if (section := build(report))]
    figures = [block.figure for section in sections for block in section.blocks if isinstance(block, CaptionedFigure)]
    assert figures
    for figure in figures:
        figure.draw_without_rendering()
        assert all(axes.get_xlabel() for axes in figure.axes)
        for text in (text for legend in figure.legends for text in legend.findobj(Text)):
            assert 0 <= text.get_window_extent().x0 < text.get_window_extent().x1 <= figure.bbox.x1


def test_the_loss_of_a_searchs_winner_is_not_shown_as_the_base_settings():
    section = training_section(Report(trained(confirmed_search())))
    assert [axes.get_title() for axes in section.blocks[0].figure.axes] == ["tuned m"]


@pytest.mark.parametrize(("truth", "is_told"), [(0.85, True), (0.71, False)])
def test_a_large_gain_from_scaling_within_the_night_is_pointed_out(truth, is_told):
    made = results("grid", TWO[:1])
    scaled = results("grid", [("a", {}, truth)])
    made.runs[:] = [
        rescored(run, "other_scaling", test=other.staging("test"))
        for run, other in zip(made.runs, scaled.runs, strict=True)
    ]
    assert ("--vary probe_scaling=none,night" in render(made)["report.html"]) == is_told


@pytest.mark.parametrize("seeds", [2, 3])
def test_two_seeds_get_a_caveat(seeds):
    assert ("only two seeds" in render(results("grid", TWO, Noise(seeds=seeds)))["report.html"]) == (seeds == 2)


def test_a_question_that_the_cohort_can_settle_is_offered_when_the_main_one_is_out_of_reach():
    report = Report(confirmed_search(scored_people=112))
    summary = make_summary(report.results, report.findings)
    main, other = summary.findings[:2]
    main.needs = ExtraSamples(people=500)
    other.needs = ExtraSamples(people=3)
    first, second = what_to_do_next(summary, NextSteps(report.results, report.findings, "/w/s"))
    assert not first.command
    assert "--groups" in second.command


def test_a_leader_that_the_folds_would_not_all_choose_is_said_to_be_flattered():
    def answer(truths, noise):
        report = Report(results("grid", truths, noise))
        return " ".join(make_summary(report.results, report.findings).answer.sentences)

    alike = [(name, {}, 0.7) for name in "abcd"]
    assert "each fold chooses for itself" in answer(alike, Noise(folds=5, suits=0.05))
    assert "flattered" not in answer(alike, Noise(suits=0.05)) + answer([*alike, ("e", {}, 0.9)], Noise(folds=5))
