"""The controls' features are computed once for a workspace, and never taken for another network's or signal's."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch

from study.common.locations import Location
from study.evaluation import embedding
from study.evaluation.feature_store import FeatureStore, MissingFeaturesError
from study.identity.feature_key import MAX_KEPT_BYTES, features_of_noise, kept_folder
from study.shards.manifest import Cohort
from study.training.network import build_network
from tests.methods.test_methods import TWO
from tests.support.studies import CPU, SMALL, outcome, run_study


def test_a_second_study_embeds_only_its_own_network_and_scores_as_without_the_cache(tiny, tmp_path, monkeypatch):
    embedded = []
    embed_night = embedding.embed_night

    def noting(method, *arguments):
        embedded.append(type(method).__name__)
        return embed_night(method, *arguments)

    def sweep(name, reuse, lr):
        embedded.clear()
        return outcome(run_study(tmp_path / name, tiny, reuse=reuse, plan="grid", seeds=1, set=SMALL | {"lr": lr}).root)

    monkeypatch.setattr(embedding, "embed_night", noting)
    sweep("first", True, 0.01)
    assert embedded.count("HandFeatures") == 14
    damaged = next(tmp_path.glob(".features/*/*.npz"))
    content = bytearray(damaged.read_bytes())
    content[400] ^= 1
    damaged.write_bytes(content)
    second = sweep("second", True, 0.02)
    assert len(embedded) == 14 + 1
    assert sweep("third", False, 0.02) == second
    assert embedded.count("HandFeatures") == 14
    assert not list(tmp_path.glob("*/features"))


def opened(tmp_path, name, params, seed=0, epochs=100):
    method = build_network(name, params, TWO, seed)
    of_noise = features_of_noise(method, CPU.device)
    return kept_folder(Location.of(tmp_path), method, name, method.params.model_dump(), of_noise, epochs)


def test_another_seed_setting_or_arithmetic_has_another_folder(tmp_path, monkeypatch):
    networks = [
        ("random", {}, 0),
        ("random", {}, 1),
        ("hand-features", {}, 0),
        ("hand-features", {"highest_hz": 40}, 0),
    ]
    folders = [opened(tmp_path, *network) for network in networks]
    assert opened(tmp_path, "hand-features", {"probe": "knn"}) == folders[2]
    monkeypatch.setattr(torch.special, "entr", torch.zeros_like)
    assert len({*folders, opened(tmp_path, "hand-features", {})}) == 5


def test_a_users_network_and_many_features_of_one_seed_are_not_kept(tmp_path):
    many = MAX_KEPT_BYTES
    assert opened(tmp_path, "random", {"encoder": "tests.support.encoders:build"}) is None
    assert opened(tmp_path, "random", {}, epochs=many) is None
    assert opened(tmp_path, "band-power", {}, epochs=many)


@pytest.mark.parametrize(("change", "found"), [({"name": "renamed"}, True), ({"content": "other signal"}, False)])
def test_features_go_by_the_signal_and_not_by_the_name(tiny, tmp_path, change, found):
    entry = Cohort.open(Location.of(tiny)).manifest.recordings[0]
    store, other = FeatureStore(Location.of(tmp_path)), entry.model_copy(update=change)
    store.store([entry], [np.ones((entry.epochs, 3), np.float32)])
    assert store.missing([other]) == ([] if found else [other])
    with nullcontext() if found else pytest.raises(MissingFeaturesError):
        assert store.load([other])[other.name].sum() == 3 * entry.epochs
