"""Would more recordings, a wider network or longer training help?"""

import numpy as np

from reports.page.figures.scores import Panel, Series, draw_panels
from reports.page.figures.style import COLOURS, GREY
from reports.page.sections.parts import Picture, Section
from reports.page.tables import Table
from reports.runs import spell
from reports.statistics.arms import Arm
from reports.statistics.estimates import mean_estimate
from reports.statistics.evidence import Evidence
from reports.statistics.scaling import FLAT_GAIN, NoFit, PowerLaw, fit_power_law

_NOUNS = {"pretext_subjects": "pretraining people", "width": "width", "steps": "steps"}


def _sentence(title: str, noun: str, sizes: list[float], law: PowerLaw) -> str:
    lead = f"{title} improves with {noun} from {spell(sizes[0])} to {spell(sizes[-1])}"
    if not law.passes_check:
        return (
            f"{lead}, but a power law fitted without the largest size misses it by {law.check.spell('+')}, "
            "so no forecast is made."
        )
    flat = law.flattens_at()
    at, low, high = (
        f"beyond {spell(sizes[-1])}" if size > sizes[-1] else spell(float(f"{max(size, sizes[0]):.2g}"))
        for size in (flat.value, flat.low, flat.high)
    )
    where = (
        "Within that range the fitted curve has not flattened"
        if flat.value > sizes[-1]
        else f"On the fitted curve a doubling brings under {FLAT_GAIN} from about {at} on ({low} to {high})"
    )
    return f"{lead}. {where}, and twice the {noun} would bring {law.doubling_gain().spell('+')} in test macro-F1."


def _identity(parameter: str, title: str, arms: list[Arm]) -> Panel | None:
    if not all("identity_accuracy" in run.embedding for arm in arms for run in arm.runs):
        return None

    def series(label: str, name: str, style: dict[str, object]) -> Series:
        seeds = [
            np.array(
                [np.mean([run.embedding[name] for run in arm.runs if run.seed == seed]) for seed in arm.test.seeds]
            )
            for arm in arms
        ]
        return Series(
            label, [arm.first.params[parameter] for arm in arms], list(map(mean_estimate, seeds)), style=style
        )

    chance = series("chance", "identity_chance", {"color": GREY, "marker": "", "linestyle": ":"})
    return Panel(parameter, [series("person recognised", "identity_accuracy", {}), chance], True, title)


def scale(evidence: Evidence) -> Section | None:
    if evidence.facts.plan != "scale":
        return None
    section, drawn = Section("Would more help?"), []
    identities: list[Panel] = []
    fits: list[list[object]] = []
    for method, axes in evidence.facts.axes.items():
        for parameter in axes:
            arms = [arm for arm in evidence.along(method, parameter) if arm.first.params[parameter] is not None]
            if not arms:
                continue
            title, noun, sizes = (
                evidence.title(method),
                _NOUNS[parameter],
                [arm.first.params[parameter] for arm in arms],
            )
            points = [arm.test for arm in arms]
            series = [
                Series("measured", sizes, [p.estimate() for p in points], [p.by_seed() for p in points], joined=False)
            ]
            try:
                law = fit_power_law(sizes, points)
            except NoFit as reason:
                section.answers.append(f"No curve is fitted for {title} against {noun}: {reason}.")
            else:
                section.answers.append(_sentence(title, noun, sizes, law))
                along = np.geomspace(sizes[0], sizes[-1] * (2 if law.passes_check else 1), 40).tolist()
                series.append(
                    Series("power law", along, list(map(law.at, along)), style={"color": COLOURS[1], "marker": ""})
                )
                gain = law.doubling_gain() if law.passes_check else None
                fits.append([title, parameter, law.ceiling(), law.exponent(), law.check, gain])
            drawn.append(Panel(parameter, series, True, title, controls=evidence.control_lines(arms[-1], "test")))
            identities += filter(None, [_identity(parameter, title, arms)])
    if not drawn:
        return None
    budget = (
        "Passes are equal, so a larger set also trains for longer"
        if evidence.facts.equal_passes
        else "Steps are equal unless they are the axis"
    )
    caption = f"Bars and bands are 95 % intervals over people and seeds. A seed's sets are nested. {budget}."
    section.blocks.append(Picture("scale", caption, draw_panels(drawn, "test macro-F1")))
    if fits:
        header = ["method", "axis", "ceiling", "exponent", "miss on the largest size", "gain from doubling"]
        caption = "Ceiling − gap · size^−exponent, with bootstrap intervals. The miss is of a fit to the other sizes."
        section.blocks.append(Table("power-laws", caption, header, fits))
    if identities:
        caption = "How often ten nearest neighbours tell which held-out person an epoch is from. Bands are over seeds."
        section.blocks.append(Picture("identity", caption, draw_panels(identities, "balanced accuracy")))
    return section
