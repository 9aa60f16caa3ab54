"""What planning, caching, evaluating and reporting cost for thousands of people. Each function has its own process."""

import os
import resource
import tempfile
from pathlib import Path

import numpy as np

import study
from study.common.locations import Location
from study.shards.simulated import Person, simulate_night
from tests.bench.studies import timed
from tests.support.cohorts import linked_cohort
from tests.support.studies import call, run_study


def make_cohort(folder, people, epochs):
    rng = np.random.default_rng(0)
    return linked_cohort(Path(folder), people, [simulate_night(Person.draw(rng), epochs, rng) for _ in range(10)])


def dry_run(shards, workspace, plan):
    """Its seconds and its memory."""
    words = ["--vary", "sigma=1,2"] if plan == "grid" else []
    words += ["--data", shards, "--workspace", workspace, "--plan", plan, "--dry-run"]
    seconds = timed(lambda: call("sweep", "contrawr", *words).check_returncode())
    return seconds, 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss


def caching(shards):
    """The seconds that the node's cache takes for each of a cohort's shards."""
    from study.shards.codec import ShardRows
    from study.shards.manifest import Cohort
    from tests.support.faulty import CacheOfAnyShard

    cohort = Cohort.open(Location.of(shards))
    reads = [ShardRows.whole(cohort.shard(entry), entry.epochs) for entry in cohort.manifest.recordings]
    with tempfile.TemporaryDirectory() as os.environ["STUDY_NODE_DISK"]:
        cache = CacheOfAnyShard("bench")
        seconds = timed(lambda: list(map(cache.fetch, reads)))
        assert cache.has(reads[-1].shard)
    return seconds / len(reads)


def evaluating_and_reporting(shards, folder):
    """Seconds a run, seconds of the report, and memory, when four fifths are tested and everyone has a target."""
    options = {"plan": "grid", "seeds": 2, "target": "diagnosis", "groups": {"test": 0.8, "validation": 0.1}}
    runs = run_study(folder, shards, "tests.support.stand_ins:Sleeps", set={"steps": 2}, **options).read_runs()
    report_s = timed(lambda: study.build_report(folder))
    each_s = np.mean([run.probe_s for run in runs if run.role == "trial"])
    return each_s, report_s, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _embedded_nights(count, dimensions):
    """Nights of 1,000 epochs. As in embeddings, the features are rectified mixtures of a few that tell the stages."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(64, dimensions)) / np.arange(1, 65)[:, None] ** 0.5
    centres = rng.normal(size=(5, 64)) * 0.35
    for _ in range(count):
        stages = np.repeat(rng.choice(5, 100, p=[0.25, 0.05, 0.4, 0.15, 0.15]), 10)
        causes = centres[stages] + rng.normal(size=(1000, 64)) + 0.5 * rng.normal(size=64)
        yield (causes @ mixing + 0.05 * rng.normal(size=(1000, dimensions))).clip(0).astype(np.float32), stages


def probe(name, dimensions):
    """The seconds of a run's three probes on the default split, those that it states, its bytes and its accuracy."""
    import torch

    from study.probes.base import Night
    from study.probes.registry import make_probe
    from study.training.process import configure_process

    configure_process(1)
    made = list(_embedded_nights(120, dimensions))
    numbers = np.arange(1000)
    nights = [Night(*map(torch.from_numpy, (features, numbers, stages))) for features, stages in made[:100]]
    one, right = make_probe({"probe": name}, dimensions), []
    fit_s = timed(lambda: one.fit(nights))
    score_s = timed(lambda: right.extend(one.probabilities(x, numbers).argmax(1) == y for x, y in made[100:])) / 20
    stated_s = one.seconds(100_000, 200_000) + 2 * one.seconds(100_000, 100_000)
    size = sum(tensor.nbytes for tensor in one.state_dict().values())
    return 3 * fit_s + 400 * score_s, stated_s, size, float(np.mean(right))


def target(people, dimensions):
    """The seconds of a target's two cross-validations."""
    from study.evaluation.target_probe import FOLDS, fit_and_predict
    from study.training.process import configure_process

    configure_process(1)
    rng = np.random.default_rng(0)
    rows, known = rng.normal(size=(people, 2 * dimensions)), people - people // FOLDS
    fit_and_predict(rows[:9, :9], rows[:9, 0], 0, rows[:9, :9])  # imports
    return 2 * FOLDS * timed(lambda: fit_and_predict(rows[:known], rows[:known, 0], 0, rows[known:]))
