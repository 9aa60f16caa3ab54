"""Shows that each method that trains lowers its loss and beats itself before training.

python -m tests.learning [--steps N] [--seeds N] [METHOD ...]
"""

import argparse
import tempfile

import numpy as np

import study
from methods.registry import METHODS, method_class
from study.common.locations import Location
from study.record.folder import StudyFolder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=[name for name in METHODS if method_class(name).trains()])
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--workspace", default=tempfile.mkdtemp())
    folder = study.run_sweep(plan="grid", data="simulated", **vars(parser.parse_args()))
    results = StudyFolder.open(Location.of(folder)).read_results()
    print(
        "\n| Method | Loss, first quarter | Last quarter | Untrained | Before training | Trained |\n" + "|---" * 6 + "|"
    )
    learned = [run.status == "finished" for run in results.runs]
    for arm in results.representative_arms:
        curve = np.mean([list(run.loss.values()) for run in arm.runs], axis=0)
        first, *_, last = (quarter.mean() for quarter in np.array_split(curve, 4))
        controls = results.controls_of(arm)
        scores = [one.test.score() for one in (controls["random"], controls["random-start"], arm)]
        print(f"| `{arm.first_run.method}` | {first:.3f} | {last:.3f} |", *(f"{score:.2f} |" for score in scores))
        has_fixed_target = arm.first_run.method != "dino"  # its teacher's targets move, so its loss need not fall
        learned.append((last < first or not has_fixed_target) and scores[2] > scores[1])
    return 0 if all(learned) else 1


if __name__ == "__main__":
    raise SystemExit(main())
