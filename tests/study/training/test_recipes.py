"""Optimisers and schedules, against torch's own and against a loop that is written out."""

import json
import math

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler as schedulers

import study
from methods.registry import METHODS, method_class
from methods.supervised import FineTuned
from study.common.locations import Location
from study.engine.metadata import make_metadata
from study.plans.plan import steps_to_train
from study.probes.registry import make_probe
from study.training.loop import Trainer
from study.training.network import build_network
from study.training.noise import fixed_batch
from tests.methods.test_methods import TWO
from tests.support.recipes import SCHEDULERS
from tests.support.studies import CPU, SMALL, loader_of, outcome, planned, run_study

OWN = "tests.support.recipes:"
GRID = {"plan": "grid", "seeds": 1}


def trainer_of(tiny, name, steps, checkpoint=None, **params):
    method = build_network(name, {"steps": steps} | params, TWO)
    return Trainer(method, loader_of(tiny, batch_size=method.params.batch_size), CPU, steps, checkpoint)


def trained(tiny, name, steps, **params):
    trainer = trainer_of(tiny, name, steps, **params)
    trainer.train()
    return trainer


def written_out(tiny, steps, make_optimizer, make_scheduler, clip=math.inf, accumulate=1):
    """The weights, the rates and the gradient norms of a textbook loop."""
    method = build_network(OWN + "Plain", {}, TWO).train()
    optimizer = make_optimizer(method)
    scheduler, rates, norms = make_scheduler(optimizer), [], []
    batches = loader_of(tiny).batches(0, steps * accumulate, CPU)
    for _ in range(steps):
        optimizer.zero_grad()
        (sum(method(next(batches)) for _ in range(accumulate)) / accumulate).backward()
        norms.append(float(torch.nn.utils.clip_grad_norm_(method.parameters(), clip)))
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    return method.state_dict(), rates, norms


def assert_same(trainer, expected):
    weights, rates, norms = expected
    assert list(trainer.history.curves["lr"].values()) == pytest.approx(rates, rel=1e-6, abs=1e-12)
    assert list(trainer.history.curves["grad_norm"].values()) == pytest.approx(norms, rel=1e-3)
    torch.testing.assert_close(trainer.method.state_dict(), weights, atol=1e-5, rtol=1e-3)


def adam(method):
    return torch.optim.Adam(method.parameters(), 0.01, weight_decay=1e-4)


def in_turn(optimizer, warmup, second, third=None, third_from=0):
    phases = [schedulers.LinearLR(optimizer, 1 / warmup, total_iters=warmup - 1), second(optimizer)]
    if third:
        return schedulers.SequentialLR(optimizer, [*phases, third(optimizer)], [warmup, third_from])
    return schedulers.SequentialLR(optimizer, phases, [warmup])


def constant(optimizer):
    return schedulers.ConstantLR(optimizer, 1)


@pytest.mark.parametrize(
    ("params", "scheduler"),
    [
        ({}, constant),
        ({"warmup_steps": 4}, lambda o: in_turn(o, 4, constant)),
        ({"schedule": "cosine"}, lambda o: schedulers.CosineAnnealingLR(o, 20)),
        (
            {"schedule": "cosine", "warmup_steps": 5},
            lambda o: in_turn(o, 5, lambda o: schedulers.CosineAnnealingLR(o, 15)),
        ),
        (
            {"schedule": "wsd", "warmup_steps": 3, "cooldown": 0.3},
            lambda o: in_turn(o, 3, constant, lambda o: schedulers.LinearLR(o, 1, 0, 6), 14),
        ),
    ],
)
def test_each_schedule_has_the_rates_of_torchs(tiny, params, scheduler):
    assert_same(trained(tiny, OWN + "Plain", 20, **params), written_out(tiny, 20, adam, scheduler))


def adamw(method):
    spared = [weight for name, weight in method.named_parameters() if name.endswith(("bias", ".3.weight"))]
    decayed = [weight for name, weight in method.named_parameters() if name.endswith((".2.weight", ".5.weight"))]
    groups = [{"params": decayed}, {"params": spared, "weight_decay": 0}]
    return torch.optim.AdamW(groups, 0.01, (0.9, 0.95), weight_decay=2)


