"""A paragraph of methods, written from the study's record."""

from reports.page.references import CITED, cited_in
from reports.page.sections.parts import Report, Section
from reports.page.tables import Table
from reports.page.wording import count, labelled_people, listing
from reports.runs import FEATURE_METHODS, Facts, Run, order, spell

MOST_LISTED = 6
_CONTROLS = {
    "random": "the untrained encoder",
    "random-start": "the starting network (its batch norm fitted to the data)",
    "band-power": "relative power in five bands",
    "hand-features": f"hand-made features ({CITED['hand-features']})",
    "log-spectrum": "the log power spectrum",
    "supervised": "supervised training from scratch",
}
_SAMPLERS = {
    "tpe": "a tree-structured Parzen estimator",
    "gp": "a Gaussian process",
    "qmc": "a Sobol sequence",
    "random": "random draws",
}
_PRUNERS = {"asha": " and asynchronous successive halving", "median": " and median pruning", "none": ""}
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


def _levels(values: set[object]) -> str:
    spelt = [spell(value) for value in sorted(values, key=order)]
    if len(spelt) <= MOST_LISTED:
        return ", ".join(spelt)
    numeric = all(isinstance(value, int | float) for value in values)
    return f"{len(spelt)} values" + f" from {spelt[0]} to {spelt[-1]}" * numeric


def _labels_used(report: Report) -> str:
    """Nothing if every setting had them all."""
    arms = [arm for arm in report.evidence.arms.values() if arm.first.role != "control"]
    if all(arm.first.params["label_fraction"] == 1 for arm in arms):
        return ""
    people = {labelled_people(arm, report.facts) for arm in arms if arm.first.params["label_unit"] == "subject"}
    shares = {100 * arm.first.params["label_fraction"] for arm in arms if arm.first.params["label_unit"] == "epoch"}
    used = [f"{_span(people)} of them"] if people else []
    used += [f"{_levels({*shares})} % of their epochs"] if shares else []
    return f" (with the labels of {' or '.join(used)})"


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
        f"classifier{_labels_used(report)}, {groups['validation']} for validation and {groups['test']} for testing.",
        ("Within a fold, validation" if facts.folds > 1 else "Validation")
        + " and test people were in no other group, and no choice was made on the test people.",
    ]


def _evaluation(runs: list[Run]) -> str:
    probes = listing(_PROBES[probe] for probe in dict.fromkeys(run.params["probe"] for run in runs))
    scaled = {run.params.get("probe_scaling") == "night" for run in runs}
    where = "in some settings " * (len(scaled) > 1)
    return probes + f", {where}after standardising within each night without labels" * (True in scaled)


def _choices(report: Report) -> list[str]:
    """What the reported setting was, where there were several, and whose scores an effect rests on."""
    evidence, said = report.evidence, []
    if chosen := {evidence.candidates(arm) for arm in evidence.featured} - {1}:
        said.append(
            f"Of a method's {_span(chosen)} settings we report the best on validation"
            + ", chosen within each fold" * (report.facts.folds > 1)
            + ", with Bonferroni's correction for that choice."
        )
    if groups := dict.fromkeys(one.group for one in report.on("effect")):
        said.append(
            f"A parameter's effect is the range of its levels' means on the {listing(groups)} people, "
            "with Bonferroni's correction over the pairs of levels."
        )
    return said


def _search_rule(facts: Facts) -> str:
    return f", with {_SAMPLERS[facts.sampler]}{_PRUNERS[facts.pruner]}"


