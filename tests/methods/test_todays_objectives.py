"""DINO, LeJEPA and leave-one-out contrast, each against its formula written out."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special

import study
from methods.augmentations.channels import drop_channels
from methods.cross_modal import leave_one_out_loss
from methods.dino import dino_loss
from methods.lejepa import sigreg
from methods.signal import SignalSpec
from study.training.network import build_network
from tests.methods.test_methods import TWO, batch_for
from tests.support.studies import planned

RNG = np.random.default_rng(0)


def test_dino_is_the_cross_entropy_of_each_view_against_the_teachers_other():
    student, teacher, centre = RNG.uniform(-1, 1, (2, 5, 7)), RNG.uniform(-1, 1, (2, 5, 7)), RNG.uniform(-1, 1, 7)
    terms = [
        -special.softmax((teacher[1 - view, row] - centre) / 0.04) @ np.log(special.softmax(student[view, row] / 0.1))
        for view in range(2)
        for row in range(5)
    ]
    assert dino_loss(*map(torch.tensor, (student, teacher, centre)), 0.1, 0.04).item() == pytest.approx(np.mean(terms))


def test_dinos_centre_follows_the_teacher_whose_temperature_and_average_are_ramped(monkeypatch):
    method = build_network("dino", {"width": 0.25, "steps": 100, "teacher_warmup_steps": 10}, TWO)
    seen = []
    monkeypatch.setattr(
        "methods.dino.dino_loss",
        lambda *given: (seen.append([*given[:2], given[2].clone(), given[4]]), dino_loss(*given))[1],
    )
    for step in (0, 5, 50):
        method.training_state.step = step
        method(batch_for(method)).backward()
    assert [temperature for *_, temperature in seen] == pytest.approx([0.04, 0.055, 0.07])
    assert not seen[0][2].any() and all(weight.grad is None for weight in method.target.parameters())
    torch.testing.assert_close(seen[2][2], 0.9 * seen[1][2] + 0.1 * seen[1][1].mean((0, 1)))
    method.training_state.step = 51
    assert method._ema_step_size() == pytest.approx(0.002)


def test_sigreg_is_epps_and_pulleys_integral():
    projections = RNG.normal(0.3, 0.7, (2, 20, 4))
    directions = np.linalg.qr(RNG.normal(size=(4, 4)))[0][:3]

    def statistic(sample):
        def integrand(t):
            return abs(np.exp(1j * t * sample).mean() - math.exp(-(t**2) / 2)) ** 2 * math.exp(-(t**2) / 2)

        return len(sample) * integrate.quad(integrand, -3, 3)[0]

    expected = np.mean([statistic(view @ direction) for view in projections for direction in directions])
    assert sigreg(torch.tensor(projections).float(), torch.tensor(directions).float()).item() == pytest.approx(
        expected, rel=1e-3
    )
    gaussian = sigreg(torch.randn(1, 2000, 4, generator=torch.Generator().manual_seed(0)), torch.eye(4))
    assert gaussian < 3 < 500 < sigreg(torch.zeros(1, 2000, 4), torch.eye(4))


def test_lejepa_weighs_its_two_terms_by_one_lambda():
    method = build_network("lejepa", {"width": 0.25, "lambda_sigreg": 0.25, "views": 3}, TWO)
    logged = method.training_state.logged = {}
    views = iter(RNG.normal(size=(3, 4, 16)) * [[[1]], [[0]], [[0]]])
    projections = [torch.tensor(view).float() for view in views]
    method.project = lambda batch, left=list(projections): left.pop()
    loss = method(batch_for(method))
    assert logged["invariance_loss"][0] == pytest.approx(projections[0].square().mean() * 2 / 9)
    assert loss == pytest.approx(0.75 * logged["invariance_loss"][0] + 0.25 * logged["sigreg_loss"][0])


def test_leave_one_out_sets_each_modality_against_the_mean_of_the_others():
    projections = RNG.normal(size=(3, 5, 6))
    units = projections / np.linalg.norm(projections, axis=-1, keepdims=True)
    terms = []
    for own in range(3):
        others = np.delete(units, own, 0).mean(0)
        for first, second in ((units[own], others), (others, units[own])):
            terms += [-np.log(special.softmax(second @ first[row] / 0.3)[row]) for row in range(5)]
    assert leave_one_out_loss(torch.tensor(projections), 0.3).item() == pytest.approx(np.mean(terms))


def test_each_kind_of_channel_has_an_encoder_that_sees_no_other():
    method = build_network(
        "cross-modal", {"width": 0.25}, SignalSpec(4, 100, kinds=("eeg", "eog", "eeg", "emg"))
    ).eval()
    signal = batch_for(method).signal
    changed = method.embed(signal * torch.tensor([1, 1, 2, 1])[:, None]) != method.embed(signal)
    assert [bool(part.any()) for part in changed.chunk(3, 1)] == [True, False, False]


def test_with_one_kind_it_says_what_it_needs(tiny):
    with pytest.raises(study.StudyError, match=r"two kinds of channel or more.*--set modalities=channels"):
        planned(tiny, "cross-modal", plan="grid", set={"modalities": "kinds"})
    assert "SleepFM needs two kinds" in build_network("cross-modal", {"modalities": "channels"}, TWO).params.remark()


def test_channel_dropout_zeroes_whole_channels_but_never_all():
    torch.manual_seed(0)
    view = drop_channels(torch.ones(4000, 3, 5), 0.5)
    assert (view.amin(-1) == view.amax(-1)).all() and view.sum((1, 2)).min() == 5
    assert 1 - view.mean() == pytest.approx(0.5 - 0.5**3 / 3, abs=0.02)
    method = build_network("simclr", {"channel_dropout": 1, "augmentations": "none"}, TWO)
    assert (method.augment(torch.ones(8, 2, 3000)).sum(1) == 1).all() and "channel_dropout" in method.transforms()
