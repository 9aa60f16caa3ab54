"""How often the findings are right, in simulated studies whose truth is known.

python -m tests.calibration [--studies N] [WORLD ...]
"""

import argparse
import zlib
from dataclasses import replace

import numpy as np

from reports.statistics.questions import make_findings
from reports.statistics.sequential_testing import arms_needing_seeds, look_schedule
from study.plans.registry import results_of
from tests.reports.tables_of_results import Noise, results, with_failures

SIZES = (3, 6, 12, 25, 50)


def found(rng, plan, truths, noise, fails=None, retry=False, **options):
    """`fails` gives the chance that a run fails."""
    made = results(plan, truths, noise, rng, **{"controls": {}} | options)
    if fails:
        with_failures(made, fails, rng, retry)
    return make_findings(results_of(made.metadata, made.runs))


def says(verdict, plan, truths, noise, **options):
    return lambda rng: any(one.verdict == verdict for one in found(rng, plan, truths, noise, **options))


def covers(topic, truth, plan, truths, noise):
    def happens(rng):
        estimate = next(one.estimate for one in found(rng, plan, truths, noise) if one.topic == topic)
        return estimate.low - 1e-9 <= truth <= estimate.high

    return happens


def forecast_covers(curve):
    truths = [("m", {"pretext_subjects": size}, curve(size)) for size in SIZES]
    return covers("forecast", curve(100) - curve(50), "scale", truths, Noise(people=10))


def pair(gap, wobble=1):
    return "grid", [("a", {}, 0.7 + gap), ("b", {}, 0.7, wobble)]


def levels(*truths, wobble=1):
    return [("m", {"sigma": 3 + n} if n else {}, truth, wobble if n == 1 else 1) for n, truth in enumerate(truths)]


def advice_settles(noise):
    """Follows the advice of a first study that was undecided, in a new one of the size that it asks for."""

    def happens(rng):
        while True:
            truths = pair(rng.normal(0, 0.03))
            if needs := found(rng, *truths, noise)[0].needs:
                break
        larger = replace(noise, seeds=noise.seeds + needs.seeds, people=noise.people + needs.people)
        return found(rng, *truths, larger)[0].verdict != "undecided"

    return happens


def until_decided(verdict, plan, truths, noise, most=24):
    """As `--until-decided` does it, from the seeds of `noise` on."""

    def happens(rng):
        looks = look_schedule(noise.seeds, most)
        made = results(plan, truths, replace(noise, seeds=most), rng, controls={}, looks=len(looks))
        seeds = dict.fromkeys((run.arm for run in made.runs), noise.seeds)
        for following in [*looks[1:], None]:
            runs = [run for run in made.runs if run.seed < seeds[run.arm]]
            study_results = results_of(made.metadata.replace(expected_runs=len(runs)), runs)
            if not (following and (arms := arms_needing_seeds(study_results, most))):
                return any(one.verdict == verdict for one in make_findings(study_results))
            seeds |= dict.fromkeys(arms, following)
        raise AssertionError

    return happens


def calls_better(method, topic, plan, truths, noise, **options):
    """Whether a verdict on this topic puts the method ahead."""

    def happens(rng):
        decided = [one for one in found(rng, plan, truths, noise, **options) if one.verdict == "yes"]
        return any(
            one.topic == topic and one.arms[one.estimate.value < 0].first_run.method == method for one in decided
        )

    return happens


def two_way(truth):
    """A grid of three σ by two margins. `truth` gives the score from the places of the two values in their lists."""
    return [
        ("m", {"sigma": sigma, "margin": margin}, truth(row, column))
        for row, sigma in enumerate((1, 2, 4))
        for column, margin in enumerate((0.1, 0.3))
    ]


def interaction(is_so, truth, noise):
    def happens(rng):
        [finding] = [one for one in found(rng, "grid", two_way(truth), noise) if one.kind == "interaction"]
        return bool(is_so(finding))

    return happens


def is_yes(finding):
    return finding.verdict == "yes"


def is_no(finding):
    return finding.verdict == "no"


def best_changes(finding):
    return is_yes(finding) and finding.best_changes_between


def additive(row, column):
    return 0.6 + 0.04 * row + 0.05 * column


