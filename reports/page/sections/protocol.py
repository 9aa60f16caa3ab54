"""Builds the section with a paragraph of methods for a paper, from the study's record."""

from collections.abc import Iterator

from reports.formatting import format_params, format_value, value_sort_key
from reports.page.phrases import count_noun, describe_target_protocol, describe_wake, join_words, labelled_people
from reports.page.references import CITATIONS, works_cited_in
from reports.page.sections.base import Report, Section
from reports.page.tables import Table
from reports.runs import FEATURE_METHODS, Run

MAX_LISTED_VALUES = 6
_CONTROLS = {
    "random": "the untrained encoder",
    "random-start": "the same network before training (with its batch normalisation fitted to the data)",
    "band-power": "relative power in five bands",
    "hand-features": f"hand-made features ({CITATIONS['hand-features']})",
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


def _describe_range(numbers: set[int]) -> str:
    """Returns `3 to 5` for several numbers, or the one number."""
    if len(numbers) == 1:
        return f"{min(numbers):,}"
    return f"{min(numbers):,} to {max(numbers):,}"


def _describe_values(values: set[object]) -> str:
    """Returns a parameter's values as a list, or if there are many, their number and range."""
    texts = [format_value(value) for value in sorted(values, key=value_sort_key)]
    if len(texts) <= MAX_LISTED_VALUES:
        return ", ".join(texts)
    if all(isinstance(value, int | float) for value in values):
        return f"{len(texts)} values from {texts[0]} to {texts[-1]}"
    return f"{len(texts)} values"


def _describe_labels_used(report: Report) -> str:
    """Returns a remark in brackets on how many of the training labels were used, or nothing if all were."""
    arms = [arm for arm in report.results.arms.values() if not arm.is_control]
    if all(arm.first_run.params["label_fraction"] == 1 for arm in arms):
        return ""
    people = set()
    percentages: set[object] = set()
    for arm in arms:
        if arm.first_run.params["label_unit"] == "subject":
            people.add(labelled_people(arm, report.metadata))
        else:
            percentages.add(100 * arm.first_run.params["label_fraction"])
    amounts = []
    if people:
        amounts.append(f"{_describe_range(people)} of them")
    if percentages:
        amounts.append(f"{_describe_values(percentages)} % of their epochs")
    return f" (with the labels of {' or '.join(amounts)})"


def _data_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on the cohort, and on how its people were split."""
    metadata = report.metadata
    sizes = metadata.group_sizes
    cohort = "a simulated cohort" if metadata.simulated else f"the {metadata.cohort} cohort"
    citation = f" ({metadata.citation})" if metadata.citation else ""
    scoring = f" scored as W, N1, N2, N3 or REM, with {describe_wake(metadata)}" if metadata.has_stages else ""
    yield (
        f"We used {cohort}{citation}: {join_words(metadata.channels)} at {metadata.rate_hz:g} Hz, "
        f"in 30 s epochs{scoring}."
    )
    folds = f", in {metadata.folds} folds. In the first fold" if metadata.folds > 1 else ""
    source = f", from {metadata.pretext_cohort}," if metadata.pretext_cohort else ""
    yield (
        f"The split was by person{folds}: {count_noun(sizes['pretext'], 'person', 'people')}{source} for pretraining, "
        f"{sizes['train']} for fitting the classifier{_describe_labels_used(report)}, "
        f"{sizes['validation']} for validation and {sizes['test']} for testing."
    )
    opening = "Within a fold, validation" if metadata.folds > 1 else "Validation"
    choice = "no choice was made on the test people"
    if report.results.choosers_who_test:
        choice = "some of the people who tested the targets had helped to choose among methods or settings"
    yield f"{opening} and test people were in no other group, and {choice}."


def _describe_probe(run: Run) -> str:
    """Returns a run's classifier, with the size of its sample if it was not fitted on every labelled epoch."""
    limit = run.params.get("probe_max_epochs") or run.labelled_epochs
    sample = f" (fitted on {limit:,} evenly spaced labelled epochs)" if limit < run.labelled_epochs else ""
    return run.probe.title + sample


def _describe_probes(runs: list[Run]) -> str:
    """Returns the classifiers that these runs were evaluated by, and whether their inputs were standardised."""
    probes = join_words(dict.fromkeys(map(_describe_probe, runs)))
    scaled = [run.scales_by_night for run in runs]
    if not any(scaled):
        return probes
    where = "" if all(scaled) else "in some settings "
    return f"{probes}, {where}after standardising within each night without labels"


def _method_sentences(report: Report, method: str) -> Iterator[str]:
    """Yields the sentences on how one method was trained, varied and evaluated, if any run of it finished."""
    tried = [run for run in report.runs if run.method == method and run.role != "control"]
    finished = [run for run in tried if run.status == "finished"]
    if not finished:
        return
    citation = f" ({CITATIONS[method]})" if method in CITATIONS else ""
    training = "was used without training"
    if any(run.budget for run in finished):
        training = f"was trained for {_describe_range({run.budget for run in finished})} steps"
    names = report.metadata.axes.get(method, ())
    changed = report.metadata.changes_from_paper(method)
    changes = {name: value for name, value in changed.items() if name not in ("steps", *names)}
    exception = f" but for {join_words(format_params(changes))}" if changes else ""
    axes = [f"{name} ({_describe_values({run.params[name] for run in tried})})" for name in names]
    varied = f"; we varied {join_words(axes)}" if axes else ""
    yield f"{finished[0].title}{citation} {training}, at its default setting{exception}{varied}."
    for name, values in report.metadata.tuned.get(method, {}).items():
        yield f"At every setting we chose {name} from {_describe_values(set(values))} on the validation people."
    if report.metadata.has_stages:
        chosen = [run for arm in report.results.arms_of(method) for run in arm.runs]
        yield f"It was evaluated by {_describe_probes(chosen if report.metadata.tuned and chosen else finished)}."


def _transfer_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on how targets were predicted, and on the other cohorts that were scored."""
    metadata = report.metadata
    if metadata.targets:
        yield (
            f"We predicted each person's {join_words(target.column for target in metadata.targets)} by ridge "
            "regression on the mean and standard deviation of their embeddings, with its penalty chosen by "
            f"leave-one-out cross-validation among its training people. {describe_target_protocol(metadata)}"
        )
    for name, people in metadata.other_cohorts.items():
        yield f"We also scored {people} people of {name}, and fitted or chose nothing there."


def _search_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on how the search chose and pruned its trials, if the study is a search."""
    trials = [run for run in report.runs if run.trial is not None]
    if not trials:
        return
    rule = _SAMPLERS[report.metadata.sampler] + _PRUNERS[report.metadata.pruner]
    pruned = sum(run.status == "pruned" for run in trials)
    pruning = f"pruned {pruned} on validation {report.metric}" if pruned else "pruned none"
    yield (
        f"We searched with Optuna (Akiba et al. 2019), with {rule}, from the base setting on, "
        f"for {count_noun(len(trials), 'trial')} on one seed, and {pruning}. "
        "Each winner and its base setting were then trained again on fresh seeds, and only "
        "those runs are reported."
    )
    sampled = {run.rung_people for run in trials if run.rung_scores and run.rung_people}
    if sampled:
        yield f"The early scores by which trials were pruned rest on a fixed sample of {max(sampled)} people per group."


def _control_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences that name the controls, and their classifier if that is not the methods' own."""
    arms = report.results.arms.values()
    controls = [arm for arm in arms if arm.is_control]
    if controls:
        names = dict.fromkeys(_CONTROLS.get(arm.first_run.method, arm.short_label) for arm in controls)
        yield f"The controls were {join_words([*names, 'the majority class'])}."
    method_probes = {arm.first_run.probe.title for arm in arms if not arm.is_control}
    feature_probes = [arm.first_run.probe.title for arm in controls if arm.first_run.method in FEATURE_METHODS]
    other_probes = dict.fromkeys(probe for probe in feature_probes if probe not in method_probes)
    if other_probes:
        yield f"The sets of features were evaluated by {join_words(other_probes)}."


def _statistics_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on the seeds, the controls, the intervals and the corrections for multiple testing."""
    metadata = report.metadata
    seeds = {arm.seed_count for arm in report.results.arms.values() if not arm.is_control} or {metadata.seeds}
    yield f"Each setting of a method ran on {_describe_range(seeds)} {'seed' if seeds == {1} else 'seeds'}."
    yield from _control_sentences(report)
    questions = count_noun(len([finding for finding in report.findings if finding.verdict]), "question")
    looks = ""
    if metadata.looks > 1:
        looks = f" and, by Bonferroni's rule, for {metadata.looks} planned looks at which seeds were added"
    units = "folds" if metadata.folds > 1 else "people"
    yield (
        f"We report test {report.metric} with 95 % intervals that take seeds and {units} as crossed random effects. "
        f"We added the variance over seeds to the variance over {units}, which we estimated by leaving out each in "
        "turn (a jackknife), and approximated the degrees of freedom (Satterthwaite 1946). "
        f"Settings were compared on the same seeds and {units}, and "
        f"p-values corrected for {questions} (Holm 1979){looks}. "
        f"A difference whose interval lay within ±{metadata.negligible:g} counted as none."
    )


def _scaling_and_failure_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on whether controls were standardised as the methods were, and on failed runs."""
    results = report.results
    pairs = [(arm, control) for arm in results.representative_arms for control in results.controls_of(arm).values()]
    if any(arm.is_scaled != control.is_scaled for arm, control in pairs):
        yield "The hand-made features were standardised within each night, unlike the embeddings."
    elif any(arm.is_scaled for arm, _ in pairs):
        yield "Each control was standardised as the embedding that it was compared with."
    failures = sum(arm.failure_count for arm in results.arms.values())
    if failures:
        yield f"We scored {count_noun(failures, 'run')} that diverged or collapsed as the majority class."


def _best_setting_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on how the reported setting was selected, and on how effects were measured."""
    results = report.results
    candidate_counts = {results.candidate_count(arm) for arm in results.representative_arms} - {1}
    if candidate_counts:
        folds = ", chosen within each fold" if report.metadata.folds > 1 else ""
        yield (
            f"Of a method's {_describe_range(candidate_counts)} settings we report the best on validation{folds}, "
            "with Bonferroni's correction for that choice."
        )
    groups = dict.fromkeys(finding.group for finding in report.findings_about("effect"))
    if groups:
        yield (
            f"A parameter's effect is the range of its levels' means on the {join_words(groups)} people, "
            "with Bonferroni's correction over the pairs of levels."
        )


def _software_sentence(report: Report) -> str:
    """Returns the sentence that gives the versions of sleepsweep and of its main libraries."""
    versions = sorted({run.code_version for run in report.runs} - {""})
    sleepsweep = f"sleepsweep ({'; '.join(versions)})" if versions else "sleepsweep"
    libraries = [f"{name} {version}" for name, version in report.metadata.versions.items()]
    return f"The software was {join_words([sleepsweep, *libraries])}."


def protocol_section(report: Report) -> Section | None:
    """Returns a paragraph of methods for a paper, with the works that it cites, or None if nothing has a result."""
    if not report.results.arms:
        return None
    sentences = [] if report.results.is_complete else ["[The study is incomplete, so this paragraph may change.]"]
    sentences += _data_sentences(report)
    for method in report.metadata.methods:
        sentences += _method_sentences(report, method)
    sentences += _transfer_sentences(report)
    for describe in (_search_sentences, _statistics_sentences, _scaling_and_failure_sentences, _best_setting_sentences):
        sentences += describe(report)
    sentences += filter(None, [report.results.plan.methods_sentence])
    paragraph = " ".join([*sentences, _software_sentence(report)])
    works = Table("references", "The works that it cites", ["cited as", "work"], works_cited_in(paragraph), folded=True)
    return Section("Methods, for a paper", [paragraph, works])
