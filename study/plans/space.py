"""One method's parameters within a study: where they start, and which of them vary."""

import difflib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from methods.params import Explore, earlier_values, marker
from methods.registry import method_class
from reports.runs import SearchRange
from study.common.errors import StudyError, explain
from study.plans.config import StudyConfig, demo_seed

LEVELS = 5
Axis = Explore | list[Any]


def _parse_axis(name: str, spec: Any, is_text: bool) -> Axis:
    if isinstance(spec, list | tuple):
        values = list(spec)
    elif is_text or ":" not in str(spec):
        values = [value.strip() for value in str(spec).split(",")]
    else:
        low, high, *scale = (part.strip() for part in str(spec).split(":"))
        try:
            axis = Explore(float(low), float(high), log=bool(scale))
        except ValueError:
            axis = Explore(0, 0)
        if scale not in ([], ["log"]) or not axis.low < axis.high or (axis.log and axis.low <= 0):
            raise StudyError(f"--vary {name}={spec}: give low:high, or low:high:log with 0 < low < high.")
        return axis
    if not values or "" in values:
        raise StudyError(f"--vary {name}={spec}: give values as a,b,c, or a range as low:high[:log].")
    return values


@dataclass
class Space:
    name: str
    config: StudyConfig
    simulated: bool

    def __post_init__(self) -> None:
        try:
            self.method = method_class(self.name)
        except ValueError as error:
            raise StudyError(str(error)) from error
        self.title = vars(self.method).get("title") or self.method.__name__
        self.names = [name for name, field in self.method.Params.model_fields.items() if not field.exclude]
        quick = dict(self.method.quick) if self.simulated else {}
        if self.simulated and demo_seed(self.config.data or "") is not None:
            quick |= self.method.demo
            if self.config.plan == "search" and not self.config.vary:  # it finds a rate itself, from the paper's on
                quick.pop("lr", None)
        if self.config.passes:
            quick.pop("steps", None)
        own = {key.removeprefix(f"{self.name}."): value for key, value in self.config.set.items() if "." in key}
        self.pinned = {name: value for name, value in (self.config.set | own).items() if name in self.names}
        self.earlier = earlier_values(self.method.Params)
        quick |= earlier_values(self.method.Params, self.config.format_version)
        if self.config.format_version > 1 and self.config.plan == "scale":
            quick["schedule"] = "constant"  # a rate that follows the loss would differ between the sizes
        if self.config.format_version > 2 and len(self.config.methods) > 1:
            quick["probe_scaling"] = "none"  # methods that are compared are scaled alike, whatever their own defaults
        self.fixed = {name: value for name, value in quick.items() if name in self.names} | self.pinned
        self.base = self.validate({})
        self.varied = {name: self._axis(name, spec) for name, spec in self.config.vary.items() if name in self.names}
        if "width" in self.varied and (users := [name for name in self.values("encoder") if ":" in name]):
            raise StudyError(f"--vary width changes nothing in encoder={users[0]}; give a function for each size.")

    def values(self, name: str) -> list[Any]:
        """Every value that is named for a parameter."""
        listed = self.varied.get(name)
        return [self.base[name], *(listed if isinstance(listed, list) else [])] if name in self.base else []

    @property
    def paper(self) -> dict[str, Any]:
        return self.method.Params().model_dump()

    def validate(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Every parameter, in its own type."""
        try:
            return self.method.Params(**(self.fixed | changes)).model_dump()
        except ValidationError as error:
            raise StudyError(f"{self.name}: {explain(error)}.") from error

    def identity(self, params: dict[str, Any]) -> dict[str, Any]:
        """What names a run. A parameter that was added since is left out while it changes nothing."""
        return {name: value for name, value in params.items() if (name, value) not in self.earlier.items()}

    def is_integer(self, name: str) -> bool:
        return self.method.Params.model_fields[name].annotation in (int, int | None)

    def _axis(self, name: str, spec: Any) -> Axis:
        is_text = self.method.Params.model_fields[name].annotation is str
        axis = marker(self.method.Params, name, Explore) if spec is None else _parse_axis(name, spec, is_text)
        if axis is None:
            raise StudyError(f"--vary {name}: it has no range of its own; give {name}=a,b,c or {name}=low:high.")
        values = [self._typed(name, value) for value in (axis if isinstance(axis, list) else (axis.low, axis.high))]
        return list(dict.fromkeys(values)) if isinstance(axis, list) else axis

    def _typed(self, name: str, value: Any) -> Any:
        """Checks a value by itself: whether it suits the others can depend on how they vary."""
        field = self.method.Params.model_fields[name]
        try:
            return TypeAdapter(field.rebuild_annotation(), config={"allow_inf_nan": False}).validate_python(value)
        except ValidationError as error:
            raise StudyError(f"{self.name}: {name}={value!r}: {explain(error)}.") from error

    def declared(self) -> dict[str, Axis]:
        """The method's own ranges, less those of parameters that `--set` pins."""
        found = {name: marker(self.method.Params, name, Explore) for name in self.names if name not in self.pinned}
        return {name: axis for name, axis in found.items() if axis}

    def search_range(self, name: str, axis: Explore) -> SearchRange:
        """Returns a range, with how far each end could move out: by half its width at most, while that is valid."""

        def widened(end: float, other: float) -> float:
            for share in (0.5, 0.25, 0.1):
                value = end * (end / other) ** share if axis.log else end + share * (end - other)
                value = round(value) if self.is_integer(name) else float(f"{value:.2g}")
                with suppress(StudyError):
                    self.validate({name: value})
                    if (value - end) * (end - other) > 0 and (value > 0 or not axis.log):
                        return value
            return end

        wider = widened(axis.low, axis.high), widened(axis.high, axis.low)
        return SearchRange(low=axis.low, high=axis.high, log=axis.log, wider=wider)

    def levels(self, name: str, axis: Axis, through_base: bool = False) -> list[Any]:
        """A range becomes a few round values; with `through_base`, the nearest gives way to the base value."""
        if isinstance(axis, list):
            return axis
        spaced = (np.geomspace if axis.log else np.linspace)(axis.low, axis.high, LEVELS)
        values = [axis.low, *(float(f"{value:.2g}") for value in spaced[1:-1]), axis.high]
        base = self.base[name]
        if through_base and base is not None and axis.low < base < axis.high:
            scale = np.log if axis.log else np.asarray
            values[1 + int(np.abs(scale(values[1:-1]) - scale(base)).argmin())] = base
        return list(dict.fromkeys(round(value) if self.is_integer(name) else float(value) for value in values))


def make_spaces(config: StudyConfig, simulated: bool) -> list[Space]:
    """A parameter applies to those of the named methods that have it, and one that none has is refused."""
    spaces = [Space(name, config, simulated) for name in config.methods]
    known = list(dict.fromkeys(name for space in spaces for name in space.names))
    qualified = {f"{space.name}.{name}" for space in spaces for name in space.names}
    if config.from_scratch:  # its control
        qualified |= {f"supervised.{name}" for name in method_class("supervised").Params.model_fields}
    for name in (*(key for key in config.set if key not in qualified), *config.vary):
        if name not in known and (name != "steps" or name in config.vary):
            close = difflib.get_close_matches(name.lower(), known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise StudyError(
                f"{' and '.join(config.methods)}: no parameter {name!r}. {hint}There are: {', '.join(known)}."
            )
    return spaces
