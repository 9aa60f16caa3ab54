"""`--compile` keeps a compiled step only if it is right and faster."""

import time

import pytest
import torch

from methods.augmentations.contrawr import OneOfFour
from study.cluster.internals import tracing_recurrent_layers
from study.common.errors import StudyError
from study.plans.config_loading import make_config
from study.training import compilation
from study.training.loop import Trainer
from study.training.network import build_network
from study.training.noise import fixed_batch
from study.training.worker_group import WorkerGroup
from tests.methods.test_methods import TWO
from tests.support.studies import CPU, SMALL, loader_of, run_study

COMPILING = WorkerGroup(CPU.device, compile=True)


@pytest.mark.long
@pytest.mark.parametrize("name", ["contrawr", "muleeg", "sleepdpc", "relative-positioning"])
def test_a_papers_loss_is_one_graph_for_every_step_and_equals_eager(name):
    method = compilation.make_traceable(build_network(name, {"width": 0.1}, TWO)).train()
    batch, graphs = fixed_batch(method), []
    torch.compiler.reset()
    traced = torch.compile(
        compilation.loss_and_logged, fullgraph=True, backend=lambda graph, inputs: graphs.append(graph) or graph
    )
    for step in range(2):
        found = []
        for function in (traced, compilation.loss_and_logged):
            CPU.seed_step(0, step)
            with tracing_recurrent_layers():
                loss, logged = function(method, batch)
            found.append((loss.item(), list(logged)))
        assert found[0] == (pytest.approx(found[1][0], rel=1e-3), found[1][1])
        method.training_state.step += 1
    assert len(graphs) == 1


def test_traceable_augmentation_gives_each_epoch_one_transform_with_equal_odds(monkeypatch):
    augment = OneOfFour(TWO)
    for number, name in enumerate(augment.enabled, 1):
        monkeypatch.setattr(augment, name, lambda signal, number=number: signal + number)
    torch.manual_seed(0)
    view = compilation.make_traceable(augment)(torch.zeros(4000, 2, 3)).flatten(1)
    assert (view == view[:, :1]).all()
    shares = view[:, 0].long().bincount() / 4000
    assert shares.tolist() == pytest.approx([0] + [1 / len(augment.enabled)] * len(augment.enabled), abs=0.03)


def broken(loss):
    raise RuntimeError("no C++ compiler")


@pytest.mark.parametrize(
    ("change", "clock", "said"),
    [
        (lambda loss: loss, [0, 2, 0, 1], "compiled: a step takes 100 ms, against 200 ms"),
        (lambda loss: loss, [0, 1, 0, 2], "not compiled, as a step would then take 200 ms"),
        (lambda loss: loss + 0.1, [0, 2, 0, 1], "not compiled, as its first steps then gave other"),
        (lambda loss: 2 * loss.detach() - loss, [0, 2, 0, 1], "not compiled, as its first steps then gave other"),
        (broken, [0, 2], "not compiled, as that failed (RuntimeError: no C++ compiler"),
    ],
    ids=["faster", "slower", "another loss", "another gradient", "fails"],
)
def test_what_is_kept_is_said_and_trains_as_eager_does(change, clock, said, tiny, monkeypatch):
    def trained(workers):
        method = compilation.make_traceable(build_network("docs.examples.spread:Spread", SMALL | {"steps": 3}, TWO))
        trainer = Trainer(method, loader_of(tiny, batch_size=4), workers, 3)
        trainer.train()
        return trainer

    def compiled(method, batch):
        loss, logged = compilation.loss_and_logged(method, batch)
        return change(loss), logged

    monkeypatch.setattr(torch, "compile", lambda *given, **options: compiled)
    monkeypatch.setattr(compilation, "time", type(time)("clock"))
    compilation.time.perf_counter = iter(clock).__next__
    trainer, eager = trained(COMPILING), trained(CPU)
    assert trainer.compilation.startswith(said)
    assert isinstance(trainer.optimization.model, compilation.Compiled) == said.startswith("compiled")
    assert (trainer.history.loss, trainer.history.curves) == (eager.history.loss, eager.history.curves)


@pytest.mark.slow
def test_a_study_compiles_with_inductor_and_reuses_no_eager_network(tiny, tmp_path):
    options = {"plan": "grid", "seeds": 1, "set": SMALL, "reuse": True}
    run_study(tmp_path / "eager", tiny, **options)
    [run] = [run for run in run_study(tmp_path / "s", tiny, compile=True, **options).read_runs() if run.role == "trial"]
    assert " ms, against " in run.message and not run.reused_from


def test_several_workers_are_refused():
    with pytest.raises(StudyError, match="--compile works with one worker"):
        make_config(None, {"methods": "contrawr", "compile": True, "workers": 2})
