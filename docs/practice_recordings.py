"""Writes a folder of simulated EDF files and hypnograms, for the tutorial.

python -m docs.practice_recordings FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from edfio import Edf, EdfSignal

from reports.metrics import STAGES
from study.ingest.cohorts.preparation import SIMULATED_MARKER
from study.shards.simulated import DEMO, RATE_HZ, Person, simulate_night

PEOPLE = 30
EPOCHS = 160
CHANNELS = ("EEG Fpz-Cz", "EEG Pz-Oz")


def write_recordings(folder):
    folder.mkdir(parents=True)
    (folder / SIMULATED_MARKER).touch()
    for number in range(1, PEOPLE + 1):
        rng = np.random.default_rng(number)
        night = simulate_night(Person.draw(rng, DEMO), EPOCHS, rng)
        signals = [
            EdfSignal(night.signal_uv[:, index].ravel().astype(float), RATE_HZ, label=label, physical_dimension="uV")
            for index, label in enumerate(CHANNELS)
        ]
        Edf(signals).write(folder / f"p{number:02}.edf")
        (folder / f"p{number:02}-hypnogram.txt").write_text("".join(f"{STAGES[stage]}\n" for stage in night.stage))


if __name__ == "__main__":
    if len(sys.argv) != 2 or Path(sys.argv[1]).exists():
        sys.exit("error: give the name of a folder that does not exist yet.")
    write_recordings(Path(sys.argv[1]))
    print(f"Wrote {PEOPLE} simulated recordings and their hypnograms to {sys.argv[1]}.")
