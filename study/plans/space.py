"""Holds one method's parameters within a study: their base values, and which of them vary."""

import difflib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from methods.params import Explore, ProbeParams
from methods.recipe import Recipe, is_in_recipe
from methods.registry import method_class
from reports.metadata import SearchRange
from study.common.errors import StudyError, describe_validation_error
from study.plans import migrations
from study.plans.budget_watch import NOMINAL_STEPS
from study.plans.config import StudyConfig
from study.probes.registry import PROBES, method_params, own_param_names, probe_class, probe_params

#: The number of values that a plan other than a search takes from a range.
LEVELS = 5
#: The values that a parameter varies over: a range, or a list.
Axis = Explore | list[Any]


def _parse_range(name: str, text: str) -> Explore:
    """Parses `low:high` or `low:high:log` from a parameter's `--vary` flag. Raises StudyError for anything else."""
    low, high, *scale = (part.strip() for part in text.split(":"))
    with suppress(ValueError):
        bounds = Explore(float(low), float(high), log=bool(scale))
        if scale in ([], ["log"]) and bounds.low < bounds.high and (bounds.low > 0 or not bounds.log):
            return bounds
    raise StudyError(f"--vary {name}={text}: give low:high, or low:high:log with 0 < low < high.")


def _parse_axis(name: str, given: Any, is_text: bool) -> Axis:
    """Parses the value of `--vary` for a parameter: a list, `a,b,c`, or unless the parameter is text, a range."""
    if isinstance(given, list | tuple):
        values = list(given)
    elif is_text or ":" not in str(given):
        values = [value.strip() for value in str(given).split(",")]
    else:
        return _parse_range(name, str(given))
    if not values or "" in values:
        raise StudyError(f"--vary {name}={given}: give values as a,b,c, or a range as low:high[:log].")
    return values