def tuned_widths(rng, noise, tuned=True):
    """Whether three widths are said to differ, though each scores the same at its own best learning rate."""
    rates = (0.01, 0.001, 0.0001)
    truths = [
        ("m", {"width": width, "lr": lr}, 0.7 - 0.03 * abs(row - column))
        for row, width in enumerate((0.5, 1, 2))
        for column, lr in enumerate(rates)
    ]
    options = {"axes": {"m": {"width": True}}, "tuned": {"m": {"lr": list(rates)}}}
    if not tuned:
        truths = [(method, {"width": point["width"]}, truth) for method, point, truth in truths[::3]]
        options = {}
    return any(is_yes(one) for one in found(rng, "grid", truths, noise, **options))


def often(method, chance):
    return lambda run: chance if run.method == method else 0


def in_one_cell(run):
    return run.overrides == {"sigma": 4, "margin": 0.3}


def at_one_level(run):
    return run.overrides == {"sigma": 4}


SQUARE = [("m", {"sigma": sigma, "margin": margin}, 0.7) for sigma in (1, 4) for margin in (0.1, 0.3)]
QUIET = Noise(seeds=8, people=40, run=0.002)
NEVER = (0, 0)
FLAT = (0.7,) * 4
FOUR = [(name, {}, 0.7) for name in "abcd"]
SAME = dict.fromkeys(["random", "random-start", "band-power", "hand-features"], 0.7)
RARELY, MOSTLY, NEARLY_ALWAYS = (0, 0.05), (0.7, 1), (0.95, 1)
#: What happens, and the share of studies in which it should.
WORLDS = {
    "false effect": (says("yes", "sensitivity", levels(*FLAT), Noise()), RARELY),
    "false effect, one level noisy": (says("yes", "sensitivity", levels(*FLAT, wobble=8), Noise()), RARELY),
    "false effect, settings suit people": (says("yes", "sensitivity", levels(*FLAT), Noise(suits=0.04)), RARELY),
    "false effect, folds": (says("yes", "sensitivity", levels(*FLAT), Noise(folds=4, people=4, fold=0.02)), RARELY),
    "false difference, heavy tails": (says("yes", *pair(0), Noise(suits=0.02, run=0.01, heavy_tails=True)), RARELY),
    "false difference, two seeds": (says("yes", *pair(0, 6), Noise(seeds=2)), RARELY),
    "false difference, three people": (says("yes", *pair(0), Noise(people=3, suits=0.02)), RARELY),
    "any false difference among four methods and controls": (says("yes", "grid", FOUR, Noise(), controls=SAME), RARELY),
    "false difference, best of eight against one": (
        says("yes", "grid", [*levels(*FLAT, *FLAT), ("b", {}, 0.7)], Noise(seeds=5, run=0.02)),
        RARELY,
    ),
    "false sameness at the margin": (says("no", *pair(0.01), Noise(seeds=8, people=40, run=0.002)), RARELY),
    "sameness shown": (says("no", *pair(0), Noise(seeds=8, people=40, run=0.002)), MOSTLY),
    "difference of 0.04 found": (says("yes", *pair(0.04), Noise()), MOSTLY),
    "effect found under shared seed noise": (
        says("yes", "sensitivity", levels(0.7, 0.66, 0.7, 0.7), Noise(seeds=4, shared=0.05)),
        MOSTLY,
    ),
    "score covered": (covers("score", 0.7, *pair(0), Noise(run=0.02)), NEARLY_ALWAYS),
    "score covered, two seeds in a grid": (
        covers("score", 0.7, "sensitivity", levels(*FLAT), Noise(seeds=2, run=0.03)),
        NEARLY_ALWAYS,
    ),
    "difference covered": (covers("methods", 0.1, *pair(0.1), Noise(run=0.015, suits=0.02)), NEARLY_ALWAYS),
    "forecast holds, logarithmic": (forecast_covers(lambda n: 0.5 + 0.03 * np.log2(n)), NEARLY_ALWAYS),
    "forecast holds, sudden ceiling": (forecast_covers(lambda n: 0.5 + 0.03 * np.log2(min(n, 50))), NEARLY_ALWAYS),
    "forecast holds, S-shaped": (forecast_covers(lambda n: 0.5 + 0.2 * n**2 / (n**2 + 35**2)), NEARLY_ALWAYS),
    "forecast holds, bending upwards": (forecast_covers(lambda n: 0.5 + 0.01 * np.log2(n / 3) ** 2), NEARLY_ALWAYS),
    "forecast holds, past its peak": (forecast_covers(lambda n: 0.75 - 0.01 * np.log2(n / 12) ** 2), MOSTLY),
    "interaction: false": (interaction(is_yes, additive, Noise()), RARELY),
    "interaction: false, settings suit people": (interaction(is_yes, additive, Noise(suits=0.03, run=0.02)), RARELY),
    "interaction: false sameness at the margin": (
        interaction(is_no, lambda row, column: 0.6 + 0.005 * row * column, QUIET),
        RARELY,
    ),
    "interaction: false change of the best": (
        interaction(best_changes, lambda row, column: 0.6 + 0.08 * row * column, Noise()),
        RARELY,
    ),
    "interaction: 0.08 found": (interaction(is_yes, lambda row, column: 0.6 + 0.04 * row * column, Noise()), MOSTLY),
    "interaction: change of the best found": (
        interaction(best_changes, lambda row, column: 0.7 - 0.06 * abs(row - 2 * column), Noise()),
        MOSTLY,
    ),
    "tuning: false effect of width": (lambda rng: tuned_widths(rng, Noise()), RARELY),
    "tuning: width is blamed without it": (lambda rng: tuned_widths(rng, Noise(), tuned=False), MOSTLY),
    "until decided: false difference": (until_decided("yes", *pair(0), Noise(run=0.02, people=12)), RARELY),
    "until decided: false effect": (until_decided("yes", "sensitivity", levels(*FLAT), Noise(run=0.02), 12), RARELY),
    "until decided: false sameness": (until_decided("no", *pair(0.01), Noise(people=40, run=0.005), 12), RARELY),
    "until decided: 0.03 found": (until_decided("yes", *pair(0.03), Noise(run=0.02, people=12)), MOSTLY),
    "0.03 missed by three seeds": (says("undecided", *pair(0.03), Noise(run=0.02, people=12)), MOSTLY),
    "failures: no effect claimed, one cell of a grid fails": (
        says("no", "grid", SQUARE, QUIET, fails=in_one_cell),
        NEVER,
    ),
    "failures: effect found, one cell of a grid fails": (
        says("yes", "grid", SQUARE, Noise(), fails=in_one_cell),
        MOSTLY,
    ),
    "failures: effect found, one level fails": (
        says("yes", "sensitivity", levels(*FLAT), Noise(), fails=at_one_level),
        MOSTLY,
    ),
    "failures: best by its survivors, 7 in 10 fail": (
        calls_better("a", "methods", *pair(0.05), Noise(seeds=10), fails=often("a", 0.7)),
        RARELY,
    ),
    "failures: the reliable method wins, 7 in 10 fail": (
        calls_better("b", "methods", *pair(0.05), Noise(seeds=10), fails=often("a", 0.7)),
        MOSTLY,
    ),
    "failures: false difference, both fail 3 in 10": (says("yes", *pair(0), Noise(), fails=lambda run: 0.3), RARELY),
    "failures: false difference, both fail 3 in 10, ten seeds": (
        says("yes", *pair(0), Noise(seeds=10), fails=lambda run: 0.3),
        RARELY,
    ),
    "failures: false effect, all levels fail 2 in 10": (
        says("yes", "sensitivity", levels(*FLAT), Noise(seeds=5), fails=lambda run: 0.2),
        RARELY,
    ),
    "failures: beats its controls, the strongest fails": (
        calls_better(
            "m",
            "control",
            "grid",
            [("m", {}, 0.7)],
            Noise(),
            fails=often("hand-features", 0.7),
            controls={"band-power": 0.5, "hand-features": 0.8},
        ),
        NEVER,
    ),
    "failures: any verdict, 1 in 2 workers is lost": (
        says("yes", *pair(0.1), Noise(seeds=10), fails=lambda run: 0.5, retry=True),
        NEVER,
    ),
    "advice settles it, seeds scarce": (advice_settles(Noise(run=0.02, people=12)), MOSTLY),
    "advice settles it, people scarce": (advice_settles(Noise(suits=0.03, seeds=4, run=0.002)), MOSTLY),
}


def share(name, studies):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return np.mean([WORLDS[name][0](rng) for _ in range(studies)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(WORLDS))
    parser.add_argument("--studies", type=int, default=1000)
    options = parser.parse_args()
    for name in options.names:
        print(f"{share(name, options.studies):6.1%}  {name}", flush=True)
