"""Fits a run's probe on the training people, and scores every labelled epoch of the held-out ones."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from torch import nn

from methods.base import Method
from methods.signal import N_STAGES
from methods.supervised import FineTuned
from reports.runs import Run, Scores, scales_by_night
from study.common.scratch import table
from study.plans.data import StudyData
from study.scoring.embedding import Features, check_usable, embed_all
from study.scoring.model import Stager, build_network
from study.scoring.probes import default_steps, fit_probe, probe_inputs
from study.shards.manifest import RecordingEntry
from study.training.feed import Feed, Track
from study.training.loop import Training
from study.training.reader import Reader
from study.training.team import Team


@lru_cache(maxsize=1)
def _known_hand_features(cohort_fingerprint: str, highest_hz: float | None) -> Features:
    """Returns the store of this cohort's hand features. A worker keeps it from job to job."""
    return {}


def hand_features(
    params: dict[str, Any], data: StudyData, entries: list[RecordingEntry], reader: Reader, team: Team
) -> Features:
    """Returns the hand features of at least these recordings."""
    known = _known_hand_features(data.cohort.fingerprint, params["highest_hz"])
    missing = [entry for entry in entries if entry.name not in known]
    if missing:
        method = build_network("hand-features", params, data.signal).to(team.device)
        known |= embed_all(method, data.cohort, missing, reader, team)
    return known


@dataclass
class Evaluation:
    run: Run
    data: StudyData
    reader: Reader
    team: Team
    #: Called now and then during long work, to show that it has not hung.
    on_progress: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self.labels = self.data.labels(self.run)
        self.labelled = [
            entry for entry in self.entries("train") if (self.labels.get(entry.name, np.empty(0)) >= 0).any()
        ]
        self.counts = np.bincount(np.concatenate(list(self.labels.values())) + 1, minlength=N_STAGES + 1)[1:]

    def entries(self, *groups: str) -> list[RecordingEntry]:
        """The scored recordings of these groups, a person's nights together."""
        split = self.data.splits[self.run.fold]
        found = self.data.cohort.recordings_of([person for group in groups for person in getattr(split, group)])
        return sorted((entry for entry in found if any(entry.counts.values())), key=lambda entry: entry.subject)

    def labelled_feed(self, method: Method) -> Feed:
        tracks = [Track.of(self.data.cohort, entry, self.labels[entry.name]) for entry in self.labelled]
        return Feed(
            self.reader,
            tracks,
            method.sampler(),
            method.params.batch_size,
            self.run.seed,
            method.params.recordings_per_batch,
        )

    def _fine_tune(self, method: Method, dim: int) -> FineTuned:
        network = build_network(self.run.network, self.run.params, self.data.signal, self.run.seed)
        network.load_state_dict(method.state_dict())
        tuned = FineTuned(network, nn.Linear(dim, N_STAGES))
        steps = self.run.params["probe_steps"] or default_steps(int(self.counts.sum()))
        feed = self.labelled_feed(tuned)
        Training(tuned, feed, self.team.alone(), steps, on_progress=lambda history: self.on_progress()).run()
        return tuned

    def fit(self, method: Method, features: Features, groups: tuple[str, ...]) -> tuple[Stager, Features]:
        """The stager, and the features that it reads: fine-tuning changes them."""
        check_usable(features, self.labelled)
        probe = self.run.params["probe"]
        if probe == "head":
            return Stager(method, self.run.params, {}), features
        if probe == "finetune":
            tuned = self._fine_tune(method, next(iter(features.values())).shape[1])
            entries = self.entries(*groups)
            features = embed_all(tuned, self.data.cohort, entries, self.reader, self.team.alone(), self.on_progress)
            check_usable(features, self.labelled)
            return Stager(tuned, self.run.params, {}), features
        return self.fit_frozen(method, features, self.run.params), features

    def fit_frozen(self, method: Method, features: Features, params: dict[str, Any]) -> Stager:
        """Fits the probe that `params` name to the labelled epochs' features."""
        stages = np.concatenate([self.labels[entry.name] for entry in self.labelled])
        stages, inputs, filled = stages[stages >= 0], np.empty(0), 0
        for entry in self.labelled:
            rows = probe_inputs(params, features[entry.name], entry.timeline()[0])
            rows = rows[self.labels[entry.name] >= 0]
            inputs = inputs if filled else table(len(stages), rows.shape[1])
            inputs[filled : filled + len(rows)] = rows
            filled += len(rows)
        state = fit_probe(params["probe"], inputs, stages, params["probe_steps"], self.run.seed)
        return Stager(method, params, state)

    def score_other_scaling(self, method: Method, features: Features) -> Scores | None:
        """Returns the test scores of the run's probe, under the `probe_scaling` that the run does not have."""
        params = self.run.params | {"probe_scaling": "none" if scales_by_night(self.run.params) else "night"}
        return self.score(self.fit_frozen(method, features, params), features, "test")

    def score_with_hand_features(self, method: Method, features: Features, params: dict[str, Any]) -> Scores | None:
        """Returns the test scores of the hand features' probe, when it is given the embedding too."""
        entries = self.labelled + self.entries("test")
        hand = hand_features(params, self.data, entries, self.reader, self.team.alone())
        width = features[entries[0].name].shape[1] + hand[entries[0].name].shape[1]
        rows = table(sum(entry.epochs for entry in entries), width)
        both: Features = {}
        for entry in entries:
            both[entry.name], rows = rows[: entry.epochs], rows[entry.epochs :]
            both[entry.name][:] = np.hstack([features[entry.name], hand[entry.name]])
        return self.score(self.fit_frozen(method, both, params), both, "test")

    def predict(self, stager: Stager, features: Features, entry: RecordingEntry) -> np.ndarray:
        return stager.probabilities(features[entry.name], entry.timeline()[0]).argmax(1)

    def score(self, stager: Stager, features: Features, group: str) -> Scores | None:
        """None for an empty group."""
        confusions: dict[str, np.ndarray] = {}
        for entry in self.entries(group):
            stage, predicted = entry.timeline()[1], self.predict(stager, features, entry)
            confusion = confusions.setdefault(entry.subject, np.zeros((N_STAGES, N_STAGES), int))
            np.add.at(confusion, (stage[stage >= 0], predicted[stage >= 0]), 1)
        matrices = [confusion.tolist() for confusion in confusions.values()]
        return Scores(subjects=list(confusions), confusion=matrices) if confusions else None
