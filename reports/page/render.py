"""Renders a study's report: one offline page, and its figures and tables as files."""

import base64
from pathlib import Path

import jinja2

from reports.page.figures.style import figure_to_bytes
from reports.page.headlines import headline_findings, transfer_headlines
from reports.page.law_sentences import describe_laws
from reports.page.next_steps import NextStep
from reports.page.search_advice import edge_warning
from reports.page.sections.ablation import ablation_section
from reports.page.sections.appendix import findings_section, runs_section
from reports.page.sections.base import CaptionedFigure, Report, ReportInputs, Section
from reports.page.sections.best_model import stages_section, training_section
from reports.page.sections.cautions import list_cautions
from reports.page.sections.comparison import comparison_section
from reports.page.sections.embedding import embedding_section
from reports.page.sections.labels import labels_section
from reports.page.sections.overview import overview_section
from reports.page.sections.protocol import protocol_section
from reports.page.sections.published import published_section
from reports.page.sections.scale import scale_section
from reports.page.sections.scaling_law import scaling_law_section
from reports.page.sections.search import search_section
from reports.page.sections.sensitivity import sensitivity_section
from reports.page.sections.transfer import other_cohorts_section, targets_section
from reports.page.sections.tuned import tuned_section
from reports.page.sentences import describe_finding, incomplete_notice
from reports.page.tables import Table

#: In the page's order. Each returns None if it has nothing to show for a study.
SECTIONS = (
    sensitivity_section,
    scale_section,
    scaling_law_section,
    labels_section,
    ablation_section,
    comparison_section,
    search_section,
    overview_section,
    targets_section,
    other_cohorts_section,
    tuned_section,
    published_section,
    stages_section,
    embedding_section,
    training_section,
    protocol_section,
    findings_section,
    runs_section,
)


def render_files(template: str, sections: list[Section], simulated: bool, **values: object) -> dict[str, str | bytes]:
    """Renders a page with its figures and tables, and returns each file's content by its path in the report's folder.

    Args:
        template: The file name of a Jinja template beside this module.
        sections: The page's sections. Empty ones are left out.
        simulated: Whether every file is to be marked as made from simulated data.
        **values: The template's other variables.
    """
    files: dict[str, str | bytes] = {}
    images = {}
    for block in (block for section in sections for block in section.blocks):
        if isinstance(block, CaptionedFigure):
            svg = figure_to_bytes(block.figure, "svg", simulated)
            files[f"figures/{block.name}.svg"] = svg
            images[block.name] = base64.b64encode(svg).decode()
        elif isinstance(block, Table):
            files[f"tables/{block.name}.csv"] = block.csv(simulated)
            files[f"tables/{block.name}.tex"] = block.latex(simulated)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    filled = [section for section in sections if section.blocks]
    files["report.html"] = environment.get_template(template).render(
        sections=filled, images=images, simulated=simulated, **values
    )
    return files


def _opening_answers(report: Report) -> list[tuple[str, NextStep | None]]:
    """Returns the sentences at the top of the page, each with the step that it calls for, if any."""
    answers: list[tuple[str, NextStep | None]] = []
    if not report.results.is_complete:
        answers.append((incomplete_notice(report.results), report.next_steps.to_finish()))
    answers += [(sentence, None) for sentence in describe_laws(report.results)]
    headlines = headline_findings(report.findings) + transfer_headlines(report.findings)
    steps = [report.next_steps.to_settle(finding) for finding in headlines]
    for finding, step, following in zip(headlines, steps, [*steps[1:], None], strict=False):
        # Questions in a row that one step would settle show it once, after the last of them.
        answers.append((describe_finding(finding, report.metadata), None if step == following else step))
    edge = edge_warning(report.results)
    if edge:
        answers.append((edge.text, report.next_steps.to_widen_search(edge.flags) if edge.flags else None))
    return answers


def render(inputs: ReportInputs) -> dict[str, str | bytes]:
    """Renders one study's report, and returns each file's content by its path in the study's folder."""
    report = Report(inputs)
    return render_files(
        "study.html",
        [section for build in SECTIONS if (section := build(report))],
        report.metadata.simulated,
        title=report.metadata.name,
        metadata=report.metadata,
        config=inputs.config,
        answers=_opening_answers(report),
        cautions=list_cautions(report),
        repeat=report.next_steps.repeat_command,
    )
