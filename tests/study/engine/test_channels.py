"""One study varies the montage on one set of shards, and no augmentation takes the eyes for EEG."""

import shutil
from typing import Annotated

import numpy as np
import pytest
import torch
from pydantic import Field

import study
from methods.augmentations.contrawr import OneOfFour
from methods.signal import SignalSpec
from methods.simclr import SimCLR
from study.common.locations import Location
from study.plans.channels import select_channels
from study.shards.codec import QuantizedEpochs, read_epochs, write_shard
from study.shards.manifest import Cohort
from study.training.network import build_network
from tests.support.studies import SMALL, outcome, planned, run_study

PSG = SignalSpec(4, 100, ("C3", "LOC", "C4", "Chin"), ("eeg", "eog", "eeg", "emg"), (2, 1, 0, 3))


def rewritten(tiny, folder, channels, change):
    cohort = Cohort.open(Location.of(shutil.copytree(tiny, folder)))
    for entry in cohort.manifest.recordings:
        write_shard(cohort.shard(entry), entry, change(read_epochs(cohort.shard(entry))))
    cohort.manifest.channels, cohort.manifest.kinds = channels, []
    cohort.manifest.save(cohort.folder)
    return cohort.folder.uri


@pytest.fixture(scope="module")
def with_eyes(tiny, tmp_path_factory):
    """The tiny cohort, with a channel of noise for the eyes between its two."""

    def add_eyes(epochs):
        eyes = QuantizedEpochs.of(np.random.default_rng(0).normal(0, 50, (len(epochs.codes), 1, 3000)))
        return QuantizedEpochs(*(np.insert(own, [1], vars(eyes)[name], 1) for name, own in vars(epochs).items()))

    return rewritten(tiny, tmp_path_factory.mktemp("eyes") / "shards", ["Fpz-Cz", "EOG horizontal", "Pz-Oz"], add_eyes)


def scores_by_method(folder):
    return {run.method: outcome(folder.root)[run.key] for run in folder.read_runs()}


def test_choosing_channels_gives_the_method_and_every_control_what_shards_of_those_alone_do(tiny, with_eyes, tmp_path):
    options = {"plan": "grid", "seeds": 1, "figures": "scratch"}
    chosen = run_study(tmp_path / "chosen", with_eyes, set=SMALL | {"channels": "eeg"}, **options)
    assert scores_by_method(chosen) == scores_by_method(run_study(tmp_path / "alone", tiny, set=SMALL, **options))
    assert len(scores_by_method(chosen)) == 7
    assert chosen.read_metadata().channels == ["Fpz-Cz", "Pz-Oz"]
    assert study.load_encoder(chosen.root)(torch.ones(3, 2, 3000)).shape[0] == 3


@pytest.mark.slow
def test_a_study_that_varies_them_keeps_each_montages_features_apart(with_eyes, tmp_path):
    options = {"plan": "grid", "seeds": 1, "vary": {"channels": "fpz-cz,Pz-Oz,Pz-Oz+eog"}, "set": SMALL}
    folder = run_study(tmp_path / "kept", with_eyes, reuse=True, **options)
    assert outcome(folder.root) == outcome(run_study(tmp_path / "fresh", with_eyes, **options).root)
    table = study.load_results(folder.root)
    assert table.groupby("channels").method.nunique().to_dict() == {"fpz-cz": 6, "Pz-Oz": 6, "Pz-Oz+eog": 6}
    study.build_report(folder.root)
    assert "channels" in study.load_findings(folder.root).query("kind == 'effect'").about.tolist()


def test_a_channel_that_the_shards_lack_is_refused_with_those_that_they_have(with_eyes):
    with pytest.raises(study.StudyError, match=r"no emg\. Join any of Fpz-Cz, EOG horizontal, Pz-Oz, eeg, eog with"):
        planned(with_eyes, plan="grid", vary={"channels": "eeg,eeg+emg"})


class HasItsOwnChannels(SimCLR):
    class Params(SimCLR.Params):
        channels: Annotated[int, Field(ge=1)] = 64


def test_a_users_parameter_of_that_name_chooses_nothing(tiny, tmp_path):
    name = f"{__name__}:HasItsOwnChannels"
    runs = run_study(tmp_path, tiny, name, plan="grid", seeds=1, set=SMALL | {"channels": 32}).read_runs()
    assert [(run.status, run.params["channels"]) for run in runs[:2]] == [("finished", 32), ("finished", "all")]


def test_a_study_of_an_earlier_format_goes_on_treating_every_channel_as_eeg(with_eyes):
    plan = planned(with_eyes, plan="grid")
    assert plan.data.signal.swaps == (2, 1, 0)
    earlier = type(plan)(plan.config.model_copy(update={"format_version": 2}), plan.data)
    assert (earlier.data.signal.swaps, earlier.data.signal.is_kind("eeg")) == ((1, 0, 2), [True] * 3)


def test_augmentations_swap_sides_and_neither_filter_nor_clip_eyes_and_chin():
    torch.manual_seed(0)
    signal = torch.randn(64, 4, 3000) * torch.tensor([30, 200, 30, 2.0])[:, None]
    augment = OneOfFour(PSG)
    assert augment.flip(signal).equal(signal[:, [2, 1, 0, 3]])
    assert (augment.bandpass(signal) != signal).any(-1).any(0).tolist() == [True, False, True, False]
    noisy = augment.noise(signal)
    assert noisy[:, 1].abs().amax(-1).min() > 250
    assert 0 < (noisy - signal)[:, 3].std() < 0.5 * signal[:, 3].std()
    assert OneOfFour(select_channels(PSG, "C3+eog")).enabled == ["bandpass", "noise", "shift"]
    with pytest.raises(ValueError, match="no left and right"):
        OneOfFour(select_channels(PSG, "C3+eog"), "flip")


def test_hand_features_see_the_level_of_a_muscles_envelope():
    signal = torch.randn(1, 4, 3000).repeat(2, 1, 1)
    signal[:, 3] = torch.tensor([0.4, 4.0])[:, None]
    quiet, tense = build_network("hand-features", {}, PSG).embed(signal)
    assert (tense - quiet)[-1] == pytest.approx(np.log(10), abs=0.05)
