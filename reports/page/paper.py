"""Writes the folder `paper/`: a study's tables, figures and methods, as LaTeX and PDF."""

import math
from collections.abc import Iterator
from dataclasses import replace

from reports.formatting import format_value
from reports.metrics import METRIC_TITLES, STAGE_METRICS, score_title
from reports.page import latex
from reports.page.figures.style import figure_to_bytes, fit_to_column
from reports.page.method_sentences import describe_candidates, describe_chosen
from reports.page.phrases import count_noun
from reports.page.references import bibliography, with_latex_citations
from reports.page.sections.base import CaptionedFigure, Report
from reports.page.sections.protocol import methods_paragraphs
from reports.statistics.arms import Arm
from reports.statistics.choices import replaced_values, selection_of, selections_of
from reports.statistics.estimates import Spread

#: By metric, the heading of its column.
COLUMNS = {"accuracy": "Accuracy", "macro_f1": "Macro-F1", "kappa": "κ"} | STAGE_METRICS
MAIN = r"""% Compile with: latexmk -pdf main
\documentclass{article}
\usepackage[T1]{fontenc}
\usepackage[margin=2cm]{geometry}
\usepackage{times,booktabs,graphicx}
\begin{document}
INPUTS
\end{document}
"""


def _mark(report: Report, caption: str) -> str:
    """Returns a caption that says so if its data is simulated, or its study incomplete."""
    simulated = "Simulated data. " if report.metadata.simulated else ""
    return simulated + ("" if report.results.is_complete else "The study is incomplete. ") + caption


def _percent(spread: Spread, best: float) -> str:
    """Returns a score in percent, in bold if it equals the `best` as it is printed, with its SD if it has one."""
    if math.isnan(spread.mean):
        return "--"
    text = f"{100 * spread.mean:z.1f}".replace("-", "$-$")
    if f"{100 * spread.mean:z.1f}" == f"{100 * best:z.1f}":
        text = f"\\textbf{{{text}}}"
    return text if math.isnan(spread.sd) else f"{text} $\\pm$ {100 * spread.sd:.1f}"


def _scores_caption(report: Report, arms: list[Arm]) -> str:
    """Returns the caption of the table of scores, which says what its spreads are over."""
    metadata = report.metadata
    seeds = sorted({arm.seed_count for arm in arms if not arm.is_control})
    seed_text = f"{seeds[0]} to {seeds[-1]} seeds" if seeds[1:] else count_noun(seeds[0], "seed")
    spread = "from one seed, which gives no spread" if seeds == [1] else f"as the mean ± SD over {seed_text}"
    if metadata.folds > 1:
        each = "with one seed" if seeds == [1] else f"each averaged over {seed_text}"
        spread = f"as the mean ± SD over {metadata.folds} folds, {each}"
    pooled = " The last column takes the epochs of all folds together." if metadata.folds > 1 else ""
    failed = " A run that failed scores as the majority class." if any(arm.failure_count for arm in arms) else ""
    people = count_noun(len(arms[0].confusion("test").people), "test person", "test people")
    people += "" if metadata.simulated else f" of {metadata.cohort}"
    return (
        f"Sleep staging of {people}, in percent, {spread}. The stages' columns are F1 scores."
        f"{pooled} Controls are below the rule; fixed features need one seed only. "
        f"The highest of each column is in bold, which is no test.{failed}"
    )


def _name(report: Report, arm: Arm) -> str:
    """Returns an arm's name in the table of scores. What was chosen, but for a probe, is left to the table of that."""
    selection = None if arm.is_control else selection_of(report.results, arm)
    if not selection:
        return arm.short_label
    probes = selection.chosen.get("probe")
    return arm.first_run.title + (f" (probe={describe_chosen(probes)})" if probes else "")


