"""Makes a run's controls: the baselines that it is compared with, under the same probe and labels."""

from typing import Any

from methods.params import RANDOM, ShapesNetwork
from methods.recipe import Recipe, is_in_recipe
from reports.runs import RunSpec
from study.common.locations import digest
from study.plans.channels import chosen_channels
from study.plans.run_factory import RunFactory, embeds_with_encoder_alone
from study.plans.space import ParameterSpace
from study.probes.registry import COMMON_PARAMS, probe_class, probe_params, probe_traits, without_probe_params

#: After this many batches, batch norm's running statistics hold nothing of their initial values.
MAX_BATCH_NORM_STEPS = 100
FEATURE_CONTROLS = ("hand-features", "band-power", "log-spectrum")


def _architecture_params(space: ParameterSpace, spec: RunSpec) -> dict[str, Any]:
    """Returns those of a run's parameters that its network depends on before it is trained."""
    names = [name for name in space.fields if space.marker(name, ShapesNetwork)]
    return {name: spec.params[name] for name in names}


def _in_place_of(params: dict[str, Any]) -> dict[str, Any]:
    """Returns the parameters of the probe that stands in for a run's own, with those that both declare."""
    return probe_params(params | {"probe": probe_class(params["probe"]).for_features})


def _channels_of(space: ParameterSpace, spec: RunSpec) -> dict[str, Any]:
    """Returns a run's choice of channels, as a parameter for its controls."""
    return {"channels": chosen_channels(space.method.Params, spec.params)}


