"""Cross-validation as papers report it, and the folder `paper/`."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from sklearn import metrics

from reports.page.paper import scores_table
from reports.page.phrases import describe_extra_samples
from reports.page.render import render
from reports.page.sections.base import Report
from reports.page.sentences import describe_finding
from reports.page.tuning_advice import tuning_warnings
from reports.statistics.sample_size import ExtraSamples
from study.record.results import result_rows
from tests.reports.tables_of_results import Noise, results

TWO = [("a", {}, 0.7), ("b", {}, 0.6)]


def epochs(run):
    """A run's test epochs, as scored and as predicted."""
    counts = run.staging("test").pooled().ravel()
    return np.repeat(np.arange(25) // 5, counts), np.repeat(np.arange(25) % 5, counts)


def rows_of(table):
    rows = (line.removesuffix(r" \\").split(" & ") for line in table.splitlines() if line.endswith(r" \\"))
    return {name: cells for name, *cells in rows}


def test_the_table_has_scikit_learns_scores_as_the_mean_and_sd_over_folds():
    found = results("grid", TWO, Noise(seeds=2, folds=5, fold=0.03))
    rows = rows_of(scores_table(Report(found)))

    def scores(run):
        true, predicted = epochs(run)
        by_stage = metrics.f1_score(true, predicted, average=None)
        return [
            metrics.accuracy_score(true, predicted),
            by_stage.mean(),
            metrics.cohen_kappa_score(true, predicted),
            *by_stage,
        ]

    by_fold = 100 * np.array(
        [np.mean([scores(run) for run in found.runs if (run.method, run.fold) == ("b", fold)], 0) for fold in range(5)]
    )
    expected = [rf"{mean:.1f} $\pm$ {sd:.1f}" for mean, sd in zip(by_fold.mean(0), by_fold.std(0, ddof=1), strict=True)]
    assert rows["b"][:8] == expected
    assert all(cell.startswith(r"\textbf") for cell in rows["a"])
    assert sum("textbf" in cell for cells in rows.values() for cell in cells) == 9


def test_without_folds_the_spread_is_over_seeds_and_one_seed_has_none():
    assert r"mean $\pm$ SD over 3 seeds" in scores_table(Report(results("grid", TWO)))
    assert r"\pm" not in scores_table(Report(results("grid", TWO, Noise(seeds=1))))


def test_one_seed_gives_an_interval_over_people_that_holds_the_truth_and_no_verdict():
    rng = np.random.default_rng(0)
    noise = Noise(seeds=1, folds=5, people=4, run=0, suits=0.02)
    reports = [Report(results("grid", TWO, noise, rng, controls={})) for _ in range(150)]
    for kind, truth in (("score", 0.7), ("difference", 0.1)):
        findings = [
            next(one for one in report.findings if one.kind == kind and one.method == "a") for report in reports
        ]
        assert 0.9 < np.mean([one.over_people.low < truth < one.over_people.high for one in findings]) < 0.995
        assert "over people alone" in describe_finding(findings[0], reports[0].metadata)
    assert {one.verdict for one in findings} == {"undecided"}
    page = render(reports[0].inputs)["report.html"]
    assert "mean ± SD over folds" in page and "counts each fold equally" in page


def test_each_fold_of_tune_is_counted_and_marked_and_each_method_has_its_confusion_matrix():
    truths = [(method, {"sigma": sigma}, 0.6) for method in "ab" for sigma in (1, 3)]
    found = results("grid", truths, Noise(seeds=1, folds=5, run=0.02), tuned={"a": {"sigma": [1, 3]}})
    found.metadata = found.metadata.replace(axes={"a": {}, "b": {"sigma": True}})
    best = {}
    for run in sorted(
        (run for run in found.runs if run.role == "trial"), key=lambda run: run.validation_score("accuracy")
    ):
        best[run.method, run.fold] = run.params["sigma"]
    header, rows = result_rows(found.runs, found.metadata)
    marked = [row for row in (dict(zip(header, row, strict=True)) for row in rows) if row["chosen"]]
    assert len(marked) == 10 and {(row["method"], row["fold"]): row["sigma"] for row in marked} == best
    low = sum(best["a", fold] == 1 for fold in range(5))
    [warning] = tuning_warnings(Report(found).results)
    assert f"of 5 folds, {low} chose sigma=1, the lowest value and {5 - low} chose sigma=3" in warning
    assert {"paper/confusion-1.pdf", "paper/confusion-2.pdf"} <= render(found).keys()


@pytest.mark.parametrize(("needed", "said"), [(3, 3), (10, 10), (23, 25), (189, 200), (1010, 1500)])
def test_advice_is_no_more_exact_than_it_is_known(needed, said):
    finding = Report(results("grid", TWO)).findings[-1]
    finding.needs = ExtraSamples(seeds=needed, people=0)
    assert describe_extra_samples(finding) == f"about {said:,} more seeds"


@pytest.mark.slow
@pytest.mark.skipif(not (shutil.which("latexmk") and shutil.which("pdftotext")), reason="it takes LaTeX and Poppler")
def test_the_folder_compiles_with_any_names_and_its_figures_are_text_of_a_columns_width(tmp_path):
    names = ["my_net 5% R&D", "[λ] #1 $x^2$ {é}", "contrawr"]
    truths = [(name, {"margin": margin}, 0.6) for name in names for margin in (0.1, 0.2)]
    for path, content in render(results("grid", truths, Noise(folds=2), cohort="a_b & 100%")).items():
        if path.startswith(("paper/", "tables/")):
            (tmp_path / path.split("/")[1]).write_bytes(content if isinstance(content, bytes) else content.encode())

    def output(*words):
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True, timeout=120).stdout

    main = tmp_path / "main.tex"
    main.write_text(main.read_text().replace(r"\clearpage", r"\clearpage\input{overview}\input{pairs}\clearpage"))
    output("latexmk", "-pdf", "-halt-on-error", "main")
    text = output("pdftotext", "main.pdf", "-")
    assert all(part in text for part in ("my_net 5% R&D", "a_b & 100%", "Chaoqi Yang", "#1 $x^2$ {é}"))
    assert not re.search("undefined|Overfull|too large", (tmp_path / "main.log").read_text("latin-1"))
    for name in ("overview.pdf", "confusion-1.pdf"):
        assert "Page size:       244.8 x" in output("pdfinfo", name)
        assert "Type 3" not in output("pdffonts", name)
    assert "my_net 5% R&D" in output("pdftotext", "overview.pdf", "-")
