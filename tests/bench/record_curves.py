"""Records the learning curves on which `tests.bench.replay` tries searches. It takes about 20 minutes a method.

python -m tests.bench.record_curves METHOD [SETTINGS]
"""

import csv
import sys
import tempfile
from pathlib import Path

from scipy.stats import qmc

from study.common.locations import Location
from study.record.folder import StudyFolder
from study.shards.simulated import simulated_cohort
from study.training.process import configure_process
from tests.support.studies import job_of, planned

CURVES = Path(__file__).parent / "curves"
STEPS = (10, 20, 40, 80)


def settings(space, count):
    """The paper's, and then a Halton sequence over the method's own ranges, all of which are logarithmic."""
    axes = space.axes_to_explore()
    yield {name: space.base[name] for name in axes}
    for point in qmc.Halton(len(axes), seed=0).random(count - 1):
        values = {name: a.low * (a.high / a.low) ** at for (name, a), at in zip(axes.items(), point, strict=True)}
        yield {name: round(x) if space.is_integer(name) else float(f"{x:.3g}") for name, x in values.items()}


def record(method, count, folder):
    shards = simulated_cohort(folder / "shards", people=12, epochs=30).folder.uri
    groups = {"train": 0.34, "validation": 0.34, "test": 0.08}
    plan = planned(shards, method, steps=STEPS[-1], set={"batch_size": 16, "encoder": "stft-magnitude"}, groups=groups)
    [space] = plan.spaces
    CURVES.mkdir(exist_ok=True)
    with (CURVES / f"{method}.csv").open("w", buffering=1) as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow([*space.axes_to_explore(), *STEPS])
        for number, changes in enumerate(settings(space, count)):
            spec = plan.factory.make(space, changes, "trial", plan.config.seed, fold=0, trial=number)
            run, posted = spec.replace(rung_steps=list(STEPS[:-1])), []
            job_of([run], plan, StudyFolder(folder / "study"), posted.append).execute()
            if (ended := posted[-1]).status == "finished":
                scores = [*ended.rung_scores.values(), ended.validation_score()]
                table.writerow([*changes.values(), *(f"{score:.4f}" for score in scores)])


if __name__ == "__main__":
    configure_process(1)
    with tempfile.TemporaryDirectory() as temporary:
        record(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 200, Location.of(temporary))
