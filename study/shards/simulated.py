"""Makes seeded, simulated cohorts, whose nights are one sleep cycle long.

They have the textbook marks of each stage, buried in differences between people, nights and epochs.
They are for trying the tool and testing it, and say nothing about real sleep. Stored studies know them by their
fingerprints, so neither may change.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from study.common.channels import channel_kinds
from study.common.locations import Location
from study.common.stages import EPOCH_S, N1, N2, N3, REM, W
from study.shards.codec import write_shard
from study.shards.manifest import MANIFEST, SHARD_FOLDER, Cohort, Manifest
from study.shards.night import Night
from study.shards.quality import judge_signal

NAME = "simulated-1"
DEMO_TITLE = "simulated demo"
RATE_HZ = 100
TIME_S = np.arange(EPOCH_S * RATE_HZ) / RATE_HZ
FREQUENCY_HZ = np.fft.rfftfreq(len(TIME_S), 1 / RATE_HZ)
#: A cycle's bouts and their mean shares of it.
CYCLE = ((W, 0.12), (N1, 0.07), (N2, 0.22), (N3, 0.2), (N2, 0.12), (REM, 0.2), (N1, 0.03), (W, 0.04))
#: Amplitudes in µV by stage, of delta, theta, alpha, beta and muscle activity.
RHYTHMS_UV = np.array([[4, 3, 9, 5, 5], [6, 7, 4, 3, 3], [11, 6, 2.5, 2, 2], [26, 7, 2, 1.4, 1.6], [6, 6.5, 3, 3, 1.2]])
#: How strongly each rhythm reaches the frontal and the occipital channel.
TOPOGRAPHY = np.array([[1.2, 1.0, 0.6, 1.1, 1.1], [0.8, 0.9, 1.3, 0.9, 0.8]])
#: Events an epoch by stage: spindles, K-complexes and eye movements.
EVENTS = np.array([[0, 0, 2.0], [0.1, 0.1, 0.3], [2.0, 0.9, 0], [0.7, 0.4, 0], [0, 0, 1.5]])
#: For each kind of event, its size in the occipital channel as a share of that in the frontal one.
OCCIPITAL_GAINS = (0.8, 0.5, 0.1, 0.6, 0.7)


@dataclass(frozen=True)
class Physiology:
    """What each stage looks like in a simulated cohort, and how much that varies."""

    rhythms_uv: np.ndarray
    events: np.ndarray
    #: The standard deviations of a rhythm's logarithm, between people and between epochs.
    people: np.ndarray | float
    epochs: float


PLAIN = Physiology(RHYTHMS_UV, EVENTS, 0.15, 0.22)
#: As for a scorer, N1, N2 and REM have much the same background and are told by their events and by muscle
#: tone. The fourth kind of event is a train of sawtooth waves, and the fifth a burst of muscle.
DEMO = Physiology(
    np.array([[7, 5, 7, 4, 11], [7, 6, 4.5, 4.5, 6.5], [9, 6, 4, 4.5, 4], [22, 8, 4.5, 4.5, 4], [7, 6, 4.5, 5.5, 1]]),
    np.array([[0, 0, 1.5, 0, 1.5], [0.1, 0.1, 0.3, 0, 0.3], [2, 1, 0, 0, 0], [1, 0.5, 0, 0, 0], [0, 0, 2, 1, 0]]),
    np.array([0.3, 0.45, 0.45, 0.45, 0.1]),
    0.3,
)


@dataclass(frozen=True)
class Person:
    """The features of a simulated person's EEG."""

    age: float
    gain: float
    slope: float
    alpha_hz: float
    spindle_hz: float
    rhythms: np.ndarray
    physiology: Physiology

    @classmethod
    def draw(cls, rng: np.random.Generator, physiology: Physiology = PLAIN) -> "Person":
        """Draws a person at random. Slow waves and the alpha frequency fall with their age."""
        age = rng.uniform(20, 80)
        rhythms = rng.lognormal(0, physiology.people, 5) * [1.3 - 0.006 * age, 1, 1, 1, 1]
        alpha_hz = rng.normal(11 - 0.02 * age, 0.5)
        return cls(
            age, rng.lognormal(0, 0.15), rng.normal(0.75, 0.05), alpha_hz, rng.normal(13, 0.6), rhythms, physiology
        )


def draw_hypnogram(epochs: int, rng: np.random.Generator) -> np.ndarray:
    """Draws the stage of each epoch in one sleep cycle, with a few brief arousals."""
    stages, shares = zip(*CYCLE, strict=True)
    stage = np.repeat(stages, rng.multinomial(epochs, rng.dirichlet(60 * np.array(shares))))
    for start in rng.integers(epochs, size=rng.poisson(epochs / 60)):  # brief arousals
        arousal = stage[start : start + 3]
        arousal[:] = [W, N1, N1][: len(arousal)]
    return stage