@pytest.mark.parametrize(
    ("params", "optimizer"),
    [
        ({"optimizer": "adamw", "weight_decay": 2, "beta2": 0.95}, adamw),
        ({"optimizer": "sgd"}, lambda method: torch.optim.SGD(method.parameters(), 0.01, 0.9, weight_decay=1e-4)),
    ],
)
def test_optimisers_clipping_and_accumulating_are_the_textbooks(tiny, params, optimizer):
    trainer = trained(tiny, OWN + "Plain", 10, clip_grad_norm=0.5, accumulate=3, **params)
    assert_same(trainer, written_out(tiny, 10, optimizer, constant, 0.5, 3))
    assert trainer.history.epochs_seen == 240 and min(trainer.history.curves["grad_norm"].values()) > 0.5


@pytest.mark.parametrize("kind", SCHEDULERS)
def test_a_methods_own_scheduler_is_stepped_after_each_step(tiny, kind):
    expected = written_out(tiny, 12, adam, lambda optimizer: SCHEDULERS[kind](optimizer, 12))
    assert_same(trained(tiny, OWN + "OwnScheduler", 12, kind=kind), expected)


def test_a_plateau_is_judged_after_each_pass_and_warm_up_comes_on_top(tiny, monkeypatch):
    monkeypatch.setattr("study.training.loop.MIN_STEPS_PER_PASS", 1)
    trainer = trainer_of(tiny, OWN + "Plain", 20, schedule="plateau", warmup_steps=2)
    trainer.steps_per_pass = 2
    trainer.optimization.scheduler.best = -1
    trainer.train()
    assert list(trainer.history.curves["lr"].values()) == pytest.approx([0.005] + [0.01] * 11 + [0.002] * 8)


@pytest.mark.parametrize(
    "params",
    [
        {"schedule": name, "warmup_steps": 2, "accumulate": 2, "optimizer": "adamw"}
        for name in ("cosine", "wsd", "plateau")
    ]
    + [{"kind": kind} for kind in SCHEDULERS],
    ids=str,
)
def test_a_run_that_is_resumed_or_paused_ends_as_an_undisturbed_one(tiny, tmp_path, params, monkeypatch):
    monkeypatch.setenv("STUDY_CHECKPOINT_SECONDS", "0")
    name, file = OWN + ("OwnScheduler" if "kind" in params else "Plain"), Location.of(tmp_path / "c.pt")
    assert not trainer_of(tiny, name, 10, file, **params).train(frozenset([3, 6]), lambda history: history.steps < 6)
    resumed, plain = trainer_of(tiny, name, 10, file, **params), trained(tiny, name, 10, **params)
    assert resumed.history.steps == 5 and resumed.train()
    torch.testing.assert_close(resumed.method.state_dict(), plain.method.state_dict(), atol=0, rtol=0)
    assert resumed.history.curves == plain.history.curves


def test_a_methods_own_parameters_of_those_names_keep_their_meaning(tiny):
    own, plain = (trained(tiny, OWN + name, 5) for name in ("OwnNames", "Plain"))
    torch.testing.assert_close(own.method.state_dict(), plain.method.state_dict(), atol=0, rtol=0)


def test_a_recipe_that_a_methods_own_optimiser_would_ignore_is_refused(tiny):
    planned(tiny, OWN + "OwnOptimizer", set={"schedule": "cosine"}, **GRID)
    with pytest.raises(study.StudyError, match="does not follow optimizer=sgd"):
        planned(tiny, OWN + "OwnOptimizer", vary={"optimizer": "adam,sgd"}, **GRID)


@pytest.mark.parametrize(("ramp", "middle"), [("linear", 0.625), ("cosine", 1 - 0.25 * (1 + math.cos(math.pi / 4)))])
def test_a_moving_average_ramps_towards_one(tiny, ramp, middle):
    trainer = trained(tiny, "byol", 4, ema=0.5, ema_schedule=ramp, width=0.1, batch_size=4)
    assert [trainer.history.curves["ema"][step] for step in (1, 2)] == pytest.approx([0.5, middle])


def count_steps(monkeypatch):
    taken, step = [], Trainer.step

    def counting(self, *batches, **options):
        taken.extend([1] if self.checkpoint else [])
        return step(self, *batches, **options)

    monkeypatch.setattr(Trainer, "step", counting)
    return taken


