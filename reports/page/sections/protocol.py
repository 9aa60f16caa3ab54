"""Writes the methods of a paper, from the study's record."""

from collections.abc import Iterator

from reports.metrics import STAGES
from reports.page.method_sentences import describe_range, describe_values, method_sentences
from reports.page.phrases import count_noun, describe_target_protocol, describe_wake, join_words, labelled_people
from reports.page.references import CITATIONS, works_cited_in
from reports.page.score_columns import has_one_seed, shows_folds
from reports.page.sections.base import Report, Section
from reports.page.tables import Table
from reports.runs import FEATURE_METHODS
from reports.statistics.choices import selections_of

_CONTROLS = {
    "random": "the untrained encoder",
    "random-start": "the same network before training (with its batch normalisation fitted to the data)",
    "band-power": "relative power in five bands",
    "hand-features": f"hand-made features ({CITATIONS['hand-features']})",
    "log-spectrum": "the log power spectrum",
    "supervised": "supervised training from scratch",
}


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
        amounts.append(f"{describe_range(people)} of them")
    if percentages:
        amounts.append(f"{describe_values(percentages)} % of their epochs")
    return f" (with the labels of {' or '.join(amounts)})"


def _data_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on the cohort and its epochs."""
    metadata = report.metadata
    cohort = "a simulated cohort" if metadata.simulated else f"the {metadata.cohort} cohort"
    citation = f" ({metadata.citation})" if metadata.citation else ""
    scoring = f" scored as W, N1, N2, N3 or REM, with {describe_wake(metadata)}" if metadata.has_stages else ""
    yield (
        f"We used {cohort}{citation}: {join_words(metadata.channels)} at {metadata.rate_hz:g} Hz, "
        f"in 30 s epochs{scoring}."
    )
    if metadata.has_stages and metadata.epochs_by_stage:
        counts = join_words(f"{count:,} {stage}" for count, stage in zip(metadata.epochs_by_stage, STAGES, strict=True))
        yield f"The people whose labels we used had {sum(metadata.epochs_by_stage):,} scored epochs: {counts}."


def _split_sentences(report: Report) -> Iterator[str]:
    """Yields the sentences on how the people were split. Each person is counted once."""
    metadata = report.metadata
    splits = report.inputs.splits
    if not splits:
        return
    labelled = ("train", "validation", "test")
    groups = labelled if metadata.pretext_cohort else ("pretext", *labelled)
    everyone = {person for split in splits for group in groups for person in split[group]}
    sizes = {group: describe_range({len(split[group]) for split in splits}) for group in ("pretext", *labelled)}
    opening = f"Of the {len(everyone):,} people, we took "
    if metadata.folds > 1:
        tested = sum(len(split["test"]) for split in splits)
        opening = f"We cross-validated by person, in {metadata.folds} folds that tested {tested:,} of the "
        opening += f"{len(everyone):,} people once each. Each fold took "
    yield (
        f"{opening}{sizes['test']} for testing, {sizes['validation']} for validation and {sizes['train']} for fitting "
        f"the classifier{_describe_labels_used(report)}."
    )
    shared = {len(set(split["pretext"]) & set(split["train"])) for split in splits}
    whom = f"{sizes['pretext']} others"
    if metadata.pretext_cohort:
        whom = f"{sizes['pretext']} people of {metadata.pretext_cohort}"
    elif all(set(split["pretext"]) == set(split["train"]) for split in splits):
        whom = "the people who fitted the classifier"
    elif max(shared):
        others = {len(set(split["pretext"]) - set(split["train"])) for split in splits}
        whom = f"{describe_range(shared)} of those who fitted the classifier, and {describe_range(others)} others"
    if any(split["pretext"] for split in splits):
        yield f"Pretraining drew on {whom}."
    if metadata.folds_share_validation:
        yield "All folds had the same validation people, on whom the settings were chosen, and none tested them."
    opening = "Within a fold, validation" if metadata.folds > 1 else "Validation"
    choice = "no choice was made on the test people"
    if report.results.choosers_who_test:
        choice = "some of the people who tested the targets had helped to choose among methods or settings"
    yield f"{opening} and test people were in no other group, and {choice}."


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
    """Yields the sentences on how the winners of any search were tested."""
    selections = [one for arm in report.results.representative_arms for one in selections_of(report.results, arm)]
    if any(selection.sampler for selection in selections):
        yield "The reported scores are of networks trained on fresh seeds, and not those of a search's trials."
    sampled = {run.rung_people for run in report.runs if run.rung_scores and run.rung_people}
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
    numbers = {run.seed for arm in report.results.representative_arms for run in arm.runs}
    which = f" ({describe_range(numbers)})" if numbers else ""
    yield f"Each setting of a method ran on {describe_range(seeds)} {'seed' if seeds == {1} else 'seeds'}{which}."
    yield from _control_sentences(report)
    if shows_folds(report.results):
        yield "We give both the score of all folds' test epochs pooled, and the mean and SD of the folds' own scores."
    if has_one_seed(report.results):
        yield (
            f"We report test {report.metric} with 95 % intervals over people alone, from leaving out each in turn (a "
            "jackknife). With one seed these leave out the chance in training, so we tested no difference."
        )
        return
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
        folds = ", chosen within each fold" if report.metadata.choosing_folds > 1 else ""
        yield (
            f"Of a method's {describe_range(candidate_counts)} settings we report the best on validation{folds}, "
            "with Bonferroni's correction for that choice."
        )
    groups = dict.fromkeys(finding.group for finding in report.findings_about("effect"))
    if groups:
        yield (
            f"A parameter's effect is the range of its levels' means on the {join_words(groups)} people, "
            "with Bonferroni's correction over the pairs of levels."
        )


def _software_sentence(report: Report) -> str:
    """Returns the sentences on the versions of sleepsweep and its main libraries, and on the study's files."""
    versions = sorted({run.code_version for run in report.runs} - {""})
    sleepsweep = f"sleepsweep ({'; '.join(versions)})" if versions else "sleepsweep"
    libraries = [f"{name} {version}" for name, version in report.metadata.versions.items()]
    people = "folds.json" if report.metadata.folds > 1 else "split.json"
    return (
        f"The software was {join_words([sleepsweep, *libraries])}. The study's files study.yaml and {people} give its "
        "settings and the people of each group."
    )


def methods_paragraphs(report: Report) -> list[str]:
    """Returns the methods of a paper: a paragraph on the data, one on each method, and one on the statistics."""
    results = report.results
    notice = [] if results.is_complete else ["[The study is incomplete, so this text may change.]"]
    paragraphs = [[*notice, *_data_sentences(report), *_split_sentences(report), *_transfer_sentences(report)]]
    paragraphs += [list(method_sentences(results, arm)) for arm in results.representative_arms]
    last: list[str] = []
    for describe in (_search_sentences, _statistics_sentences, _scaling_and_failure_sentences, _best_setting_sentences):
        last += describe(report)
    paragraphs.append([*last, *filter(None, [results.plan.methods_sentence]), _software_sentence(report)])
    return [" ".join(sentences) for sentences in paragraphs]


def protocol_section(report: Report) -> Section | None:
    """Returns the methods of a paper, with the works that they cite, or None if nothing has a result."""
    if not report.results.arms:
        return None
    paragraphs = methods_paragraphs(report)
    cited = works_cited_in(" ".join(paragraphs))
    works = Table("references", "The works that it cites", ["cited as", "work"], cited, folded=True)
    return Section("Methods, for a paper", [*paragraphs, works])
