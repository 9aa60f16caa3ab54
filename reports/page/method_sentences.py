"""Says, for the methods of a paper, how one method was trained, chosen, varied and evaluated."""

from collections.abc import Iterator
from typing import Any

from reports.formatting import format_params, format_value, value_sort_key
from reports.metadata import SearchRange, Selection
from reports.metrics import score_title
from reports.page.phrases import count_noun, join_words
from reports.page.references import CITATIONS
from reports.runs import Run
from reports.statistics.arms import Arm
from reports.statistics.choices import chosen_parameters, replaced_values, selections_of
from reports.statistics.study_results import StudyResults

MAX_LISTED_VALUES = 6
_OPTIMIZERS = {"adam": "Adam", "adamw": "AdamW", "sgd": "SGD with a momentum of 0.9"}
_RECIPE = {"schedule": "schedule", "warmup_steps": "steps of warm-up", "clip_grad_norm": "gradient norm clipped at"}
_SAID_OF_TRAINING = (
    *("encoder", "width", "init", "steps", "batch_size", "optimizer", "lr", "weight_decay", "accumulate"),
    *("augmentations", "probe"),
)
_SAMPLERS = {
    "tpe": "a tree-structured Parzen estimator",
    "gp": "a Gaussian process",
    "qmc": "a Sobol sequence",
    "random": "random draws",
}
_PRUNERS = {"asha": " and asynchronous successive halving", "median": " and median pruning", "none": ""}


def describe_range(numbers: set[int]) -> str:
    """Returns `3 to 5` for several numbers, or the one number."""
    if len(numbers) == 1:
        return f"{min(numbers):,}"
    return f"{min(numbers):,} to {max(numbers):,}"


def describe_values(values: set[object]) -> str:
    """Returns a parameter's values as a list, or if there are many, their number and range."""
    texts = [format_value(value) for value in sorted(values, key=value_sort_key)]
    if len(texts) <= MAX_LISTED_VALUES:
        return ", ".join(texts)
    if all(isinstance(value, int | float) for value in values):
        return f"{len(texts)} values from {texts[0]} to {texts[-1]}"
    return f"{len(texts)} values"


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


def _describe_training(runs: list[Run]) -> str:
    """Returns, as the end of a sentence, the network and the training that these runs of one setting had."""

    def values(name: str) -> str:
        return describe_values({run.params.get(name) for run in runs})

    params = runs[0].params
    encoder = ""
    if "encoder" in params:
        weights = {run.parameters for run in runs} - {0}
        size = f", {describe_range(weights)} weights" if weights else ""
        start = f", starting from {values('init')}" if params.get("init", "random") != "random" else ""
        encoder = f"had the encoder {values('encoder')} (width {values('width')}{size}){start}, and "
    if not runs[0].budget:
        return f"{encoder}was used without training"
    optimizer = _OPTIMIZERS.get(params.get("optimizer", "adam"), values("optimizer"))
    recipe = [f"learning rate {values('lr')}", f"weight decay {values('weight_decay')}"]
    recipe += [f"{words} {values(name)}" for name, words in _RECIPE.items() if params.get(name) not in (None, 0)]
    if params.get("accumulate", 1) != 1:
        recipe.append(f"{values('accumulate')} batches in a step")
    precisions = sorted({run.precision for run in runs} - {""})
    text = f"{encoder}was trained for {describe_range({run.steps for run in runs})} steps of {values('batch_size')} "
    text += f"examples with {optimizer} ({', '.join(recipe)})"
    text += f", in {join_words(precisions)}" if precisions else ""
    if params.get("augmentations", "none") != "none":
        text += f", with the augmentations {values('augmentations').replace('+', ', ')}"
    return text


def describe_candidates(candidates: SearchRange | list[Any]) -> str:
    """Returns the range or the values that a parameter was chosen from."""
    if isinstance(candidates, list):
        return describe_values(set(candidates))
    return f"{candidates.low:g} to {candidates.high:g}{', log scale' if candidates.log else ''}"


def describe_chosen(values: list[Any]) -> str:
    """Returns the value that was chosen, or those of the folds if they differ."""
    return " or ".join(map(format_value, sorted(values, key=value_sort_key)))


def _selection_sentences(selection: Selection, arm: Arm) -> str:
    """Returns the sentences on how a method's setting was chosen, from which candidates, and what won."""
    candidates = join_words(f"{name} ({describe_candidates(one)})" for name, one in selection.candidates.items())
    chosen = join_words(f"{name}={describe_chosen(values)}" for name, values in selection.chosen.items())
    how = f"We compared {selection.settings} settings of {candidates}"
    if selection.sampler:
        pruned = f", and pruned {selection.pruned}" if selection.pruned else ""
        rule = _SAMPLERS[selection.sampler] + _PRUNERS[selection.pruner]
        how = f"We searched {candidates} with Optuna (Akiba et al. 2019), with {rule}, from the base setting on, "
        how += f"for {count_noun(selection.settings, 'trial')} on one seed{pruned}"
    people = count_noun(selection.people, "validation person", "validation people")
    differ = ", as each fold chose for itself" if any(values[1:] for values in selection.chosen.values()) else ""
    probe = f", by {selection.probe}," if selection.probe not in ("", arm.first_run.probe.title) else ""
    replaced = format_params(replaced_values(selection, arm))
    here = f" Here it had {join_words(replaced)} instead." if replaced else ""
    return f"{how}. The best {score_title(selection.metric)} on {people}{probe} was at {chosen}{differ}.{here}"


def method_sentences(results: StudyResults, arm: Arm) -> Iterator[str]:
    """Yields the sentences on the method whose representative arm this is."""
    metadata = results.metadata
    method = arm.first_run.method
    runs = arm.finished_runs or arm.runs
    citation = f" ({CITATIONS[method]})" if method in CITATIONS else ""
    yield f"{runs[0].title}{citation} {_describe_training(runs)}."
    selections = selections_of(results, arm)
    yield from (_selection_sentences(selection, arm) for selection in selections)
    tried = [run for run in results.runs if run.method == method and run.role != "control"]
    varied = [name for name in metadata.axes.get(method, ()) if name not in chosen_parameters(results, method)]
    if varied:
        axes = (f"{name} ({describe_values({run.params[name] for run in tried})})" for name in varied)
        yield f"We varied {join_words(axes)}."
    said = {*_SAID_OF_TRAINING, *_RECIPE, *varied, *(name for selection in selections for name in selection.chosen)}
    changes = {name: value for name, value in metadata.changes_from_paper(method).items() if name not in said}
    exception = f", but for {join_words(format_params(changes))}" if changes else ""
    yield f"Its other parameters had their defaults{exception}."
    if metadata.has_stages:
        yield f"It was evaluated by {_describe_probes([run for one in results.arms_of(method) for run in one.runs])}."