@pytest.mark.parametrize(("name", "steps"), [("Plain", 52), ("ReadsBudgetLate", 100), ("Counts", 100)])
def test_budgets_share_the_stable_part_where_they_can_and_each_ends_as_it_would_alone(
    tiny, tmp_path, monkeypatch, name, steps
):
    taken = count_steps(monkeypatch)
    recipe = {"schedule": "wsd", "warmup_steps": 4, "optimizer": "adamw"}
    together = run_study(tmp_path / "all", tiny, OWN + name, set=recipe, vary={"steps": "10,20,30,40"}, **GRID)
    assert len(taken) == steps
    alone = run_study(tmp_path / "one", tiny, OWN + name, set=recipe | {"steps": 30}, **GRID)
    [run] = [run for run in alone.read_runs() if run.role == "trial"]
    assert outcome(together.root.uri)[run.key] == outcome(alone.root.uri)[run.key]
    weights = [torch.load(folder.checkpoint_file(run).uri)["method"] for folder in (together, alone)]
    torch.testing.assert_close(*weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("method", "params", "steps"),
    [
        ("contrawr", {"schedule": "wsd"}, 520),
        ("contrawr", {}, 400),
        ("contrawr", {"schedule": "cosine"}, 1000),
        ("contrawr", {"schedule": "wsd", "ema_schedule": "cosine"}, 1000),
        (OWN + "OwnScheduler", {}, 1000),
    ],
)
def test_a_plan_counts_the_steps_that_it_will_take(tiny, method, params, steps):
    plan = planned(tiny, method, set=params, vary={"steps": "100,200,300,400"}, **GRID)
    assert sum(steps_to_train(plan.initial_runs).values()) == steps


