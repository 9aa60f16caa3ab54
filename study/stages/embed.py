"""The second stage: stores a network's features of every recording that its runs are evaluated on."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from methods.base import Method
from reports.runs import FEATURE_METHODS, RunSpec
from study.evaluation.embedding import embed_nights
from study.evaluation.feature_store import FeatureStore
from study.identity.feature_key import features_of_noise, kept_folder, key_within_study
from study.plans.other_cohorts import OtherCohort
from study.record.checkpoints import save_checkpoint
from study.record.code_version import user_defined_names
from study.shards.manifest import RecordingEntry
from study.stages.context import StudyContext
from study.training.worker_group import WorkerGroup

#: Recordings of another cohort, or for None of the study's own.
Recordings = tuple[OtherCohort | None, list[RecordingEntry]]


def store_features(
    network: Method,
    spec: RunSpec,
    recordings: list[Recordings],
    context: StudyContext,
    workers: WorkerGroup,
    on_progress: Callable[[], None],
) -> tuple[FeatureStore, int]:
    """Stores those of these recordings' features that are not stored yet. Returns their store, and their bytes.

    A control's are kept in the workspace, if that is worth their room. Fixed features are kept until the study ends,
    since every run is also probed with some, and others until their network's runs have ended. Each worker embeds its
    share of the recordings, and every one must call this.
    """
    workers.broadcast_buffers(network)
    of_noise = features_of_noise(network, workers.device)
    epochs = sum(entry.epochs for _, entries in recordings for entry in entries)
    study = context.study
    folder = None
    if context.reuse and spec.role == "control" and not spec.budget:
        folder = kept_folder(study.workspace, network, spec.network_method, spec.params, of_noise, epochs)
    parent = study.features_root if spec.network_method in FEATURE_METHODS else study.features_folder(spec)
    folder = folder or parent / key_within_study(network, spec.network_method, spec.params, of_noise)
    store = workers.broadcast(FeatureStore(folder))

    def with_progress(nights: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        for night in nights:
            yield night
            on_progress()

    at_a_time = 1 if user_defined_names(spec.network_method, spec.params) else context.nights_at_a_time
    for other, entries in recordings:
        missing = workers.broadcast(store.of(other).missing(entries))
        share = missing[workers.rank :: workers.world_size]
        reader = context.reader.of_cohort(other)
        nights = embed_nights(network, (other or context.data).cohort, share, reader, workers.device, at_a_time)
        store.of(other).store(share, with_progress(nights))
    workers.gather(None)  # so that rank zero goes on only once every file is there
    return store, epochs * of_noise[0].nbytes


def embed(
    network: Method,
    specs: Sequence[RunSpec],
    context: StudyContext,
    workers: WorkerGroup,
    on_progress: Callable[[], None],
) -> tuple[FeatureStore, int]:
    """Stores all that the evaluation of a network's runs reads. Returns the store of its features, and their bytes."""
    data = context.data
    recordings: list[Recordings] = [(None, data.recordings_to_embed({spec.fold for spec in specs}))]
    recordings += [(other, other.recordings(data.has_stages)) for other in data.other_cohorts]
    if not specs[0].budget:  # a trained network has its checkpoint
        save_checkpoint(context.study.weights_file(specs[0]), {"method": network.state_dict()})
    return store_features(network, specs[0], recordings, context, workers, on_progress)
