"""How often the verdicts on a target are right. The study asks one question, so Holm's correction hides nothing.

python -m tests.target_calibration [STUDIES]
"""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

from tests.reports.people_with_targets import study_of

WORLDS = {
    "two classes, 20 people": {"count": 20},
    "two classes, 40 people": {},
    "two classes, 100 people": {"count": 100},
    "a rare class, 6 of 60": {"count": 60, "share": 0.1},
    "three classes, 45 people": {"count": 45, "classes": 3},
    "a skewed number, 40 people": {"classes": 0},
    "two classes, 20 test people of 100": {"count": 100, "on_test_group": True},
    "a skewed number, 20 test people of 100": {"count": 100, "classes": 0, "on_test_group": True},
}

if __name__ == "__main__":
    studies = int(sys.argv[1]) if sys.argv[1:] else 400
    print(
        "world | called real without an effect | found, of 2 standard deviations | interval covers new people's score"
    )
    with threadpool_limits(1):
        for name, options in WORLDS.items():
            rng = np.random.default_rng(0)
            false = np.mean([study_of(rng, **options)[0].verdict == "yes" for _ in range(studies)])
            planted = [study_of(rng, effect=2, **options) for _ in range(studies // 4)]
            found = np.mean([chance.verdict == "yes" for chance, _, _ in planted])
            covered = np.mean([score.low <= truth <= score.high for _, score, truth in planted])
            print(f"{name} | {false:.1%} | {found:.0%} | {covered:.0%}", flush=True)
