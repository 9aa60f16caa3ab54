"""The report: one offline page, and its figures and tables as files."""

import base64
from pathlib import Path

import jinja2

from reports.page.figures.style import to_bytes
from reports.page.search_advice import widening
from reports.page.sections.ablation import ablation
from reports.page.sections.comparison import comparison
from reports.page.sections.embedding import embeddings
from reports.page.sections.labels import labels
from reports.page.sections.model import stages, training
from reports.page.sections.overview import overview
from reports.page.sections.parts import Picture, Report, Section
from reports.page.sections.protocol import protocol
from reports.page.sections.published import published
from reports.page.sections.record import cautions, every_finding, record
from reports.page.sections.scale import scale
from reports.page.sections.search import search
from reports.page.sections.sensitivity import sensitivity
from reports.page.tables import Table
from reports.page.wording import headlines, incomplete_notice, sentence
from reports.runs import Results

ANSWERS = (sensitivity, scale, labels, ablation, comparison, search, overview)
SECTIONS = (*ANSWERS, published, stages, embeddings, training, protocol, every_finding, record)


def lay_out(template: str, sections: list[Section], simulated: bool, **values: object) -> dict[str, str | bytes]:
    """The content of each file, by its path within the report's folder."""
    files: dict[str, str | bytes] = {}
    images = {}
    for block in (block for section in sections for block in section.blocks):
        if isinstance(block, Picture):
            files[f"figures/{block.name}.svg"] = svg = to_bytes(block.figure, "svg", simulated)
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


def render(results: Results) -> dict[str, str | bytes]:
    report, facts = Report(results), results.facts
    sections = [section for build in SECTIONS if (section := build(report))]
    leading = headlines(report.findings)
    steps = [report.adviser.step(one) for one in leading]
    answers = [  # questions in a row that one step would settle share it
        (sentence(one, facts), None if step == later else step)
        for one, step, later in zip(leading, steps, [*steps[1:], None], strict=False)
    ]
    edge = widening(report.evidence)
    if edge:
        answers.append((edge.warning, report.adviser.wider(edge.flags) if edge.flags else None))
    if not report.evidence.complete:
        answers.insert(0, (incomplete_notice(report.evidence), report.adviser.finish()))
    values = {"title": facts.name, "results": results, "facts": facts, "answers": answers, "cautions": cautions(report)}
    return lay_out("study.html", sections, facts.simulated, repeat=report.adviser.repeat, **values)
