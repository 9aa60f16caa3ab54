"""A user's encoder, and first weights from a file or a study."""

import os
import shutil

import pytest
import torch

import study
from methods.signal import SignalSpec
from study.common.locations import Location
from study.shards.manifest import Cohort
from study.training.network import build_network
from tests.methods.test_methods import TRAINED, TWO, batch_for, for_two_eeg_channels
from tests.support.encoders import build
from tests.support.studies import SMALL, planned, run_study

OWN = "tests.support.encoders:build"
ONCE = {"plan": "grid", "seeds": 1}


@pytest.mark.parametrize("name", TRAINED)
def test_every_method_trains_it(name):
    method = build_network(name, {"encoder": OWN, "width": 0.25} | for_two_eeg_channels(name), TWO)
    batch = batch_for(method)
    before = batch.signal.clone()
    method(batch).backward()
    method.after_step()
    assert method.encoder.dim == 11
    assert method.encoder.layers[0].body[0].weight.grad.abs().sum() > 0
    assert torch.equal(batch.signal, before)


def test_the_manuals_braindecode_model_is_varied_against_ours(tiny, tmp_path):
    varied = {"encoder": "stft,docs.examples.chambon:build"}
    runs = run_study(tmp_path, tiny, "simclr", **ONCE, set=SMALL, vary=varied).read_runs()
    assert {run.status for run in runs} == {"finished"}
    [own] = [run for run in runs if run.method == "simclr" and run.overrides]
    assert {run.params.get("encoder") for run in runs if run.arm in own.control_arms.values()} == {
        own.params["encoder"],
        None,
    }
    assert study.load_encoder(tmp_path, own.key)(torch.randn(3, 2, 3000)).shape == (3, 272)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("unpooled", r"gives shape \(3, 4, 2996\).*a vector for each"),
        ("for_one_channel", r"fails on epochs of shape \(3, 2, 3000\)"),
        ("mixes_epochs", "another vector in another batch"),
        ("gives_a_pair", "gives a tuple"),
        ("gives_a_tensor", "not a torch.nn.Module"),
        ("takes_nothing", "takes 0 positional arguments"),
        ("in_float64", "gives torch.float64"),
        ("not_finite", "gives NaN or infinity"),
        ("absent", "cannot be loaded"),
    ],
)
def test_a_wrong_encoder_is_refused_in_planning(name, said, tiny):
    with pytest.raises(study.StudyError, match=said):
        planned(tiny, vary={"encoder": f"stft,tests.support.encoders:{name}"})


def test_width_is_not_varied_where_it_changes_nothing(tiny):
    with pytest.raises(study.StudyError, match="width changes nothing"):
        planned(tiny, **ONCE, set={"encoder": OWN}, vary={"width": "1,2"})


def test_an_encoder_that_gets_no_gradient_is_remarked_on(tiny, tmp_path):
    varied = {"encoder": f"{OWN},tests.support.encoders:detached"}
    runs = run_study(tmp_path, tiny, "simclr", **ONCE, set={"steps": 1, "batch_size": 4}, vary=varied).read_runs()
    assert [run.params["encoder"][-8:] for run in runs if "no gradient" in run.message] == ["detached"]


def test_a_method_that_cannot_be_built_again_is_still_scored(tiny, tmp_path):
    folder = run_study(tmp_path / "s", tiny, "tests.support.faulty:Grows", **ONCE, set=SMALL)
    assert {run.status for run in folder.read_runs()} == {"finished"}
    with pytest.raises(study.StudyError, match="adds or resizes tensors"):
        study.load_encoder(folder.root.uri)


@pytest.fixture
def network():
    torch.manual_seed(5)
    (network := build(2, 3000, 100))(30 * torch.randn(8, 2, 3000))
    return network.eval()


@pytest.mark.parametrize("form", ["plain", "wrapped", "safetensors"])
@pytest.mark.parametrize(("method", "options"), [("random", {}), ("contrawr", {"steps": 0})])
def test_given_weights_are_scored_as_they_are_against_the_controls(form, method, options, network, tiny, tmp_path):
    file, state = tmp_path / f"weights.{form}", network.state_dict()
    if form == "safetensors":
        pytest.importorskip("safetensors.torch").save_file(state, file)
    else:
        wrapped = {"epoch": 3, "model": {f"module.{key}": value for key, value in state.items()}}
        torch.save(state if form == "plain" else wrapped, file)
    folder = run_study(tmp_path / "s", tiny, method, **ONCE, set={"encoder": OWN, "init": str(file)}, **options)
    file.unlink()
    signal = 30 * torch.randn(3, 2, 3000)
    torch.testing.assert_close(study.load_encoder(folder.root)(signal), network(signal.clone()))
    [given] = [run for run in folder.read_runs() if run.role == "trial"]
    [untrained] = [run for run in folder.read_runs() if run.arm == given.control_arms["random"]]
    assert (given.title, given.steps, untrained.params["init"]) == (f"Weights of {file.name}", 0, "random")
    assert "We cannot know whom" in " ".join(folder.read_metadata().notes)


