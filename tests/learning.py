"""Shows that each method that trains lowers its loss and beats its own untrained encoder.

python -m tests.learning [--steps N] [--seeds N] [METHOD ...]
"""

import argparse
import tempfile

import numpy as np

import study
from methods.registry import METHODS, method_class
from reports.statistics.arms import make_arms
from reports.statistics.estimates import difference
from study.common.locations import Location
from study.record.folder import StudyFolder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=[name for name in METHODS if method_class(name).trains()])
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workspace", default=tempfile.mkdtemp())
    folder = study.run_sweep(plan="grid", data="simulated", **vars(parser.parse_args()))
    runs = StudyFolder.open(Location.of(folder)).runs()
    arms = make_arms(runs)
    print(
        "\n| Method | Loss, first quarter | Last quarter | Untrained | Trained | Gain (95 % interval) |\n"
        + "|---" * 6
        + "|"
    )
    learned = [run.status == "finished" for run in runs]
    for arm in (arm for arm in arms.values() if arm.first.role == "trial"):
        curve = np.mean([list(run.loss.values()) for run in arm.runs], axis=0)
        first, *_, last = (quarter.mean() for quarter in np.array_split(curve, 4))
        untrained = arms[arm.first.controls["random"]]
        gain = difference(arm.test, untrained.test)
        scores = f"{untrained.test.score():.2f} | {arm.test.score():.2f} | {gain.spell('+')}"
        print(f"| `{arm.first.method}` | {first:.3f} | {last:.3f} | {scores} |")
        learned.append(last < first and gain.value > 0)
    return 0 if all(learned) else 1


if __name__ == "__main__":
    raise SystemExit(main())
