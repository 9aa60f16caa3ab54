"""What each augmentation or loss term contributes."""

from reports.page.figures.scores import draw_forest
from reports.page.sections.parts import CONTRAST_HEADER, Picture, Section, against, cells, listing
from reports.page.tables import Table
from reports.statistics.evidence import Evidence


def ablation(evidence: Evidence) -> Section | None:
    bases = {method: evidence.base(method) for method in evidence.facts.methods if evidence.facts.plan == "ablation"}
    pairs = [
        (arm, base) for method, base in bases.items() if base for arm in evidence.arms_of(method) if arm is not base
    ]
    if not pairs:
        return None
    contrasts = sorted(evidence.contrasts(pairs), key=lambda one: one.gap.value)
    clear = [one for one in contrasts if one.clear]
    answers = [f"{one.first.label} {against(one, 'the full method')}." for one in clear[:5]]
    if clear[5:]:
        answers.append(f"Also different from it: {listing(one.first.label for one in clear[5:])}.")
    if level := sum(one.tested and not one.clear for one in contrasts):
        answers.append(f"{level} of the {len(contrasts)} ablations cannot be told from the full method.")
    if untested := sum(not one.tested for one in contrasts):
        answers.append(f"{untested} of the {len(contrasts)} ablations need more seeds before they can be judged.")
    figure = draw_forest([(one.first.label, one.gap, False) for one in contrasts], "change in test macro-F1", zero=True)
    rows = [[one.first.label, one.first.test.score(), *cells(one)] for one in contrasts]
    caption = "Against the full method, paired by person. The p-values have Holm's correction; the intervals do not."
    table = Table("ablation", caption, ["setting", "test macro-F1", *CONTRAST_HEADER], rows)
    return Section(
        "Ablations",
        answers,
        [Picture("ablation", "Each ablation minus the full method, with 95 % intervals.", figure), table],
    )
