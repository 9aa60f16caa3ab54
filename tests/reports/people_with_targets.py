"""Simulated people with a target, scored by the product's own probe, with a known truth."""

import numpy as np

from reports.statistics.questions import make_findings
from study.evaluation.target_probe import cross_validate, predict_people
from study.plans.registry import results_of
from study.plans.targets import Target
from tests.reports.tables_of_results import Noise, rescored, results

TRAITS = 6


def draw_people(rng, count, effect, classes=2, share=0.5):
    """Each person's hidden traits, and a target that shifts the first of them by `effect` standard deviations."""
    traits = rng.normal(size=(count, TRAITS))
    if classes == 2:
        values = (np.arange(count) < share * count).astype(float)
    else:
        values = (np.arange(count) % classes).astype(float) if classes else rng.gamma(2, 2**-0.5, count)
    traits[:, 0] += effect * values
    return traits, values


def study_of(rng, count=40, effect=0.0, classes=2, share=0.5, on_test_group=False, dimensions=64):
    """The findings on a target, for a method whose three seeds each mix the traits in their own way.

    Also returns what the same probes score on 2,000 new people.
    """
    traits, values = draw_people(rng, count, effect, classes, share)
    new_traits, new_values = draw_people(rng, 2000, effect, classes, share)
    names, new_names = [f"p{n:03}" for n in range(count)], [f"q{n:04}" for n in range(2000)]
    labels = [str(index) for index in range(classes)]
    target = Target("t", labels, dict(zip(names, values, strict=True)))
    new_target = Target("t", labels, dict(zip(new_names, new_values, strict=True)))
    made = results("grid", [("method", {}, 0.7)], Noise(), rng, controls={}, targets=[target.summary()])
    training = [name for index, name in enumerate(names) if index % 5] if on_test_group else names
    on_new = []
    for index, run in enumerate(made.runs):
        mixing = rng.normal(size=(TRAITS, dimensions))
        pooled, new_pooled = (
            dict(zip(who, rows @ mixing + rng.normal(size=(len(rows), dimensions)), strict=True))
            for who, rows in ((names, traits), (new_names, new_traits))
        )
        if on_test_group:
            scores = predict_people(target, pooled, training, target, pooled, names[::5])
        else:
            scores = cross_validate(target, pooled, names)
        made.runs[index] = rescored(run, target.metric, test=scores)
        if effect:
            on_new.append(predict_people(target, pooled, training, new_target, new_pooled, new_names).value())
    findings = [one for one in make_findings(results_of(made.metadata, made.runs)) if one.metric == target.metric]
    [chance] = [one for one in findings if one.topic == "chance"]
    return chance, next(one for one in findings if one.kind == "score").reported, np.mean(on_new or [np.nan])