class ControlFactory:
    """Makes the specifications of the controls of a study's runs."""

    def __init__(self, factory: RunFactory) -> None:
        self.factory = factory
        self.config = factory.config
        self.data = factory.data
        self._spaces: dict[str, ParameterSpace] = {}

    def _parameter_space(self, method: str) -> ParameterSpace:
        """Returns the parameters of a method that serves as a control.

        It takes from `--set` only the length of training, as the rest was meant for another method.
        """
        if method not in self._spaces:
            given = self.config.set
            fixed = {name: given[name] for name in given if name in ("steps", "batch_size")}
            fixed = {name: value for name, value in fixed.items() if value not in (0, "0")}
            fixed |= {name: given[name] for name in given if name.startswith("supervised.")}
            fixed["probe_scaling"] = "none"  # so that a control's label says when it is scaled
            config = self.config.model_copy(update={"set": fixed, "vary": {}, "tune": {}})
            self._spaces[method] = ParameterSpace(method, config, self.data.trains_on_simulated)
        return self._spaces[method]

    def _untrained(self, space: ParameterSpace, spec: RunSpec, probe: dict[str, Any]) -> RunSpec:
        """Returns the control that probes a run's network with random weights, before it has seen any data."""
        architecture = _architecture_params(space, spec) | {"init": RANDOM}
        if embeds_with_encoder_alone(space.method):
            encoder = {name: spec.params[name] for name in ("encoder", "width")} | _channels_of(space, spec)
            return self.factory.make(self._parameter_space("random"), encoder | probe, "control", spec.seed, spec.fold)
        params = probe | architecture
        arm = digest("random", space.name, space.key_params(architecture), space.key_params(probe))
        return RunSpec(
            key=digest(arm, spec.seed, spec.fold),
            method="random",
            title=f"Untrained {space.title}",
            network_method=space.name,
            role="control",
            params=params,
            probe=probe_traits(params),
            overrides={name: value for name, value in spec.overrides.items() if name in params and name != "init"},
            arm=arm,
            network_key=digest("random", space.name, space.key_params(architecture), spec.seed),
            seed=spec.seed,
            fold=spec.fold,
            told_steps=spec.told_steps,
        )

    def _before_training(self, space: ParameterSpace, spec: RunSpec, probe: dict[str, Any]) -> RunSpec:
        """Returns the control whose network sees batches as in training, but never changes a weight.

        Only its batch norm statistics adapt to the data. Reports call it the method "before training".
        """
        from_run = _architecture_params(space, spec) | probe
        params = without_probe_params(space.base) | from_run
        steps = min(spec.budget, MAX_BATCH_NORM_STEPS)
        network_params = without_probe_params(space.key_params(params))
        arm = digest("random-start", space.name, network_params, space.key_params(probe), steps)
        split = self.data.splits[spec.fold]
        people = split.train if space.method.supervised else split.pretext
        labels = space.method.supervised and (params["label_fraction"], params["label_unit"])
        return RunSpec(
            key=digest(arm, spec.seed, spec.fold),
            method="random-start",
            title=f"{space.title} before training",
            network_method=space.name,
            role="control",
            params=params,
            probe=probe_traits(params),
            overrides={name: value for name, value in spec.overrides.items() if name in from_run},
            arm=arm,
            network_key=digest("random-start", space.name, network_params, steps, people, labels, spec.seed),
            seed=spec.seed,
            fold=spec.fold,
            told_steps=spec.told_steps,
            batch_norm_steps=steps,
        )

    def _from_scratch(self, space: ParameterSpace, spec: RunSpec) -> RunSpec:
        """Returns the control that trains a run's encoder on its labels alone, without pretraining.

        It also gets each parameter that the user set for the method, unless the user set it for `supervised`.
        """
        supervised = self._parameter_space("supervised")
        shared_names = set(supervised.fields) - {*COMMON_PARAMS, *probe_params(supervised.base), "init", "channels"}
        shared_names -= {name for name in Recipe._fields if not is_in_recipe(space.method.Params, name)}
        from_user = {name: value for name, value in space.pinned.items() if name in shared_names}
        from_run = {name: spec.params[name] for name in ("encoder", "width", "label_fraction", "label_unit")}
        from_run |= _channels_of(space, spec)
        kept = {name for name in supervised.fields if f"supervised.{name}" in self.config.set}
        if not spec.budget:
            kept.add("steps")
        changes = {name: value for name, value in (from_user | from_run).items() if name not in kept}
        control = self.factory.make(supervised, changes, "control", spec.seed, spec.fold)
        return control.replace(overrides={name: value for name, value in control.overrides.items() if name in from_run})

    def _feature_controls(self, spec: RunSpec, probe: dict[str, Any]) -> dict[str, RunSpec]:
        """Returns, by method, the controls that probe fixed features of the signal."""
        if probe_class(probe["probe"]).for_features:
            probe = _in_place_of(probe) | {"probe_steps": None, "channels": probe["channels"]}
        deterministic = probe["label_fraction"] == 1 and probe_class(probe["probe"]).deterministic
        seed = self.config.seed if deterministic else spec.seed  # so that all seeds share one run
        return {
            name: self.factory.make(self._parameter_space(name), probe, "control", seed, spec.fold)
            for name in FEATURE_CONTROLS
        }

    def controls_of(self, space: ParameterSpace, spec: RunSpec) -> dict[str, RunSpec]:
        """Returns a run's controls by method. They get its probe, its labels, its scaling and its channels."""
        probe = probe_params(spec.params)
        kind = probe_class(probe["probe"])
        scaling = "night" if spec.scales_by_night else "none"  # a head and fine-tuning are never scaled
        if not (kind.frozen or kind.trains_network):  # an untrained network has no head
            probe = _in_place_of(probe) | {"probe_scaling": scaling}
        controls = self._feature_controls(spec, probe | {"probe_scaling": scaling} | _channels_of(space, spec))
        has_given_weights = spec.params.get("init", RANDOM) != RANDOM
        if spec.budget or has_given_weights:
            controls["random"] = self._untrained(space, spec, probe)
        if spec.budget:
            if kind.trains_network and not has_given_weights:  # fine-tuning shows batch norm the data anyway
                controls["random-start"] = controls["random"]
            else:
                controls["random-start"] = self._before_training(space, spec, probe)
        if "random" in controls and self.config.from_scratch and not space.method.supervised:
            controls["supervised"] = self._from_scratch(space, spec)
        return {name: control for name, control in controls.items() if control.arm != spec.arm}


def with_further_probes(spec: RunSpec, controls: dict[str, RunSpec]) -> RunSpec:
    """Returns a run that is also probed under the other `probe_scaling`, and together with the hand-made features."""
    spec = spec.replace(tries_other_scaling=spec.probe.frozen)
    if "hand-features" in controls and spec.method != "hand-features":
        spec = spec.replace(hand_feature_params=controls["hand-features"].params)
    return spec
