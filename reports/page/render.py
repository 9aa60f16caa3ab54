"""Renders a study's report: one offline page, and its figures and tables as files."""

import base64
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
from matplotlib.text import Text

from reports.page.figures.style import figure_to_bytes
from reports.page.next_steps import NextStep
from reports.page.paper import paper_files
from reports.page.phrases import describe_groups
from reports.page.sections.appendix import findings_section, runs_section
from reports.page.sections.base import Block, CaptionedFigure, Report, ReportInputs, Section
from reports.page.sections.best_model import stages_section, training_section
from reports.page.sections.cautions import list_cautions
from reports.page.sections.comparison import comparison_section
from reports.page.sections.embedding import embedding_section
from reports.page.sections.overview import overview_section
from reports.page.sections.protocol import protocol_section
from reports.page.sections.published import published_section
from reports.page.sections.signal_quality import signal_quality_section
from reports.page.sections.transfer import other_cohorts_section, targets_section
from reports.page.sections.tuned import tuned_section
from reports.page.sections.whole_nights import whole_nights_section
from reports.page.summary import make_summary, what_to_do_next
from reports.page.tables import Table
from reports.page.terms import TERMS, Term, parameter_terms, terms_in

#: Each returns None if it has nothing to show for a study. A plan's own sections come between the first two groups.
FIRST_SECTIONS = (overview_section, targets_section, other_cohorts_section)
LAST_SECTIONS = (comparison_section, published_section)
FOLDED_SECTIONS = (
    tuned_section,
    stages_section,
    whole_nights_section,
    signal_quality_section,
    embedding_section,
    training_section,
    protocol_section,
    findings_section,
    runs_section,
)


@dataclass
class Opening:
    """The top of a page: a question, its answer, and the figure that shows it."""

    question: str
    answer: list[str]
    #: That the study is incomplete, or nothing.
    notice: str = ""
    warnings: list[str] = field(default_factory=list)
    figure: CaptionedFigure | None = None
    #: A line on the study's data.
    about: str = ""


def _text_of(block: Block) -> str:
    """Returns the words that a reader sees in a block."""
    if isinstance(block, CaptionedFigure):
        return " ".join([*(text.get_text() for text in block.figure.findobj(Text)), block.caption]).replace("\n", " ")
    if isinstance(block, Table):
        cells = dict.fromkeys(cell for row in block.rows for cell in row if isinstance(cell, str))
        return " ".join([*block.header, *cells, block.caption])
    return block.text if isinstance(block, NextStep) else block


def _new_terms(opening: Opening, sections: list[Section], terms: list[Term]) -> list[list[Term]]:
    """Returns the terms that the opening uses, and then for each section those that it is the first to use.

    A reader may skip a folded section, so what that defines is defined again where it is next used.
    """
    blocks: list[Block] = [opening.question, opening.notice, *opening.answer, *opening.warnings, opening.about]
    parts = [Section("", [*blocks, opening.figure] if opening.figure else blocks), *sections]
    by_part = []
    for part in parts:
        by_part.append(terms_in(" ".join([part.title, *map(_text_of, part.blocks)]), terms))
        if not part.folded:
            terms = [term for term in terms if term not in by_part[-1]]
    return by_part


def render_files(
    template: str,
    opening: Opening,
    sections: list[Section],
    simulated: bool,
    parameters: dict[str, str] | None = None,
    **values: object,
) -> dict[str, str | bytes]:
    """Renders a page with its figures and tables, and returns each file's content by its path in the report's folder.

    Args:
        template: The file name of a Jinja template beside this module.
        opening: The top of the page.
        sections: The page's sections. Empty ones are left out.
        simulated: Whether every file is to be marked as made from simulated data.
        parameters: What each parameter means that the page may name.
        **values: The template's other variables.
    """
    sections = [section for section in sections if section.blocks]
    terms = _new_terms(opening, sections, [*TERMS, *parameter_terms(parameters or {})])
    files: dict[str, str | bytes] = {}
    images = {}
    for block in [opening.figure, *(block for section in sections for block in section.blocks)]:
        if isinstance(block, CaptionedFigure):
            svg = figure_to_bytes(block.figure, "svg", simulated)
            files[f"figures/{block.name}.svg"] = svg
            images[block.name] = base64.b64encode(svg).decode()
        elif isinstance(block, Table):
            files[f"tables/{block.name}.csv"] = block.csv(simulated)
            files[f"tables/{block.name}.tex"] = block.latex(simulated)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    files["report.html"] = environment.get_template(template).render(
        opening=opening, sections=sections, terms=terms, images=images, simulated=simulated, **values
    )
    return files


def _take_figure(sections: list[Section], names: list[str]) -> CaptionedFigure | None:
    """Takes the figure with the first of these names that there is out of its section, and returns it."""
    for name in names:
        for section in sections:
            for index, block in enumerate(section.blocks):
                if isinstance(block, CaptionedFigure) and block.name == name:
                    del section.blocks[index]
                    return block
    return None


def _describe_study(report: Report) -> str:
    """Returns the sentences on a study's data, people and seeds."""
    metadata = report.metadata
    pretrained = f", pretrained on {metadata.pretext_cohort}" if metadata.pretext_cohort else ""
    fold = f" in the first of {metadata.folds} folds" if metadata.folds > 1 else ""
    more_seeds = f", and up to {metadata.max_seeds} for undecided questions" if metadata.max_seeds else ""
    return (
        f"Study {metadata.name}, on {metadata.cohort}{pretrained}: {', '.join(metadata.channels)} at "
        f"{metadata.rate_hz:g} Hz. People{fold}: {describe_groups(metadata)}. Seeds: {metadata.seeds}{more_seeds}. "
        f"{metadata.about}"
    )


def render(inputs: ReportInputs) -> dict[str, str | bytes]:
    """Renders one study's report, and returns each file's content by its path in the study's folder."""
    report = Report(inputs)
    metadata = report.metadata
    summary = make_summary(report.results, report.findings)
    plan = inputs.plan
    sections = [section for build in (*FIRST_SECTIONS, *plan.sections, *LAST_SECTIONS) if (section := build(report))]
    if summary.comparisons:  # so there are results, and the overview is the first section
        sections[0].blocks[:0] = summary.comparisons
    sections.insert(0, Section("What to do next", list(what_to_do_next(summary, report.next_steps))))
    cautions = list_cautions(report)
    folded = [Section(f"Caveats ({len(cautions)})", list(cautions))]
    folded += [section for build in FOLDED_SECTIONS if (section := build(report))]
    for section in folded:
        section.folded = True
    answer = summary.answer
    figure = _take_figure(sections, [answer.figure, "overview"])
    opening = Opening(
        answer.question, [" ".join(answer.sentences)], summary.notice, summary.warnings, figure, _describe_study(report)
    )
    files = render_files(
        "study.html",
        opening,
        sections + folded,
        metadata.simulated,
        metadata.parameter_descriptions,
        title=metadata.name,
        metadata=metadata,
        config=inputs.config,
        repeat=report.next_steps.repeat_command,
    )
    blocks = [figure, *(block for section in sections + folded for block in section.blocks)]
    figures = [block for block in blocks if isinstance(block, CaptionedFigure)]
    for_paper = [
        one for one in figures if one is figure or one.name.startswith(("overview", "confusion", "bland-altman"))
    ]
    return files | paper_files(report, for_paper)
