"""A paragraph of methods, written from the study's record."""

from reports.page.sections.parts import Report, Section
from reports.page.wording import count, listing
from reports.runs import spell

_PAPERS = {
    "contrawr contrawr-plain avg-knn": "Yang et al. 2023",
    "moco": "He et al. 2020",
    "simclr": "Chen et al. 2020",
    "byol": "Grill et al. 2020",
    "simsiam": "Chen and He 2021",
    "muleeg single-view cmc simple-fusion supervised-pretext": "Kumar, Reddy et al. 2022",
    "sleepdpc autoencoder": "Xiao et al. 2021",
    "relative-positioning temporal-shuffling": "Banville et al. 2020; Moutakanni and Bonnet 2021",
    "vicreg": "Bardes, Ponce and LeCun 2022",
    "barlow-twins": "Zbontar et al. 2021",
    "ts-tcc": "Eldele et al. 2021",
    "masked": "after Chien et al. 2022",
    "deepsleepnet": "Supratak et al. 2017",
    "hand-features": "after Vallat and Walker 2021",
}
_CITED = {method: paper for methods, paper in _PAPERS.items() for method in methods.split()}
_PROBES = {
    "logistic": "logistic regression on the frozen, standardised embedding",
    "logistic-unscaled": "logistic regression on the frozen embedding",
    "rectified": "logistic regression on the frozen, rectified embedding",
    "context": "logistic regression on the frozen embeddings of the epoch and of the minutes before and after it",
    "mlp": "a two-layer perceptron on the frozen embedding",
    "knn": "ten nearest neighbours in the frozen embedding",
    "svm": "a support vector machine with a Gaussian kernel",
    "finetune": "fine-tuning every weight under a linear head",
    "head": "the network's own head",
}


def _span(values: set[int]) -> str:
    return f"{min(values):,}" + f" to {max(values):,}" * (len(values) > 1)


def _data(report: Report) -> list[str]:
    facts, groups = report.facts, report.facts.groups
    cohort = "a simulated cohort" if facts.simulated else f"the {facts.cohort} cohort"
    trim = facts.trim_wake_minutes
    wake = "all wake kept" if trim is None else f"{trim:g} minutes of wake kept around sleep"
    source = f", from {facts.pretext_cohort}," if facts.pretext_cohort else ""
    return [
        f"We used {cohort}{f' ({facts.citation})' * bool(facts.citation)}: {listing(facts.channels)} at "
        f"{facts.rate_hz:g} Hz, in 30 s epochs scored as W, N1, N2, N3 or REM, with {wake}.",
        "The split was by person" + f", in {facts.folds} folds. In the first fold" * (facts.folds > 1) + ": "
        f"{count(groups['pretext'], 'person', 'people')}{source} for pretraining, {groups['train']} for fitting the "
        f"classifier, {groups['validation']} for validation and {groups['test']} for testing. "
        "Validation and test people were in no other group, and no choice was made on the test people.",
    ]


def _training(report: Report) -> list[str]:
    facts, said = report.facts, []
    for method in facts.methods:
        runs = [
            run for run in report.runs if run.method == method and run.role != "control" and run.status == "finished"
        ]
        if not runs:
            continue
        name = runs[0].title + (f" ({_CITED[method]})" if method in _CITED else "")
        unlike = [f"{key}={spell(value)}" for key, value in facts.departures(method).items() if key != "steps"]
        trained = (
            f"was trained for {_span({run.budget for run in runs})} steps"
            if any(run.budget for run in runs)
            else "was not trained"
        )
        setting = f", at its default setting but for {listing(unlike)}" if unlike else ", at its default setting"
        varied = f"; we varied {listing(axes)}" if (axes := facts.axes.get(method)) else ""
        probes = listing(_PROBES[probe] for probe in dict.fromkeys(run.params["probe"] for run in runs))
        said.append(f"{name} {trained}{setting}{varied}. It was evaluated by {probes}.")
    if trials := [run for run in report.runs if run.trial is not None]:
        pruned = sum(run.status == "pruned" for run in trials)
        said.append(
            f"Optuna (Akiba et al. 2019) proposed {count(len(trials), 'trial')}, of which {pruned} were pruned on "
            f"validation {report.metric}; each winner and its base setting were then trained again on fresh seeds."
        )
    return said


def _statistics(report: Report) -> list[str]:
    facts, arms = report.facts, report.evidence.arms.values()
    seeds = {arm.seeds for arm in arms if arm.first.role != "control"} or {facts.seeds}
    controls = dict.fromkeys(arm.first.title for arm in arms if arm.first.role == "control")
    return [
        f"Each setting ran on {_span(seeds)} seed{'s' * (seeds != {1})}.",
        *([f"The controls were: {'; '.join(controls)}."] if controls else []),
        f"We report test {report.metric} with 95 % intervals that take seeds and "
        f"{'folds' if facts.folds > 1 else 'people'} as crossed random effects: the variance over seeds plus a "
        "jackknife's, with Satterthwaite's (1946) degrees of freedom. Differences were paired by both, and p-values "
        f"corrected by Holm's (1979) method over {count(sum(bool(one.gap) for one in report.findings), 'question')}"
        + f" and by Bonferroni's over {facts.looks} planned looks, at which seeds were added" * (facts.looks > 1)
        + f". A difference whose interval lay within ±{facts.negligible:g} counted as none.",
    ]


def protocol(report: Report) -> Section | None:
    if not report.evidence.arms:
        return None
    code = sorted({run.code_version for run in report.runs} - {""})
    tools = [f"sleepsweep ({'; '.join(code)})" if code else "sleepsweep", *map(" ".join, report.facts.versions.items())]
    said = [*_data(report), *_training(report), *_statistics(report), f"The software was {listing(tools)}."]
    return Section("Methods, for a paper", [" ".join(said)])
