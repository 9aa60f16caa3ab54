"""Says how each method's reported setting was chosen, and on whom."""

from reports.formatting import value_sort_key
from reports.metadata import Selection
from reports.statistics.arms import Arm
from reports.statistics.nuisance import chosen_values
from reports.statistics.study_results import StudyResults


def chosen_parameters(results: StudyResults, method: str) -> list[str]:
    """Returns the parameters of a method whose values this study chose by their validation scores."""
    metadata = results.metadata
    chooses_varied = (results.plan.is_search or results.plan.crosses_parameters) and metadata.group_sizes["validation"]
    return [*(metadata.axes[method] if chooses_varied else ()), *metadata.tuned.get(method, ())]


def selection_of(results: StudyResults, arm: Arm) -> Selection | None:
    """Returns how this study chose a method's representative arm, or None if there was no choice."""
    metadata = results.metadata
    method = arm.first_run.method
    names = chosen_parameters(results, method)
    is_search = results.plan.is_search
    tried = [run for run in results.runs if run.method == method and run.role == "trial"]
    settings = {run.trial if is_search else repr([run.params[name] for name in names]) for run in tried}
    if len(settings) < 2:
        return None
    listed = {name: sorted({run.params[name] for run in tried}, key=value_sort_key) for name in names}
    has_learnt = metadata.sampler == "qmc" or not all(run.drawn_at_random for run in tried if run.trial)
    sampler = metadata.sampler if has_learnt else "random"
    return Selection(
        study=metadata.name,
        metric=(is_search and metadata.search_metric) or metadata.metric,
        candidates={name: metadata.ranges.get(method, {}).get(name, values) for name, values in listed.items()},
        chosen={name: chosen_values(arm, name) for name in names},
        people=len(validation_people(arm.in_fold(0))),
        settings=len(settings),
        pruned=sum(run.status == "pruned" for run in tried),
        sampler=sampler if is_search else "",
        pruner=metadata.pruner if is_search else "",
        probe="" if "probe" in names else arm.first_run.probe.title,
    )


def selections_of(results: StudyResults, arm: Arm) -> list[Selection]:
    """Returns every choice that led to a method's representative arm: those of earlier studies, and then this one's."""
    own = selection_of(results, arm)
    return results.metadata.earlier_selections.get(arm.first_run.method, []) + ([own] if own else [])


def validation_people(arm: Arm) -> list[str]:
    """Returns the people whose scores an arm is chosen by."""
    return list(arm.validation.people) if arm.validation else []


def replaced_values(selection: Selection, arm: Arm) -> dict[str, object]:
    """Returns the values that an arm has in place of those that were chosen, as `--set` after `--from` can give it."""
    params = arm.first_run.params
    return {
        name: params[name] for name, values in selection.chosen.items() if params.get(name, values[0]) not in values
    }
