import html
import re

from reports.page.render import render
from reports.page.tables import Table
from reports.statistics.choice import chosen_run
from tests.reports.statistics.test_statistics import SIZES, curve
from tests.reports.tables_of_results import results

SENSITIVE = [("m", {}, 0.6), ("m", {"margin": 0.01}, 0.45), ("m", {"margin": 0.3}, 0.6)]
SENSITIVE += [("m", {"sigma": sigma}, 0.6) for sigma in (0.5, 4)]


def text(found):
    return html.unescape(re.sub(r"<[^>]*>", " ", render(found)["report.html"]))


def test_sensitivity_opens_with_the_answer():
    page = text(results("sensitivity", SENSITIVE))
    assert "margin matters" in page
    assert "0.2 and 0.3 cannot be told from the best" in page
    assert "sigma (0.5 to 4) cannot be told from seed noise" in page


def test_one_seed_one_person_and_an_absent_stage_claim_nothing():
    page = text(results("sensitivity", SENSITIVE, seeds=1, people=1, stages=4))
    assert all(words in page for words in ("There is one seed", "one test person", "test people have no REM"))
    assert not re.search(r"matters:|is better than|\bnan\b", page)


def test_one_seed_is_not_taken_for_no_difference():
    labelled = [(method, {"label_fraction": share}, 0.6) for share in (0.1, 0.5) for method in ("m", "supervised")]
    for plan, truths in (("ablation", SENSITIVE), ("grid", [("a", {}, 0.8), ("b", {}, 0.4)]), ("labels", labelled)):
        page = text(results(plan, truths, seeds=1))
        assert re.search("more seeds (to say|before)", page)
        assert "cannot be told from" not in page


def test_failed_runs_are_shown_and_not_compared():
    found = results("grid", [("m", {}, 0.9)])
    for run in found.runs[:3]:
        run.status, run.message = "failed", "the loss was nan"
    page = text(found)
    assert "There is no answer" in page
    assert "3 runs failed (the loss was nan)" in page
    found.runs.clear()
    assert "not finished: 0 of about 9" in text(found)


def test_scale_labels_and_ablation():
    page = text(results("scale", [("m", {"pretext_subjects": size}, curve(size)) for size in SIZES]))
    assert "twice the pretraining people would bring +0.0" in page
    shares = {0.01: (0.5, 0.3), 0.1: (0.6, 0.5), 0.9: (0.6, 0.7)}
    truths = [
        (m, {"label_fraction": f}, t)
        for f, pair in shares.items()
        for m, t in zip(["m", "supervised"], pair, strict=True)
    ]
    assert re.search(
        r"better than training from scratch with the labels of 1 % and 10 %.*cross near [23]\d %",
        text(results("labels", truths)),
    )
    assert "m margin=0.01 is worse than the full method" in text(results("ablation", SENSITIVE))


def test_a_scale_study_with_no_validation_still_names_its_controls():
    found = results("scale", [("m", {"pretext_subjects": size}, curve(size)) for size in SIZES])
    for run in found.runs:
        run.validation = None
    assert chosen_run(found.runs).point == {"pretext_subjects": 64}
    assert re.search(r"m pretext_subjects=64 scores 0\.\d+ .* better than band power", text(found))


def test_a_control_no_better_than_the_majority_is_flagged():
    for truth, flagged in ((0.02, True), (0.5, False)):
        page = text(results("labels", [("m", {"label_fraction": 0.1}, 0.6), ("supervised", {}, truth)]))
        assert ("no better than the majority class (supervised)" in page) == flagged


def test_methods_are_ranked_and_published_figures_need_the_same_cohort():
    truths = [("contrawr", {}, 0.7), ("moco", {}, 0.695), ("simclr", {}, 0.5)]
    page = text(results("grid", truths, card="sleep-edf"))
    assert "It is better than simclr. It cannot be told from" in page
    assert "0.869" in page
    assert "Published" not in text(results("grid", truths, card="ucddb"))


def test_the_page_is_offline_marked_and_inert():
    hostile = "=<script>$x^$</script>"
    files = render(results("grid", [(hostile, {}, 0.7)], name=hostile, simulated=True))
    assert "<script" not in files["report.html"]
    assert not re.search(r'(src|href)="(?!data:)', files["report.html"])
    assert all("imulated" in str(content) for content in files.values())
    assert "\n'=<script>" in files["tables/overview.csv"]
    assert r"a\_b \& 5\%" in Table("t", "", ["x"], [["a_b & 5%"]]).latex(False)