class ParameterSpace:
    """One method's parameters within a study.

    Attributes:
        name: The method's name.
        method: Its class.
        title: Its name as pages show it.
        fields: The declarations of its parameters, and of those of every probe that the study gives it.
        pinned: The parameters that the user gave with `--set`.
        base: Every parameter's value where it is not varied. This is the *base setting*.
        varied: The parameters that the user gave with `--vary`.
        tuned: The parameters that the user gave with `--tune`, each with the values to choose from.

    Raises:
        StudyError: If the method cannot be imported, or a value is not valid.
    """

    def __init__(self, name: str, config: StudyConfig, simulated: bool) -> None:
        self.name = name
        self.config = config
        try:
            self.method = method_class(name)
        except ValueError as error:
            raise StudyError(str(error)) from error
        self.title = vars(self.method).get("title") or self.method.__name__
        self.fields = {key: field for key, field in self.method.Params.model_fields.items() if not field.exclude}
        given, vary, tune = (self._for_this_method(values) for values in (config.set, config.vary, config.tune))
        listed = (vary | tune).get("probe")
        chosen = config.chosen_setting(name)
        first_probe = ((chosen or {}) | given).get("probe", self.fields["probe"].default)
        probes = [first_probe, *(self._axis("probe", listed) if listed else ())]  # type: ignore[misc]
        for probe in dict.fromkeys(map(str, probes)):
            self.fields |= self._probe_fields(probe)
        self.pinned = self._own_params(given)
        defaults = self._simulated_defaults() if simulated and chosen is None else {}
        of_probes: list[type[ProbeParams]] = [probe_class(str(probe)).Params for probe in probes]
        for declared in [*of_probes, self.method.Params]:
            defaults |= migrations.defaults_of_format(config.format_version, declared, self._plan_defaults())
        defaults |= chosen or {}
        if config.passes:
            defaults.pop("steps", None)
        self._fixed = self._own_params(defaults) | self.pinned
        self.base = self.params_with({})
        self.varied = {key: self._axis(key, given) for key, given in self._own_params(vary).items()}
        self.tuned = {key: self.levels(key, self._axis(key, given)) for key, given in self._own_params(tune).items()}
        user_encoders = [encoder for encoder in self.listed_values("encoder") if ":" in encoder]
        if "width" in self.varied and user_encoders:
            raise StudyError(
                f"--vary width changes nothing in encoder={user_encoders[0]}; give a function for each size."
            )

    @property
    def _is_given_axes(self) -> bool:
        """Whether any `--vary` is meant for this method, and not for one of the others alone."""
        return any("." not in key or key.startswith(f"{self.name}.") for key in self.config.vary)

    def _for_this_method(self, values: dict[str, Any]) -> dict[str, Any]:
        """Returns the values of `--set`, `--vary` or `--tune`, with each `METHOD.KEY` of this method as `KEY`.

        Such a one also takes the place of a plain `KEY` in the other two flags.
        """
        config = self.config
        prefix = f"{self.name}."
        own = {
            key.removeprefix(prefix): key for key in config.set | config.vary | config.tune if key.startswith(prefix)
        }
        plain = {name: value for name, value in values.items() if name not in own}
        return plain | {name: values[key] for name, key in own.items() if key in values}

    def _probe_fields(self, probe: str) -> dict[str, FieldInfo]:
        """Returns the declarations of a probe's own parameters. Raises StudyError if it cannot be used."""
        try:
            declared = probe_class(probe).Params.model_fields
        except ValueError as error:
            raise StudyError(f"{self.name}: {error}") from error
        for name, common in ProbeParams.model_fields.items():
            if declared[name].default != common.default:
                raise StudyError(f"the probe {probe} declares {name}, which every study has already. Rename it.")
        for name in own_param_names(probe):
            if not name.startswith("probe_") or declared[name].is_required():
                raise StudyError(
                    f"the parameter {name} of the probe {probe} must begin with probe_, and have a default."
                )
            if name in self.method.Params.model_fields:
                raise StudyError(f"{self.name} and the probe {probe} both declare {name}. Rename it in one of them.")
        return {name: declared[name] for name in own_param_names(probe)}

    def marker(self, name: str, kind: type) -> Any:
        """Returns the object of this class, such as `Explore`, in a parameter's annotation, or None."""
        return next((item for item in self.fields[name].metadata if isinstance(item, kind)), None)

    def _own_params(self, values: dict[str, Any]) -> dict[str, Any]:
        """Returns those of the values whose names are parameters of this method."""
        return {name: value for name, value in values.items() if name in self.fields}

    def _simulated_defaults(self) -> dict[str, Any]:
        """Returns the method's smaller defaults for simulated data, with which a run takes seconds on a CPU."""
        defaults = dict(self.method.quick)
        if self.config.on_demo_cohort:
            defaults |= self.method.demo
            if self.config.plan_class.is_search and not self._is_given_axes:
                defaults.pop("lr", None)  # the search finds a rate, from the paper's on
        return defaults

    def _plan_defaults(self) -> dict[str, Any]:
        """Returns the defaults that make the study's comparisons fair, whatever the method's own are."""
        defaults = dict(self.config.plan_class.method_defaults)
        if is_in_recipe(self.method.Params, "schedule") and self.fields["schedule"].default != "plateau":
            defaults.pop("schedule", None)  # only a rate that follows the loss would differ between sizes
        if len(self.config.methods) > 1:
            defaults["probe_scaling"] = "none"  # methods that are compared are scaled alike
        return defaults

    def listed_values(self, name: str) -> list[Any]:
        """Returns a parameter's base value and any that `--vary` or `--tune` lists, if the method has it."""
        if name not in self.base:
            return []
        axis = (self.varied | self.tuned).get(name)
        return [self.base[name], *(axis if isinstance(axis, list) else [])]

    def defaults_under(self, probe: str) -> dict[str, Any]:
        """Returns the method's own defaults, which are those of its paper, and those that this probe declares."""
        of_probe = probe_class(probe).Params().model_dump(include=set(own_param_names(probe)))
        return self.method.Params().model_dump() | of_probe

    def params_with(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Returns every parameter, at its base value but for these changes. Raises StudyError if they are not valid."""
        given = self._fixed | changes
        probe = given.get("probe", self.fields["probe"].default)
        own_names = own_param_names(probe)
        for name in changes.keys() - {*self.method.Params.model_fields, *own_names}:
            raise StudyError(f"{self.name}: {name} is varied, and the probe {probe} has no such parameter.")
        try:
            params = method_params(self.method, given).model_dump()
            of_probe = probe_class(probe).Params(**probe_params(given | params))
        except ValidationError as error:
            raise StudyError(f"{self.name}: {describe_validation_error(error)}.") from error
        return params | of_probe.model_dump(include=set(own_names))

    def network_params(self, params: dict[str, Any]) -> dict[str, Any]:
        """Returns parameters to build the method with, where its budget may not be known yet."""
        is_told = "steps" in params and migrations.tells_methods_their_budget(self.config.format_version)
        return params | {"steps": params["steps"] or NOMINAL_STEPS} if is_told else params

    def recipe(self, params: dict[str, Any]) -> Recipe:
        """Returns the recipe of a setting."""
        return Recipe.of(method_params(self.method, params))

    def overrides(self, params: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
        """Returns those of these parameters that differ from the base setting, had that the same probe."""
        base = self.base
        if params["probe"] != base["probe"]:
            base = self.params_with({"probe": params["probe"]}) | {"probe": base["probe"]}
        return {name: params[name] for name in names if params[name] != base[name]}

    def key_params(self, params: dict[str, Any]) -> dict[str, Any]:
        """Returns those of the parameters that go into the hash which identifies a run."""
        return migrations.probe_params_for_keys(migrations.params_for_keys(self.method.Params, params))

    def is_integer(self, name: str) -> bool:
        """Returns whether a parameter takes whole numbers."""
        return self.fields[name].annotation in (int, int | None)

    def _axis(self, name: str, given: Any) -> Axis:
        """Returns the checked values that `--vary` gives a parameter. For None, that is the method's own range."""
        if given is None:
            axis = self.marker(name, Explore)
        else:
            axis = _parse_axis(name, given, is_text=self.fields[name].annotation is str)
        if axis is None:
            raise StudyError(f"--vary {name}: it has no range of its own; give {name}=a,b,c or {name}=low:high.")
        if isinstance(axis, list):
            return list(dict.fromkeys(self._validate_value(name, value) for value in axis))
        self._validate_value(name, axis.low)
        self._validate_value(name, axis.high)
        return axis

    def _validate_value(self, name: str, value: Any) -> Any:
        """Returns a value in its parameter's type, or raises StudyError. It is not checked against other parameters."""
        annotation = self.fields[name].rebuild_annotation()
        try:
            return TypeAdapter(annotation, config={"allow_inf_nan": False}).validate_python(value)
        except ValidationError as error:
            raise StudyError(f"{self.name}: {name}={value!r}: {describe_validation_error(error)}.") from error

    def varied_levels(self) -> dict[str, list[Any]]:
        """Returns the values to run for each parameter of `--vary`."""
        return {name: self.levels(name, axis) for name, axis in self.varied.items()}

    def axes_to_explore(self) -> dict[str, Axis]:
        """Returns the axes of `--vary`, or without that the method's own ranges of the parameters that are not set."""
        if self._is_given_axes:
            return self.varied
        unpinned = [name for name in self.base if name not in self.pinned | self.tuned]
        return {name: bounds for name in unpinned if (bounds := self.marker(name, Explore))}

    def _widened_end(self, name: str, end: float, other_end: float, log: bool) -> float:
        """Returns an end of a range moved outwards by up to half the range's width, or as it is if that is invalid."""
        for share in (0.5, 0.25, 0.1):
            value = end * (end / other_end) ** share if log else end + share * (end - other_end)
            value = round(value) if self.is_integer(name) else float(f"{value:.2g}")
            moved_outwards = (value - end) * (end - other_end) > 0
            if moved_outwards and (value > 0 or not log) and self.is_valid({name: value}):
                return value
        return end

    def is_valid(self, changes: dict[str, Any]) -> bool:
        """Returns whether the base setting with these changes is one that the method accepts."""
        try:
            self.params_with(changes)
        except StudyError:
            return False
        return True

    def search_range(self, name: str, axis: Explore) -> SearchRange:
        """Returns a parameter's range, with the ends that a wider search could have.

        The first trial has the base value, even outside the range. The wider range then goes past that value too.
        """
        tried = [axis.low, axis.high]
        if self.base[name] is not None and (self.base[name] > 0 or not axis.log):
            tried.append(self.base[name])
        wider_low = self._widened_end(name, min(tried), axis.high, axis.log)
        wider_high = self._widened_end(name, max(tried), axis.low, axis.log)
        return SearchRange(low=axis.low, high=axis.high, log=axis.log, wider=(wider_low, wider_high))

    def levels(self, name: str, axis: Axis, include_base: bool = False) -> list[Any]:
        """Returns the values to run for a parameter: a list as it is, or five round values from a range.

        With `include_base`, the base value takes the place of the nearest of the inner three.
        """
        if isinstance(axis, list):
            return axis
        spaced = (np.geomspace if axis.log else np.linspace)(axis.low, axis.high, LEVELS)
        inner = [float(f"{value:.2g}") for value in spaced[1:-1]]
        base = self.base.get(name)
        if include_base and base is not None and axis.low < base < axis.high:
            transform = np.log if axis.log else np.asarray
            inner[int(np.abs(transform(inner) - transform(base)).argmin())] = base
        values = [axis.low, *inner, axis.high]
        return list(dict.fromkeys(round(value) if self.is_integer(name) else float(value) for value in values))

    def suits_log_axis(self, name: str, values: list[Any]) -> bool:
        """Returns whether a parameter's values are positive numbers with a logarithmic range, or a wide one."""
        numbers = [value for value in values if value is not None]
        if not numbers or not all(isinstance(value, int | float) and value > 0 for value in numbers):
            return False
        declared = self.marker(name, Explore)
        return bool(declared and declared.log) or max(numbers) >= 4 * min(numbers)


def make_spaces(config: StudyConfig, simulated: bool) -> list[ParameterSpace]:
    """Returns the parameters of each of a study's methods. A parameter applies to those methods that have it.

    Raises:
        StudyError: If the settings name a parameter that no method has.
    """
    spaces = [ParameterSpace(name, config, simulated) for name in config.methods]
    known = list(dict.fromkeys(name for space in spaces for name in space.fields))
    of_one_method = {f"{space.name}.{name}" for space in spaces for name in space.fields}
    always_allowed = {"steps"}
    if config.from_scratch:  # its control
        always_allowed |= {f"supervised.{name}" for name in method_class("supervised").Params.model_fields}
    for name in (*(key for key in config.set if key not in always_allowed), *config.vary, *config.tune):
        if name not in known and name not in of_one_method:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            having = [probe for probe in PROBES if name in own_param_names(probe)]
            if "." in name:
                own = f"{config.methods[0]}.{name.rpartition('.')[2]}"
                hint = f"One method's parameter begins with that method as the study names it, as in {own}. "
            if having:
                hint = f"It belongs to the probe {' or '.join(having)}; give --set probe={having[0]}. "
            raise StudyError(
                f"{' and '.join(config.methods)}: no parameter {name!r}. {hint}There are: {', '.join(known)}."
            )
    return spaces