def _background(person: Person, stage: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws noise in µV with each stage's spectrum: five rhythms over a 1/f slope. The shape is (epochs, 2, N)."""
    peaks = np.array([[1.2, 1.0], [5.5, 1.5], [person.alpha_hz, 0.9], [20, 5], [40, 10]])
    shapes = np.exp(-0.5 * ((FREQUENCY_HZ - peaks[:, :1]) / peaks[:, 1:]) ** 2)
    shapes = np.vstack([shapes, (FREQUENCY_HZ + 1) ** (-2 * person.slope)])
    shapes[:, FREQUENCY_HZ <= 0.3] = 0
    # Stages shade into each other, so an epoch takes a little after its neighbours.
    levels = np.pad(np.log(person.physiology.rhythms_uv[stage]), ((1, 1), (0, 0)), mode="edge")
    levels = (
        0.7 * levels[1:-1]
        + 0.15 * (levels[:-2] + levels[2:])
        + rng.normal(0, person.physiology.epochs, (len(stage), 5))
    )
    rhythms = np.exp(levels)[:, None] * person.rhythms * TOPOGRAPHY
    amplitude = np.concatenate([rhythms, np.full((len(stage), 2, 1), 11.0)], -1)
    power = amplitude**2 @ (shapes / shapes.sum(1, keepdims=True))
    spectrum = np.sqrt(power) * (rng.normal(size=power.shape) + 1j * rng.normal(size=power.shape))
    return np.fft.irfft(spectrum) * len(TIME_S) / 2


def _add_events(epoch: np.ndarray, stage: int, person: Person, rng: np.random.Generator) -> None:
    """Adds a stage's transient events, such as spindles and K-complexes, to one epoch in place."""
    for kind in np.repeat(range(person.physiology.events.shape[1]), rng.poisson(person.physiology.events[stage])):
        t = TIME_S - rng.uniform(1, EPOCH_S - 1)
        if kind == 0:  # a spindle
            wave = 22 * np.exp(-((t / 0.45) ** 2)) * np.sin(2 * np.pi * person.spindle_hz * t)
        elif kind == 1:  # a K-complex
            wave = 130 * t / 0.3 * np.exp(-((t / 0.3) ** 2))
        elif kind == 2:  # an eye movement
            wave = rng.choice([-45, 45]) * np.exp(-np.abs(t) / np.where(t < 0, 0.06, 0.5))
        elif kind == 3:  # sawtooth waves
            wave = 50 * np.exp(-((t / 0.9) ** 2)) * (3 * t % 1 - 0.5)
        else:  # a burst of muscle activity
            wave = 20 * np.exp(-((t / 0.4) ** 2)) * np.diff(rng.normal(size=len(t) + 1))
        epoch += rng.lognormal(0, 0.25) * np.outer((1, OCCIPITAL_GAINS[kind]), wave)


def simulate_night(person: Person, epochs: int, rng: np.random.Generator) -> Night:
    """Simulates one night of a person's EEG in two channels, with its stages."""
    stage = draw_hypnogram(epochs, rng)
    signal = _background(person, stage, rng)
    for epoch, code in zip(signal, stage, strict=True):
        _add_events(epoch, code, person, rng)
    signal *= person.gain * rng.lognormal(0, 0.1, (2, 1))  # electrodes sit differently each night
    return Night(signal.astype(np.float32), np.arange(epochs), stage)


def _subject_sheet(people: int, physiology: Physiology, seed: int) -> str:
    """Returns a table of a cohort's people, with their age and a made-up diagnosis that their EEG does show.

    The patients are the half who have the most beta activity.
    """
    drawn = [Person.draw(np.random.default_rng([seed, number]), physiology) for number in range(1, people + 1)]
    median_beta = np.median([person.rhythms[3] for person in drawn])
    lines = ["participant_id\tage\tdiagnosis"]
    for number, person in enumerate(drawn, 1):
        diagnosis = "patient" if person.rhythms[3] > median_beta else "control"
        lines.append(f"sim{number:02}\t{round(person.age)}\t{diagnosis}")
    return "\n".join(lines) + "\n"


def write_cohort(folder: Location, nights: Iterable[tuple[str, str, float | None, Night]], **manifest: Any) -> Cohort:
    """Opens the cohort in `folder`. If there is none, it writes these nights, each with its name, person and age."""
    if (folder / MANIFEST).exists():
        return Cohort.open(folder)
    entries = []
    for name, subject, age, night in nights:
        entry, quantized = night.quantize(name, subject, "simulated")
        channels = manifest["channels"]
        entry.quality, entry.amplitude_uv = judge_signal(night.signal_uv, channels, channel_kinds(channels))
        entry.age = age
        entry.shard = f"{name}.parquet"
        write_shard(folder / SHARD_FOLDER / entry.shard, entry, quantized)
        entries.append(entry)
    made = Manifest(simulated=True, recordings=entries, **manifest)
    made.save(folder)
    return Cohort(folder, made)


def _cohort(folder: Location, people: int, epochs: int, nights: int, physiology: Physiology, seed: int) -> Cohort:
    """Opens the cohort in `folder`. If there is none, it first simulates one and writes its shards."""
    if not (folder / "participants.tsv").exists():
        with suppress(OSError):  # a study without targets can do without
            (folder / "participants.tsv").write(_subject_sheet(people, physiology, seed))

    def simulate() -> Iterator[tuple[str, str, float, Night]]:
        for number in range(1, people + 1):
            rng = np.random.default_rng([seed, number])
            person = Person.draw(rng, physiology)
            subject = f"sim{number:02}"
            for night in range(1, nights + 1):
                yield f"{subject}-{night}", subject, float(round(person.age)), simulate_night(person, epochs, rng)

    title = "simulated" if physiology is PLAIN else DEMO_TITLE
    return write_cohort(folder, simulate(), cohort=title, channels=["Fpz-Cz", "Pz-Oz"], rate_hz=RATE_HZ)


def simulated_cohort(folder: Location, people: int = 20, epochs: int = 180) -> Cohort:
    """Opens the plain simulated cohort in `folder`, and makes it first if need be. Each person has two nights."""
    return _cohort(folder, people, epochs, 2, PLAIN, 2023)


def demo_cohort(folder: Location, seed: int) -> Cohort:
    """Opens or makes the demo's cohort: 40 people with a night each, whose stages band power tells less well."""
    return _cohort(folder, 40, 160, 1, DEMO, 3000 + seed)
