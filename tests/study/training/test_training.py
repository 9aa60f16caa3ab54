import pickle
import threading

import numpy as np
import pytest
import torch

import study
from methods.encoders import ENCODERS
from methods.samplers import Pairs
from methods.signal import Batch
from study.common.errors import StudyError
from study.common.locations import Location
from study.plans import batch_order
from study.record.checkpoints import load_checkpoint, save_checkpoint
from study.training import reader, transfer
from study.training.loop import Trainer
from study.training.network import build_network
from study.training.reader import ShardReader
from study.training.worker_group import WorkerGroup
from tests.methods.test_methods import TWO
from tests.support.studies import CPU, SMALL, loader_of, run_study


def signals(loader, start, stop, workers=CPU):
    return torch.stack([batch.signal for batch in loader.batches(start, stop, workers)])


@pytest.mark.parametrize("window", [2, 32])
def test_a_pass_shows_each_epoch_once_and_the_next_is_shuffled_anew(tiny, window, monkeypatch):
    monkeypatch.setattr(batch_order, "WINDOW_RECORDINGS", window)
    loader = loader_of(tiny)
    first, second = signals(loader, 0, 2 * loader.order.steps_per_pass).flatten(0, 1)[:, 0, 0].chunk(2)
    np.testing.assert_allclose(first.sort().values, np.sort(study.load_epochs(tiny).signal[:, 0, 0]), atol=1e-4)
    assert torch.equal(first.sort().values, second.sort().values)
    assert not torch.equal(first, second)


def test_batches_depend_on_the_step_alone(tiny, monkeypatch):
    monkeypatch.setattr(batch_order, "WINDOW_RECORDINGS", 3)
    loader = loader_of(tiny, Pairs(2, 8))
    whole = signals(loader, 0, 50)
    assert torch.equal(signals(loader, 37, 50), whole[37:])
    assert torch.equal(
        torch.cat([signals(loader, 0, 50, WorkerGroup(CPU.device, rank, 2)) for rank in (0, 1)], 1), whole
    )


def test_the_training_thread_neither_reads_nor_gathers(tiny, monkeypatch):
    threads = set()

    def noting_thread(function):
        return lambda *arguments: threads.add(threading.get_ident()) or function(*arguments)

    monkeypatch.setattr(transfer, "collate", noting_thread(transfer.collate))
    monkeypatch.setattr(reader, "read_rows", noting_thread(reader.read_rows))
    signals(loader_of(tiny), 0, 3)
    assert len(threads - {threading.get_ident()}) == len(threads) == 2


def test_the_readers_window_limits_what_is_shuffled_together(tiny):
    windows = [loader_of(tiny, reader=ShardReader(window_mib=mib)).order.windows_per_pass for mib in (1, 4)]
    assert windows == [4, 1]


def test_pretraining_is_given_no_label(tiny, tmp_path):
    """The spy fails if its sampler is shown a stage, as it is once it declares itself supervised."""
    spies = ["tests.support.faulty:Spy", "tests.support.faulty:SupervisedSpy"]
    assert {
        run.status for run in run_study(tmp_path / "a", tiny, spies[0], plan="grid", seeds=1, set=SMALL).read_runs()
    } == {"finished"}
    with pytest.raises(LookupError, match="a label"):
        run_study(tmp_path / "b", tiny, spies[1], plan="grid", seeds=1, set=SMALL)


@pytest.mark.parametrize("name", ["contrawr", "moco", "muleeg"])
def test_a_resumed_run_ends_exactly_as_an_undisturbed_one(tiny, tmp_path, name, monkeypatch):
    monkeypatch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
    file = Location.of(tmp_path / "checkpoint.pt")

    def training(checkpoint):
        return Trainer(build_network(name, SMALL, TWO), loader_of(tiny, batch_size=4), CPU, 6, checkpoint)

    plain = training(None)
    plain.train()
    assert not training(file).train(frozenset([4]), lambda history: False)
    resumed = training(file)
    assert resumed.history.steps == 3
    resumed.train()
    assert resumed.history.loss == plain.history.loss
    torch.testing.assert_close(resumed.method.state_dict(), plain.method.state_dict(), atol=0, rtol=0)
    assert "optimizer" not in load_checkpoint(file)


@pytest.mark.parametrize("encoder", ENCODERS)
def test_bfloat16_follows_float32(tiny, encoder):
    """In what the encoder computes and in what it learns from a step. The early loss hardly depends on either.

    A deep untrained network's gradient swings with the least change, so it is held to what rounding alone does.
    """

    def step(precision, rounded=False):
        method, outputs = build_network("supervised", {"encoder": encoder, "width": 0.25}, TWO), []
        method.encoder.register_forward_hook(lambda _, __, out: outputs.append(out.detach()))
        for layer in method.encoder.layers.modules() if rounded else []:
            layer.register_forward_hook(lambda _, __, out: out.bfloat16().float() if torch.is_tensor(out) else out)
        training = Trainer(method, loader_of(tiny), WorkerGroup(CPU.device, precision=precision), 1)
        training.step(Batch(signals(training.loader, 0, 1)[0, :, None], torch.arange(8) % 5))
        gradient = torch.cat([weight.grad.flatten() for weight in method.encoder.parameters()])
        return (outputs[0] - outputs[0].mean(0)).flatten(), gradient  # what tells the epochs apart

    exact, low, rounded = step("float32"), step("bfloat16"), step("float32", rounded=True)
    assert not torch.equal(exact[0], low[0])
    assert torch.cosine_similarity(exact[0], low[0], 0) > 0.95
    strays, by_rounding = (1 - torch.cosine_similarity(exact[1], other[1], 0) for other in (low, rounded))
    assert strays < 2 * by_rounding + 0.01


def test_checkpoints_run_no_code_and_name_a_newer_format(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    file = Location.of(tmp_path / "model.pt")
    file.write(pickle.dumps(Trap(), protocol=2))
    with pytest.raises(StudyError, match="more than tensors"):
        load_checkpoint(file)
    assert not (tmp_path / "sprung").exists()
    save_checkpoint(file, {"format_version": 99})
    with pytest.raises(StudyError, match="Upgrade"):
        load_checkpoint(file)


def test_a_diverged_or_collapsed_run_is_reported_and_the_rest_go_on(tmp_path, tiny):
    methods = ["tests.support.faulty:Diverges", "tests.support.faulty:Collapses", "simclr"]
    runs = {run.title: run for run in run_study(tmp_path, tiny, methods, plan="grid", seeds=1, set=SMALL).read_runs()}
    assert (runs["Diverges"].status, runs["Collapses"].status, runs["SimCLR"].status) == (
        "failed",
        "failed",
        "finished",
    )
    assert "loss was nan" in runs["Diverges"].message
    assert "collapsed" in runs["Collapses"].message


@pytest.mark.parametrize("nights", [1, 3])
def test_a_batch_comes_from_so_many_recordings_and_repeats_no_epoch(tiny, nights):
    epochs, owners, seen = study.load_epochs(tiny), set(), 0
    for batch in loader_of(tiny, batch_size=12, recordings_per_batch=nights).batches(0, 80, CPU):
        rows = torch.cdist(batch.signal[:, 0, :20], torch.from_numpy(epochs.signal[:, 0, :20])).argmin(1).numpy()
        assert len(set(rows)) == 12
        assert np.unique(epochs.recording[rows], return_counts=True)[1].tolist() == [12 // nights] * nights
        owners, seen = owners | set(epochs.recording[rows]), seen + 1
    assert (len(owners), seen) == (14, 80)
