"""The controls' features are computed once for a workspace, and never taken for another network's or signal's."""

import numpy as np
import pytest
import torch

from study.common.locations import Location
from study.scoring import embedding, evaluation, feature_cache
from study.scoring.feature_cache import FeatureCache
from study.scoring.model import build_network
from study.shards.manifest import Cohort
from tests.methods.test_methods import TWO
from tests.support.studies import CPU, SMALL, outcome, run_here


def test_a_second_study_embeds_only_its_own_network_and_scores_as_without_the_cache(tiny, tmp_path, monkeypatch):
    embedded = []
    embed_night = embedding.embed_night

    def noting(method, *arguments):
        embedded.append(type(method).__name__)
        return embed_night(method, *arguments)

    def sweep(name, reuse, lr):
        evaluation._hand_feature_cache.cache_clear()
        embedded.clear()
        return outcome(run_here(tmp_path / name, tiny, reuse=reuse, plan="grid", seeds=1, set=SMALL | {"lr": lr}).root)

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
    assert embedded.count("HandFeatures") > 14


def opened(tmp_path, name, params, seed=0, epochs=100):
    method = build_network(name, params, TWO, seed)
    return FeatureCache.open(Location.of(tmp_path), method, name, method.params.model_dump(), CPU.device, epochs)


def test_another_seed_setting_or_arithmetic_has_another_folder(tmp_path, monkeypatch):
    networks = [
        ("random", {}, 0),
        ("random", {}, 1),
        ("hand-features", {}, 0),
        ("hand-features", {"highest_hz": 40}, 0),
    ]
    folders = [opened(tmp_path, *network).folder for network in networks]
    assert opened(tmp_path, "hand-features", {"probe": "knn"}).folder == folders[2]
    monkeypatch.setattr(torch.special, "entr", torch.zeros_like)
    assert len({*folders, opened(tmp_path, "hand-features", {}).folder}) == 5


def test_a_users_network_and_many_features_of_one_seed_are_not_kept(tmp_path):
    many = feature_cache.MAX_NETWORK_BYTES
    assert opened(tmp_path, "random", {"encoder": "tests.support.encoders:build"}) is None
    assert opened(tmp_path, "random", {}, epochs=many) is None
    assert opened(tmp_path, "band-power", {}, epochs=many)


@pytest.mark.parametrize(("change", "found"), [({"name": "renamed"}, True), ({"content": "other signal"}, False)])
def test_features_go_by_the_signal_and_not_by_the_name(tiny, tmp_path, change, found):
    entry = Cohort.open(Location.of(tiny)).manifest.recordings[0]
    cache = FeatureCache(Location.of(tmp_path), 3)
    cache.store(entry, np.ones((entry.epochs, 3), np.float32))
    assert bool(cache.load([entry.model_copy(update=change)])) == found