def _training(report: Report) -> list[str]:
    facts, said = report.facts, []
    for method in facts.methods:
        runs = [
            run for run in report.runs if run.method == method and run.role != "control" and run.status == "finished"
        ]
        if not runs:
            continue
        name = runs[0].title + (f" ({CITED[method]})" if method in CITED else "")
        unlike = [f"{key}={spell(value)}" for key, value in facts.departures(method).items() if key != "steps"]
        trained = (
            f"was trained for {_span({run.budget for run in runs})} steps"
            if any(run.budget for run in runs)
            else "was used without training"
        )
        setting = f", at its default setting but for {listing(unlike)}" if unlike else ", at its default setting"
        tried = [run for run in report.runs if run.method == method and run.role != "control"]
        axes = [f"{key} ({_levels({run.params[key] for run in tried})})" for key in facts.axes.get(method, ())]
        varied = f"; we varied {listing(axes)}" if axes else ""
        said.append(f"{name} {trained}{setting}{varied}. It was evaluated by {_evaluation(runs)}.")
    if trials := [run for run in report.runs if run.trial is not None]:
        pruned = sum(run.status == "pruned" for run in trials)
        said.append(
            f"We searched with Optuna (Akiba et al. 2019){_search_rule(facts)}, from the base setting on, "
            f"for {count(len(trials), 'trial')} on one seed, and pruned {pruned or 'none'} on validation "
            f"{report.metric}. Each winner and its base setting were then trained again on fresh seeds, and only "
            "those runs are reported."
        )
    return said


def _statistics(report: Report) -> list[str]:
    facts, arms = report.facts, report.evidence.arms.values()
    seeds = {arm.seeds for arm in arms if arm.first.role != "control"} or {facts.seeds}
    controls = dict.fromkeys(_CONTROLS.get(arm.first.method, arm.name) for arm in arms if arm.first.role == "control")
    own = {arm.first.params["probe"] for arm in arms if arm.first.role != "control"}
    features = [arm.first for arm in arms if arm.first.method in FEATURE_METHODS and arm.first.role == "control"]
    probes = dict.fromkeys(_PROBES[run.params["probe"]] for run in features if run.params["probe"] not in own)
    return [
        f"Each reported setting ran on {_span(seeds)} seed{'s' * (seeds != {1})}.",
        *([f"The controls were {listing([*controls, 'the majority class'])}."] if controls else []),
        *([f"The sets of features were evaluated by {listing(probes)}."] if probes else []),
        f"We report test {report.metric} with 95 % intervals that take seeds and "
        f"{'folds' if facts.folds > 1 else 'people'} as crossed random effects: the variance over seeds plus a "
        "jackknife's, with approximate degrees of freedom (Satterthwaite 1946). Differences were paired by both, and "
        f"p-values corrected for {count(sum(bool(one.gap) for one in report.findings), 'question')} (Holm 1979)"
        + f" and, by Bonferroni's rule, for {facts.looks} planned looks at which seeds were added" * (facts.looks > 1)
        + f". A difference whose interval lay within ±{facts.negligible:g} counted as none.",
    ]


def _equal_treatment(report: Report) -> list[str]:
    """Returns what the paragraph says of the controls' scaling, and of failed and missing runs."""
    evidence, said = report.evidence, []
    pairs = [(arm, control) for arm in evidence.featured for control in evidence.controls_of(arm).values()]
    if any(arm.scaled != control.scaled for arm, control in pairs):
        said.append("The hand-made features were standardised within each night, unlike the embeddings.")
    elif any(arm.scaled for arm, _ in pairs):
        said.append("Each control was standardised as the embedding that it was compared with.")
    failures = sum(arm.failures for arm in evidence.arms.values())
    if failures:
        said.append(f"We scored {count(failures, 'run')} that diverged or collapsed as the majority class.")
    return said


def protocol(report: Report) -> Section | None:
    if not report.evidence.arms:
        return None
    code = sorted({run.code_version for run in report.runs} - {""})
    tools = [f"sleepsweep ({'; '.join(code)})" if code else "sleepsweep", *map(" ".join, report.facts.versions.items())]
    said = [*_data(report), *_training(report), *_statistics(report), *_equal_treatment(report), *_choices(report)]
    if not report.evidence.complete:
        said.insert(0, "[The study is incomplete, so this paragraph may change.]")
    paragraph = " ".join([*said, f"The software was {listing(tools)}."])
    works = Table("references", "The works that it cites", ["cited as", "work"], cited_in(paragraph), folded=True)
    return Section("Methods, for a paper", [paragraph, works])
