"""Turns a setting into runs, with their controls, and works out which runs share a trained network."""

import math
from typing import Any, NamedTuple

import numpy as np

from methods.base import Method
from methods.params import RANDOM, NetworkParams, ProbeParams, ShapesNetwork, marker
from methods.samplers import Sampler
from reports.runs import Role, Run, scales_by_night
from study.common.errors import StudyError
from study.common.locations import digest
from study.plans.config import StudyConfig
from study.plans.data import StudyData
from study.plans.space import Space
from study.shards.manifest import RecordingEntry

PROBE_PARAMS = tuple(ProbeParams.model_fields)
#: After this many steps, batch norm's running statistics hold nothing of their first values.
SETTLED_STEPS = 100
SNAPSHOT_SHARES = (0, 1 / 16, 1 / 4)
FEATURE_CONTROLS = ("hand-features", "band-power", "log-spectrum")


class Traits(NamedTuple):
    """What a method shows only once it is built."""

    sampler: Sampler
    stops_early: bool


def _shape(space: Space, run: Run) -> dict[str, Any]:
    return {name: run.params[name] for name in space.names if marker(space.method.Params, name, ShapesNetwork)}


def _is_its_encoder(space: Space) -> bool:
    """Whether what is probed is the encoder's output and no more."""
    return space.method.embed is Method.embed and space.method.summarise is Method.summarise