def test_a_method_knows_its_budget_under_passes_and_a_pass_counts_accumulated_batches(tiny, tmp_path):
    folder = run_study(
        tmp_path / "s", tiny, OWN + "OwnScheduler", passes=1, set={"kind": "one cycle", "accumulate": 2}, **GRID
    )
    [run] = [run for run in folder.read_runs() if run.role == "trial"]
    assert (run.status, run.steps, run.unique_epochs) == ("finished", run.epochs_given // 16, run.epochs_given)
    assert run.curves["lr"][run.steps] < 1e-5
    assert run.curves["step"] == {step: step - 1 for step in range(1, run.steps + 1)}
    assert study.load_encoder(folder.root.uri)(torch.zeros(1, 2, 3000)).shape == (1, 6)


def test_runs_whose_scheduler_an_earlier_release_stepped_wrongly_do_not_go_on(tiny, tmp_path, monkeypatch):
    def sweep(name, seeds):
        return run_study(tmp_path / name, tiny, OWN + name, plan="grid", seeds=seeds, set={"steps": 2})

    monkeypatch.setattr("study.engine.resume.FORMAT_VERSION", 3)
    for name in ("Plain", "OwnScheduler"):
        folder = sweep(name, 1)
        sweep(name, 1)
        for run in folder.read_runs():
            folder.run_file(run).write(json.dumps(folder.run_file(run).read_json() | {"curves": {}}))
    sweep("Plain", 2)
    with pytest.raises(study.StudyError, match="whose learning rates were wrong"):
        sweep("OwnScheduler", 2)


@pytest.mark.parametrize(("name", "value"), [("loss", 1), ("val_kappa", 1), ("a/../b", 1), ("x", torch.ones(2))])
def test_what_cannot_be_logged_is_refused_on_any_batch(name, value):
    with pytest.raises(ValueError, match="cannot log"):
        build_network(OWN + "Plain", {}, TWO).log(name, value)


@pytest.mark.parametrize("name", [name for name in METHODS if "lambda_" in str(method_class(name).Params.model_fields)])
def test_the_logged_terms_make_up_the_loss(name):
    method = build_network(name, {"width": 0.1}, TWO)
    method.training_state.logged = logged = {}
    loss, params = method(fixed_batch(method)), method.params
    term = {key.removesuffix("_loss"): sum(values) for key, values in logged.items()}
    total = {
        "muleeg": lambda: term["time"] + term["spectrogram"] + term["fusion"] + term["diverse"],
        "sleepdpc": lambda: term["predictive"] + term["discriminative"],
        "vicreg": lambda: 25 * term["invariance"] + 12.5 * term["variance"] + term["covariance"],
        "barlow-twins": lambda: term["invariance"] + params.lambda_redundancy * term["redundancy"],
        "lejepa": lambda: (1 - params.lambda_sigreg) * term["invariance"] + params.lambda_sigreg * term["sigreg"],
        "ts-tcc": lambda: term["temporal"] + params.lambda_context * term["context"],
        "masked": lambda: term["hidden"] + params.lambda_visible * term["visible"],
    }[name]()
    torch.testing.assert_close(total, loss.detach())


def test_fine_tuning_gives_each_layer_its_rate_and_leaves_frozen_ones_as_they_were():
    params = {"probe": "finetune", "probe_lr": 0.1, "probe_layer_decay": 0.5, "probe_head_lr_factor": 20}
    network = build_network("contrawr", SMALL, TWO)
    tuned = make_probe(params | {"probe_frozen_layers": 2}, network.encoder.dim).attach(network)
    assert isinstance(tuned, FineTuned)
    layers = tuned.layers()
    assert {id(weight) for layer in layers for weight in layer} == set(map(id, network.encoder.parameters()))
    rates = {id(weight): group["lr"] for group in tuned.optimizer().param_groups for weight in group["params"]}
    assert [rates.get(id(layer[0])) for layer in layers] == [
        None,
        None,
        *(0.1 * 0.5 ** np.arange(len(layers) - 2))[::-1],
    ]
    assert rates[id(tuned.head.weight)] == 2 and not any(weight.requires_grad for weight in layers[0])
    with pytest.raises(ValueError, match=f"the network has {len(layers)} layers"):
        make_probe(params | {"probe_frozen_layers": 99}, 1).attach(build_network("contrawr", SMALL, TWO)).optimizer()


def test_one_methods_parameter_is_varied_alone(tiny):
    plan = planned(tiny, "moco simclr", set={"lr": 0.5}, vary={"moco.lr": "0.1,0.2"}, **GRID)
    rates = sorted((run.method, run.params["lr"]) for run in plan.initial_runs if run.role == "trial")
    assert rates == [("moco", 0.1), ("moco", 0.2), ("simclr", 0.5)]
    with pytest.raises(study.StudyError, match=r"no parameter 'byol\.lr'"):
        planned(tiny, "moco", vary={"byol.lr": "0.1,0.2"}, **GRID)


def test_draws_from_numpy_and_python_follow_the_runs_seed(tiny):
    def losses():
        method = build_network("tests.support.recipes:DrawsElsewhere", SMALL, TWO)
        np.random.seed()
        trainer = Trainer(method, loader_of(tiny, batch_size=4), CPU, 3)
        trainer.train()
        return trainer.history.loss

    assert losses() == losses()


@pytest.mark.parametrize(
    ("method", "settings", "vary", "said"),
    [
        ("simclr", {}, {"cooldown": [0.1, 0.5]}, "`cooldown` changes nothing"),
        ("simclr", {"optimizer": "sgd"}, {"beta2": [0.9, 0.99]}, "`beta2` changes nothing"),
        ("simclr", {"warmup_steps": 50}, {}, "end before their warm-up"),
        ("tests.support.recipes:IgnoresRate", {}, {"lr": [0.1, 0.2]}, "seems to ignore `lr`"),
        (
            "tests.support.recipes:OwnOptimizer",
            {"cooldown": 0.1},
            {"lr": [0.1, 0.2], "schedule": ["cosine", "wsd"]},
            "",
        ),
    ],
)
def test_a_setting_that_would_have_no_effect_is_pointed_out(tiny, method, settings, vary, said):
    plan = planned(tiny, method, plan="grid", seeds=1, set=SMALL | settings, vary=vary)
    notes = [
        note
        for note in make_metadata(plan, "s").notes
        if note.startswith(plan.spaces[0].title) and "`width`" not in note
    ]
    assert [said in note for note in notes] == ([True] if said else [])


def test_a_beta2_that_a_methods_own_optimiser_lacks_is_refused(tiny):
    with pytest.raises(study.StudyError, match=r"does not follow beta2=0\.5"):
        assert planned(tiny, "tests.support.recipes:OwnOptimizer", plan="grid", set=SMALL | {"beta2": 0.5}).initial_runs