def scores_table(report: Report) -> str:
    """Returns the table of each method's and control's accuracy, macro-F1, κ and F1 of each stage."""
    results = report.results
    methods = results.representative_arms
    controls = dict.fromkeys(control for arm in methods for control in results.controls_of(arm).values())
    arms = [*methods, *(arm for arm in controls if arm not in methods), methods[0].majority_baseline()]
    header = list(COLUMNS.values())
    spread_of = Arm.spread_over_folds if report.metadata.folds > 1 else Arm.spread_over_seeds
    columns = [[spread_of(replace(arm, metric=metric)) for arm in arms] for metric in COLUMNS]
    if report.metadata.folds > 1:
        metric = report.metadata.staging_metric
        header.append(f"Pooled {METRIC_TITLES[metric]}")
        columns.append([Spread(replace(arm, metric=metric).test.score()) for arm in arms])
    rows = [[latex.escape(_name(report, arm))] for arm in arms]
    for spreads in columns:
        best = max((spread.mean for spread in spreads if not math.isnan(spread.mean)), default=math.nan)
        for row, spread in zip(rows, spreads, strict=True):
            row.append(_percent(spread, best))
    groups = [rows[: len(methods)], rows[len(methods) :]]
    caption = _mark(report, _scores_caption(report, arms))
    return latex.table(caption, "scores", ["Method", *header], groups, "l" + "r" * len(header))


def search_table(report: Report) -> str | None:
    """Returns the table of each method's ranges and chosen setting, or None if nothing was chosen."""
    groups = []
    metrics: dict[str, None] = {}
    for arm in report.results.representative_arms:
        for selection in selections_of(report.results, arm):
            metrics[score_title(selection.metric)] = None
            rows = [
                ["", "", name, describe_candidates(candidates), describe_chosen(selection.chosen[name])]
                for name, candidates in selection.candidates.items()
            ]
            for name, value in replaced_values(selection, arm).items():
                rows[list(selection.candidates).index(name)][-1] += f" (here {format_value(value)})"
            rows[0][:2] = arm.first_run.title, str(selection.settings)
            groups.append([list(map(latex.escape, row)) for row in rows])
    if not groups:
        return None
    caption = f"The ranges tried for each method, and the values with the best validation {' or '.join(metrics)}."
    header = ["Method", "Settings tried", "Parameter", "Range", "Chosen"]
    return latex.table(_mark(report, caption), "search", header, groups, "lrlll")


def _parameter_text(arm: Arm, name: str) -> str:
    """Returns the values that an arm's runs give a parameter, to six digits. `steps` is what they were planned for."""
    values = [run.budget if name == "steps" else run.params[name] for run in arm.runs if name in run.params]
    if name == "probe_steps" and not any(values):
        return "default"
    return " or ".join(f"{one:.6g}" if isinstance(one, float) else format_value(one) for one in dict.fromkeys(values))


def parameters_table(report: Report) -> str:
    """Returns the table of every parameter of each method's reported setting."""
    arms = report.results.representative_arms
    names = dict.fromkeys(name for arm in arms for name in arm.first_run.params)
    rows = [[latex.escape(text) for text in (name, *(_parameter_text(arm, name) for arm in arms))] for name in names]
    caption = "Every parameter of each method's reported setting, as sleepsweep names it."
    header = ["Parameter", *(arm.first_run.title for arm in arms)]
    return latex.table(_mark(report, caption), "parameters", header, [rows], "l" * len(header))


def _tex_files(report: Report, figures: list[CaptionedFigure], text: str) -> Iterator[tuple[str, str | None]]:
    """Yields the stem and the content of each file that `main.tex` takes in. A study may have no use for one."""
    yield "methods", text
    yield "scores", scores_table(report) if report.metadata.has_stages else None
    yield "search", search_table(report)
    yield "parameters", parameters_table(report)
    yield "figures", "".join(latex.figure(_mark(report, one.caption), one.name) for one in figures)


def paper_files(report: Report, figures: list[CaptionedFigure]) -> dict[str, str | bytes]:
    """Returns each file of `paper/` by its path in the study's folder. The figures are narrowed in place."""
    if not report.results.representative_arms:
        return {}
    paragraphs = methods_paragraphs(report)
    text = "\n\n".join(map(with_latex_citations, paragraphs)) + "\n"
    parts = {stem: content for stem, content in _tex_files(report, figures, text) if content}
    files: dict[str, str | bytes] = {f"{stem}.tex": content for stem, content in parts.items()}
    lines = [r"\section*{Methods}", *(f"\\input{{{stem}}}" for stem in parts)]
    files["references.bib"] = bibliography(" ".join(paragraphs))
    if files["references.bib"]:
        lines += [r"\clearpage", r"\bibliographystyle{plain}", r"\bibliography{references}"]
    files["main.tex"] = MAIN.replace("INPUTS", "\n".join(lines))
    for one in figures:
        files[f"{one.name}.pdf"] = figure_to_bytes(fit_to_column(one.figure), "pdf", report.metadata.simulated)
    return {f"paper/{name}": content for name, content in files.items()}