class RunMaker:
    def __init__(self, config: StudyConfig, data: StudyData) -> None:
        self.config, self.data = config, data
        self._built: dict[str, Traits] = {}
        self._counts: dict[tuple[str, str, bool], int] = {}
        self._spaces: dict[str, Space] = {}

    def _space(self, name: str) -> Space:
        """A control takes from `--set` only the length of training, as the rest was meant for another method."""
        if name not in self._spaces:
            budget = {key: value for key, value in self.config.set.items() if key in ("steps", "batch_size")}
            budget = {key: value for key, value in budget.items() if value not in (0, "0")}
            budget |= {key: value for key, value in self.config.set.items() if key.startswith("supervised.")}
            budget["probe_scaling"] = "none"  # so that a control's name says when it is scaled
            config = self.config.model_copy(update={"set": budget, "vary": {}})
            self._spaces[name] = Space(name, config, self.data.simulated)
        return self._spaces[name]

    def _traits(self, space: Space, params: dict[str, Any]) -> Traits:
        """Builds the method once, which also finds a setting that does not suit the signal."""
        key = digest(space.name, {name: value for name, value in params.items() if name not in PROBE_PARAMS})
        if key not in self._built:
            try:
                method = space.method(space.method.Params(**params), self.data.signal)
                self._built[key] = Traits(method.sampler(), bool(method.patience))
            except Exception as error:  # a user's method can fail in any way
                raise StudyError(f"{space.name} cannot be built for this data: {error}.") from error
        return self._built[key]

    def _examples(self, sampler: Sampler, entries: list[RecordingEntry], supervised: bool) -> int:
        keys = [(repr(sampler), entry.name, supervised) for entry in entries]
        for key, entry in zip(keys, entries, strict=True):
            if key not in self._counts:
                clock, stage = entry.timeline()
                stage = stage if supervised else np.full_like(stage, -1)
                self._counts[key] = len(sampler.draw(clock, stage, np.random.default_rng(0)).rows)
        return sum(self._counts[key] for key in keys)

    def _budget(self, space: Space, run: Run) -> int:
        """The paper's passes are over the whole group, so that less data does not also mean fewer steps."""
        data, params, sampler = self.data, run.params, self._traits(space, run.params).sampler
        if params["batch_size"] % self.config.workers or params["batch_size"] < 2 * self.config.workers:
            raise StudyError(
                f"batch_size={params['batch_size']} cannot be shared by {self.config.workers} workers; "
                "make it a multiple of their number, with 2 or more for each."
            )
        if params["steps"] == 0:
            if space.values("init") == [RANDOM] or not _is_its_encoder(space) or space.method.supervised:
                raise StudyError(
                    f"{space.name}: steps=0 trains nothing. To score given weights, run `sweep random --set init=FILE`."
                )
            return 0
        split, own_set = data.splits[run.fold], self.config.passes is not None
        if space.method.supervised:
            examples = self._examples(sampler, data.cohort.recordings_of(split.train), True)
            if own_set:
                examples = sum(int((stages >= 0).sum()) for stages in data.labels(run).values())
        else:
            if (params["pretext_subjects"] or 1) > len(split.pretext):
                raise StudyError(
                    f"{space.name} needs pretext_subjects={params['pretext_subjects'] or 1}, "
                    f"but the pretext group has {len(split.pretext)} people."
                )
            people = data.pretext_people(run.fold, params["pretext_subjects"] if own_set else None, run.seed)
            examples = self._examples(sampler, data.pretext_cohort.recordings_of(people), space.method.reads_labels)
        if not examples and space.method.reads_labels:
            raise StudyError(f"{space.name} learns from the pretext group's labels, and that group has none.")
        if not examples:
            raise StudyError(f"{space.name} can draw no {sampler} from these recordings: they are too short or broken.")
        passes = self.config.passes or space.method.passes
        return params["steps"] or math.ceil(passes * examples / params["batch_size"])

    def _review_steps(self, space: Space, run: Run) -> int:
        """Returns the steps of a pass over the whole pretext group, if this run's own passes are shorter; else 0.

        A schedule or an early stop would otherwise come sooner only because the run has fewer people.
        """
        version, params, traits = self.config.format_version, run.params, self._traits(space, run.params)
        everyone = self.data.splits[run.fold].pretext
        stops_early = traits.stops_early if version > 2 else params.get("patience")
        paced = stops_early or space.method.scheduler is not Method.scheduler
        if version == 1 or self.config.passes or not (paced and params.get("pretext_subjects")):
            return 0
        if version > 2 and params["pretext_subjects"] == len(everyone):
            return 0
        whole = self.data.pretext_cohort.recordings_of(everyone)
        return max(1, self._examples(traits.sampler, whole, space.method.reads_labels) // params["batch_size"])

    def _network_key(self, space: Space, run: Run) -> str:
        """Returns the key that runs share if, and only if, they train the same network on the same people."""
        params, method = run.params, space.method
        learning = {name: value for name, value in space.identity(params).items() if name not in PROBE_PARAMS}
        people: object = None
        if method.trains():
            learning["steps"] = run.budget
            people = self.data.pretext_people(run.fold, learning.pop("pretext_subjects", None), run.seed)
        if run.review_steps:
            learning["review_steps"] = run.review_steps
        # Early stopping reads the fold's validation people, whom another fold tests. Patience may be set in code.
        stops_early = self._traits(space, params).stops_early and len(self.data.splits) > 1
        if method.supervised or method.fit_epochs or params.get("patience") or stops_early:
            labels = method.supervised and (params["label_fraction"], params["label_unit"])
            people = (people, run.fold, labels)
        return digest(space.name, learning, people, run.seed, run.trial)

    def _run(
        self, space: Space, changes: dict[str, Any], role: Role, seed: int, fold: int, trial: int | None = None
    ) -> Run:
        params = space.validate(changes)
        if params["probe"] == "finetune" and not issubclass(space.method.Params, NetworkParams):
            raise StudyError(f"{space.name} has no weights to fine-tune; give it another probe.")
        run = Run(
            key="",
            method=space.name,
            title=space.title,
            network=space.name,
            role=role,
            params=params,
            point={name: params[name] for name in changes if params[name] != space.base[name]},
            arm=digest(space.name, space.identity(params)),
            metric=self.config.metric,
            training="",
            seed=seed,
            fold=fold,
            trial=trial,
        )
        run.key = digest(run.arm, seed, fold, trial)
        if space.method.trains():
            run.budget = self._budget(space, run)
            run.review_steps = self._review_steps(space, run)
        run.training = self._network_key(space, run)
        if not run.budget and params.get("init", RANDOM) != RANDOM:
            run.title = "Given weights"
        run.extras = list(self.config.figures) if role != "control" and trial is None else []
        if "forming" in run.extras and run.budget:
            run.snapshots = sorted({max(1, round(share * run.budget)) for share in SNAPSHOT_SHARES} - {run.budget})
        return run

    def _untrained(self, space: Space, run: Run, probing: dict[str, Any]) -> Run:
        shape = _shape(space, run) | {"init": RANDOM}
        if _is_its_encoder(space):
            plain = {name: shape[name] for name in ("encoder", "width")}
            return self._run(self._space("random"), plain | probing, "control", run.seed, run.fold)
        arm = digest("random", space.name, space.identity(shape), space.identity(probing))
        return Run(
            key=digest(arm, run.seed, run.fold),
            method="random",
            title=f"Untrained {space.title}",
            network=space.name,
            role="control",
            params=probing | shape,
            point={name: value for name, value in run.point.items() if name in probing | shape and name != "init"},
            arm=arm,
            training=digest("random", space.name, space.identity(shape), run.seed),
            seed=run.seed,
            fold=run.fold,
        )

    def _true_start(self, space: Space, run: Run, probing: dict[str, Any]) -> Run:
        """The method at its base setting, fed as in training, with its weights held still."""
        shape, steps = _shape(space, run), min(run.budget, SETTLED_STEPS)
        params = space.base | shape | probing
        feeding = {name: value for name, value in space.identity(params).items() if name not in PROBE_PARAMS}
        arm = digest("random-start", space.name, feeding, space.identity(probing), steps)
        people = self.data.splits[run.fold].train if space.method.supervised else self.data.splits[run.fold].pretext
        labelled = space.method.supervised and (params["label_fraction"], params["label_unit"])
        return Run(
            key=digest(arm, run.seed, run.fold),
            method="random-start",
            title=f"True start of {space.title}",
            network=space.name,
            role="control",
            params=params,
            point={name: value for name, value in run.point.items() if name in probing | shape},
            arm=arm,
            training=digest("random-start", space.name, feeding, steps, people, labelled, run.seed),
            seed=run.seed,
            fold=run.fold,
            still_steps=steps,
        )

    def _from_scratch(self, space: Space, run: Run) -> Run:
        """It gets the run's network and labels, and every setting of the user's that it has too."""
        scratch = self._space("supervised")
        given = {
            name: value
            for name, value in space.pinned.items()
            if name in scratch.names and name not in (*PROBE_PARAMS, "init")
        }
        alike = {name: run.params[name] for name in ("encoder", "width", "label_fraction", "label_unit")}
        own = {name for name in scratch.names if f"supervised.{name}" in self.config.set} | (
            {"steps"} if not run.budget else set()
        )
        changes = {name: value for name, value in (given | alike).items() if name not in own}
        control = self._run(scratch, changes, "control", run.seed, run.fold)
        control.point = {name: value for name, value in control.point.items() if name in alike}
        return control

    def _controls(self, space: Space, run: Run) -> dict[str, Run]:
        """Returns the run's controls by method. They get its probe, its labels and its scaling."""
        probing = {name: run.params[name] for name in PROBE_PARAMS}
        scaling = "night" if scales_by_night(run.params) else "none"  # a head and fine-tuning are never scaled
        if probing["probe"] == "head":
            probing |= {"probe": "logistic", "probe_scaling": scaling}
        frozen = probing | {"probe_scaling": scaling}
        # Features have no weights to tune, and unscaled band power is so small that the penalty flattens the probe.
        if probing["probe"] in ("finetune", "logistic-unscaled", "rectified"):
            frozen |= {"probe": "logistic", "probe_steps": None}
        repeats = frozen["label_fraction"] == 1 and frozen["probe"] != "mlp"  # then every seed gives the same
        seed = self.config.seed if repeats else run.seed
        controls = {name: self._run(self._space(name), frozen, "control", seed, run.fold) for name in FEATURE_CONTROLS}
        if run.budget or run.params.get("init", RANDOM) != RANDOM:
            controls["random"] = self._untrained(space, run, probing)
        if run.budget:
            # Fine-tuning shows batch norm the data anyway.
            same = probing["probe"] == "finetune" and run.params["init"] == RANDOM
            controls["random-start"] = controls["random"] if same else self._true_start(space, run, probing)
        if "random" in controls and self.config.from_scratch and not space.method.supervised:
            controls["supervised"] = self._from_scratch(space, run)
        return {name: control for name, control in controls.items() if control.arm != run.arm}

    def trial(self, space: Space, changes: dict[str, Any], number: int) -> Run:
        """One of a search's trials. They share a seed, so that they differ in their setting alone."""
        return self._run(space, changes, "trial", self.config.seed, 0, number)

    def repeated(self, space: Space, changes: dict[str, Any], role: Role, seeds: int | None = None) -> list[Run]:
        """A setting on every seed and fold, with its controls. A confirmation's seeds are fresh."""
        first = self.config.seed + (role == "confirmation")
        runs = []
        for seed in range(first, first + (seeds or self.config.seeds)):
            for fold in range(len(self.data.splits)):
                run = self._run(space, changes, role, seed, fold)
                controls = self._controls(space, run)
                run.controls = {name: control.arm for name, control in controls.items()}
                self._ask_for_more_probes(run, controls)
                runs += [run, *controls.values()]
        return runs

    def _ask_for_more_probes(self, run: Run, controls: dict[str, Run]) -> None:
        """Has a setting that may stand for its method probed under the other scaling, and with the hand features."""
        may_stand_for_method = not run.point or self.config.plan not in ("sensitivity", "ablation")
        for one in [run, *controls.values()] if may_stand_for_method else controls.values():
            one.tries_other_scaling = one.params["probe"] not in ("head", "finetune")
            if "hand-features" in controls and one.method != "hand-features":
                one.hand_features = controls["hand-features"].params
