"""Simulated results, with a known truth."""

import numpy as np

from reports.runs import Facts, Results, Run, Scores
from reports.statistics.estimates import Counts

SEED_NOISE, PERSON_NOISE = 0.01, 0.04


def counts(truth, people, rng, seeds=3, stages=5):
    """Expected macro-F1 `truth`, over seeds and people. `people` is how much easier each one is."""
    recall = truth + people + rng.normal(0, SEED_NOISE, (seeds, 1)) + rng.normal(0, 0.01, len(people))
    right = rng.binomial(400, recall.clip(0, 1))[..., None, None]
    matrices = right * np.eye(5, dtype=int) + (400 - right) * np.roll(np.eye(5, dtype=int), 1, 1)
    matrices[:, :, stages:] = 0
    return Counts(tuple(range(seeds)), tuple(f"p{index}" for index in range(len(people))), matrices)


def results(plan, truths, seeds=3, people=6, stages=5, **facts):
    """`truths` has a method, a point and a true score for each setting."""
    rng, runs, axes = np.random.default_rng(0), [], {}
    ease = rng.normal(0, PERSON_NOISE, people)
    base = {
        "sigma": 2,
        "margin": 0.2,
        "pretext_subjects": None,
        "label_fraction": 1.0,
        "label_unit": "subject",
        "probe": "mlp",
    }
    for method, point, truth in [*truths, ("random", {}, 0.3), ("band-power", {}, 0.5)]:
        control = method in ("random", "band-power", "supervised")
        groups = [counts(truth, ease, rng, seeds, stages) for _ in range(2)]
        if not control:
            axes[method] = axes.get(method, {}) | dict.fromkeys(point, True)
        controls = {"random": "random{}", "band-power": "band-power{}", "supervised": f"supervised{point}"}
        for seed in range(seeds):
            validation, test = (Scores(subjects=one.people, confusion=one.matrices[seed].tolist()) for one in groups)
            names = dict.fromkeys(["method", "title", "network"], method) | dict.fromkeys(
                ["arm", "training"], f"{method}{point}"
            )
            role = {"role": "control"} if control else {"role": "trial", "controls": controls}
            scored = {"status": "finished", "validation": validation, "test": test}
            runs.append(
                Run(
                    key=f"{method}{point}{seed}", params=base | point, point=point, seed=seed, **names, **role, **scored
                )
            )
    about = {
        "name": "study",
        "cohort": "cohort",
        "simulated": False,
        "channels": ["C3"],
        "rate_hz": 100,
        "fingerprint": "f",
    }
    about |= {"groups": dict.fromkeys(["pretext", "train", "validation", "test"], people), "axes": axes}
    about |= dict.fromkeys(["paper", "base"], dict.fromkeys(axes, base)) | facts
    return Results(Facts(plan=plan, methods=list(axes), seeds=seeds, expected_runs=len(runs), **about), runs)
