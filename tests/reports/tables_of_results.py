"""Simulated results, with a known truth."""

from dataclasses import dataclass

import numpy as np

from reports.metadata import StudyMetadata
from reports.page.sections.base import ReportInputs
from reports.runs import STAGING, Run, Scores
from study.plans.registry import plan_class
from study.probes.registry import probe_traits

BASE = {
    "sigma": 2,
    "margin": 0.2,
    "pretext_subjects": None,
    "label_fraction": 1.0,
    "label_unit": "subject",
    "probe": "mlp",
}
PROBE = probe_traits(BASE)
CONTROLS = {"random": 0.3, "random-start": 0.25, "band-power": 0.45, "hand-features": 0.5}
#: A night's usual shares of the stages.
SHARES = np.array([0.2, 0.08, 0.42, 0.13, 0.17])


@dataclass
class Noise:
    """Standard deviations of accuracy: what a run, a seed, a person, a person under a setting, and a fold add."""

    seeds: int = 3
    people: int = 6
    folds: int = 1
    run: float = 0.005
    shared: float = 0.0
    ease: float = 0.04
    suits: float = 0.005
    fold: float = 0.0
    heavy_tails: bool = False
    stages: int = 5


def rescored(run, task=STAGING, **groups):
    """The run with these scores of a task, by group. None takes a group's away."""
    scores = {group: one for group, one in (run.outcomes.get(task, {}) | groups).items() if one}
    return run.replace(outcomes=run.outcomes | {task: scores})


def with_failures(made, chance, rng=None, retry=False):
    """Makes each run fail with the probability `chance(run)`: by divergence or, with `retry`, by losing its worker."""
    rng = rng or np.random.default_rng(0)
    message = "its node was lost" if retry else "the loss was nan"
    for index, run in enumerate(made.runs):
        if rng.random() < chance(run):
            made.runs[index] = run.replace(status="failed", retry=retry, outcomes={}, message=message)
    return made


def _confusions(accuracy, nights, rng):
    right = rng.binomial(nights, accuracy.clip(0, 1)[:, None])
    return right[..., None] * np.eye(5, dtype=int) + (nights - right)[..., None] * np.roll(np.eye(5, dtype=int), 1, 1)


def results(plan, truths, noise=None, rng=None, controls=CONTROLS, **metadata):
    """`truths` has a method, a point, a true accuracy and perhaps how many times noisier it is, for each setting.

    Nights differ in length and in their stages. Each fold's validation people are the next one's test people.
    """
    noise, rng, runs, axes = noise or Noise(), rng or np.random.default_rng(0), [], {}

    def draw(spread, size=None):
        return spread * (rng.standard_t(4, size) / 2**0.5 if noise.heavy_tails else rng.normal(size=size))

    blocks = np.arange(noise.people * max(2, noise.folds)).reshape(-1, noise.people)
    ease, shared = draw(noise.ease, blocks.size), draw(noise.shared, noise.seeds)
    nights = rng.multinomial(rng.integers(700, 1200, blocks.size), rng.dirichlet(60 * SHARES, blocks.size))
    nights[:, noise.stages :] = 0
    for method, point, truth, *wobble in [*truths, *((name, {}, truth) for name, truth in controls.items())]:
        arm, control = f"{method}{point}", method in (*controls, "supervised")
        names = dict.fromkeys(["method", "title", "network_method"], method) | {"arm": arm, "network_key": arm}
        names["overrides"] = point
        names["role"] = "control" if control else "trial"
        if not control:
            axes[method] = axes.get(method, {}) | dict.fromkeys(point, True)
            names["control_arms"] = {name: f"{name}{{}}" for name in controls} | {"supervised": f"supervised{point}"}
        level = truth + ease + draw(noise.suits, blocks.size)
        for fold, by_fold in enumerate(draw(noise.fold, noise.folds)):
            for seed in range(noise.seeds):
                accuracy = level + by_fold + shared[seed] + draw(noise.run * (wobble or [1])[0])
                scored = {
                    group: Scores.model_construct(
                        subjects=[f"p{n:03}" for n in block],
                        confusion=_confusions(accuracy[block], nights[block], rng).tolist(),
                    )
                    for group, block in (("test", blocks[fold]), ("validation", blocks[(fold + 1) % len(blocks)]))
                }
                place = {"key": f"{arm}{seed}-{fold}", "seed": seed, "fold": fold, "status": "finished"}
                runs.append(Run(params=BASE | point, probe=PROBE, outcomes={STAGING: scored}, **place, **names))
    about = {"name": "study", "cohort": "cohort", "simulated": False, "channels": ["C3"], "rate_hz": 100}
    about |= {"fingerprint": "f", "metric": "accuracy", "seeds": noise.seeds, "folds": noise.folds, "axes": axes}
    about |= {"group_sizes": {"pretext": 64, "train": 100, "validation": noise.people, "test": noise.people}}
    about |= dict.fromkeys(["paper_params", "base_params"], dict.fromkeys(axes, BASE)) | metadata
    metadata = StudyMetadata(plan=plan, methods=list(axes), expected_runs=len(runs), **about)
    return ReportInputs(metadata, runs, plan_class(plan))