def test_a_moving_target_starts_from_them_too(network):
    method = build_network("byol", {"encoder": OWN}, SignalSpec(2, 100), encoder_weights=network.state_dict())
    assert torch.equal(method.target[0].layers[0].out.weight, network.out.weight)


class Pickled:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_weights_that_do_not_fit_are_named_and_code_is_not_run(network, tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = network.state_dict() | {"out.bias": torch.zeros(3), "extra": torch.zeros(1)}
    del state["body.0.bias"]
    torch.save(state, "odd.pt"), torch.save({"model": Pickled()}, "code.pt")
    faults = {
        "odd.pt": r"missing: body.0.bias; not in the encoder: extra; of another shape: out.bias is \(3,\), not \(11,\)",
        "code.pt": "we run no pickled code",
        "absent.pt": "no such file",
    }
    for name, said in faults.items():
        with pytest.raises(study.StudyError, match=said):
            planned(tiny, "random", **ONCE, set={"encoder": OWN, "init": name})
    assert not (tmp_path / "unpickled").exists()


def split(pretext, validation, test, mark="sim"):
    groups = {"pretext": pretext, "train": pretext, "validation": validation, "test": test}
    return {group: [f"{mark}0{number}" for number in numbers] for group, numbers in groups.items()}


def test_a_study_is_started_from_only_if_it_saw_no_one_who_is_held_out(tiny, tmp_path):
    first = run_study(tmp_path / "first", tiny, **ONCE, set=SMALL, split=split("123", "4", "5"))
    given = {"init": first.root.uri, "width": 0.25}
    scored = run_study(tmp_path / "scored", tiny, "random", **ONCE, set=given, split=split("123", "4", "5"))
    assert scored.read_runs()[0].staging("test") == first.read_runs()[0].staging("test")
    assert not scored.read_metadata().notes
    renamed = Cohort.open(Location.of(shutil.copytree(tiny, tmp_path / "renamed")))
    for entry in renamed.manifest.recordings:
        entry.subject = entry.subject.replace("sim", "p")
    renamed.manifest.save(renamed.folder)
    cases = [(tiny, "sim", first), (renamed.folder.uri, "p", first), (tiny, "sim", scored)]
    for data, mark, source in cases:
        with pytest.raises(study.StudyError, match=r"learned from sim03.*that leaks"):
            planned(data, "random", **ONCE, set=given | {"init": source.root.uri}, split=split("12", "4", "3", mark))
    assert "chosen on sim04" in planned(tiny, "random", **ONCE, set=given, split=split("12", "5", "4")).notes[0]
    with pytest.raises(study.StudyError, match=r"of another shape.*That study has encoder=stft and width=0\.25"):
        planned(tiny, "random", **ONCE, set={"init": first.root.uri}, split=split("123", "4", "5"))


def test_a_prefix_picks_one_of_a_checkpoints_encoders_and_names_it(network, tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = network.state_dict()
    target = {key: value + 1 for key, value in state.items()}
    torch.save({"model": {"encoder": state, "target_encoder": target}}, "both.pt")
    options = {"plan": "grid", "seeds": 1, "set": {"encoder": OWN}}
    with pytest.raises(study.StudyError, match=r"give init=FILE:model\.encoder"):
        planned(tiny, "random", **options, vary={"init": ["both.pt"]})
    with pytest.raises(study.StudyError, match=r"no key has the prefix teacher\. They begin with model\.encoder"):
        planned(tiny, "random", **options, vary={"init": ["both.pt:teacher"]})
    plan = planned(tiny, "random", **options, vary={"init": "both.pt:encoder,both.pt:model.target_encoder."})
    first, second = (spec for spec in plan.initial_runs if spec.role == "trial")
    assert first.title == "Weights of both.pt:encoder"
    for spec, expected in ((first, state), (second, target)):
        torch.testing.assert_close(plan.data.initial_weights[spec.params["init"]].state_dict, dict(expected))
