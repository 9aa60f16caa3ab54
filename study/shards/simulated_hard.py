"""Makes a simulated cohort on which a network goes on improving for long. It is for trying scaling laws.

An epoch shows its stage only by a *pair* of rhythms, of 20 that there are. Each of the 190 pairs belongs to one stage,
and a few are common while most are rare. So ever more weights and data find ever rarer pairs, which gives power laws
(Michaud et al. 2023). It is nothing like real sleep. Stored studies know it by its fingerprint, so it may not change.
"""

from itertools import combinations

import numpy as np

from study.common.locations import Location
from study.common.stages import EPOCH_S, STAGES
from study.shards.manifest import Cohort
from study.shards.night import Night
from study.shards.simulated import draw_hypnogram, write_cohort

NAME = "simulated-hard"
PEOPLE = 120
EPOCHS = 160
RATE_HZ = 50
RHYTHMS_HZ = np.linspace(2, 21, 20)
RHYTHM_UV = 10
BACKGROUND_UV = 20
#: By stage and by rank, the indices of a pair's two rhythms. The pair of rank k comes with a weight of 1 / k.
PAIRS = np.random.default_rng(0).permutation(list(combinations(range(len(RHYTHMS_HZ)), 2))).reshape(len(STAGES), -1, 2)


def _night(rng: np.random.Generator) -> Night:
    """Simulates one person's night, in one channel."""
    stage = draw_hypnogram(EPOCHS, rng)
    weights = 1 / np.arange(1, PAIRS.shape[1] + 1)
    pairs = PAIRS[stage, rng.choice(len(weights), EPOCHS, p=weights / weights.sum())]
    hz = np.fft.rfftfreq(EPOCH_S * RATE_HZ, 1 / RATE_HZ)
    peaks = np.exp(-0.5 * ((hz - RHYTHMS_HZ[:, None] - rng.normal(0, 0.1)) / 0.15) ** 2)
    background = np.where(hz > 0.3, (hz + 1) ** -rng.normal(1.5, 0.1), 0)
    amplitudes_uv = RHYTHM_UV * rng.lognormal(0, 0.2, (EPOCHS, 2, 1))
    power = (amplitudes_uv**2 * (peaks / peaks.sum(1, keepdims=True))[pairs]).sum(1)
    power += BACKGROUND_UV**2 * background / background.sum()
    spectrum = np.sqrt(power) * (rng.normal(size=power.shape) + 1j * rng.normal(size=power.shape))
    signal = rng.lognormal(0, 0.15) * np.fft.irfft(spectrum) * EPOCH_S * RATE_HZ / 2
    return Night(signal[:, None].astype(np.float32), np.arange(EPOCHS), stage)


def hard_cohort(folder: Location) -> Cohort:
    """Opens the cohort in `folder`, and makes it first if need be."""
    names = (f"hard{number:03}" for number in range(1, PEOPLE + 1))
    nights = ((name, name, None, _night(np.random.default_rng([5000, number]))) for number, name in enumerate(names))
    return write_cohort(folder, nights, cohort="simulated hard", channels=["Fpz-Cz"], rate_hz=RATE_HZ)
