"""Maps the values of the parameter `probe` to their classes, and tells a probe's parameters from a method's."""

import difflib
import importlib
from string import Template
from typing import Any

import torch

from methods.base import Method
from methods.params import ProbeParams
from reports.runs import ProbeTraits
from study.common.errors import describe_exception
from study.probes.base import Probe
from study.probes.scikit_learn import probe_class_of

PROBES = {
    "logistic": "study.probes.logistic:Logistic",
    "logistic-unscaled": "study.probes.logistic:UnscaledLogistic",
    "rectified": "study.probes.logistic:RectifiedLogistic",
    "context": "study.probes.context:Context",
    "hmm": "study.probes.hmm:HiddenMarkov",
    "sequence": "study.probes.sequence:Recurrent",
    "mlp": "study.probes.mlp:Perceptron",
    "knn": "study.probes.knn:NearestNeighbours",
    "svm": "study.probes.svm:SupportVectorMachine",
    "finetune": "study.probes.head:FineTuning",
    "finetune-sequence": "study.probes.sequence:RecurrentFineTuning",
    "head": "study.probes.head:Head",
}
#: The parameters of every method that only say how its network is probed.
COMMON_PARAMS = tuple(name for name in ProbeParams.model_fields if name != "channels")


def probe_class(name: str) -> type[Probe]:
    """Returns the class of a built-in probe, of a user's `module:Class`, or for a user's `module:function`.

    Raises:
        ValueError: If the name is unknown, or what it names cannot be imported or is no probe.
    """
    if ":" not in name and name not in PROBES:
        similar_names = difflib.get_close_matches(name.lower(), PROBES, n=1)
        hint = f"Did you mean {similar_names[0]!r}? " if similar_names else ""
        raise ValueError(f"unknown probe {name!r}. {hint}Choose from {', '.join(PROBES)}, or give my_pkg.mod:MyProbe.")
    module, _, attribute = PROBES.get(name, name).partition(":")
    try:
        loaded = getattr(importlib.import_module(module), attribute)
        is_probe = isinstance(loaded, type) and issubclass(loaded, Probe)
        return loaded if is_probe else probe_class_of(loaded)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot load probe {name!r}: {describe_exception(error, [module])}. It must be importable from the "
            "current folder, and be a subclass of study.probes.base.Probe, or a function without arguments that "
            "returns a scikit-learn classifier."
        ) from error


def own_param_names(probe: str) -> list[str]:
    """Returns the names of the parameters that a probe declares, besides those that every method has."""
    return [name for name in probe_class(probe).Params.model_fields if name not in ProbeParams.model_fields]


def probe_params(params: dict[str, Any]) -> dict[str, Any]:
    """Returns those of a run's parameters that only say how its network is probed."""
    names = [*COMMON_PARAMS, *own_param_names(params.get("probe", "logistic"))]
    return {name: params[name] for name in names if name in params}


def without_probe_params(params: dict[str, Any]) -> dict[str, Any]:
    """Returns those of a run's parameters that affect its network."""
    of_probe = probe_params(params)
    return {name: value for name, value in params.items() if name not in of_probe}


def method_params(method: type[Method], params: dict[str, Any]) -> Any:
    """Returns a method's `Params` from a run's parameters, of which it leaves out those that the probe declares."""
    of_probe = {name for name in params if name.startswith("probe_")} - method.Params.model_fields.keys()
    return method.Params(**{name: value for name, value in params.items() if name not in of_probe})


def make_probe(params: dict[str, Any], dimensions: int, device: torch.device | None = None) -> Probe:
    """Returns the probe that a run's parameters name, not yet fitted. It is on `device` if it uses a GPU."""
    kind = probe_class(params["probe"])
    probe = kind(kind.Params(**probe_params(params)), dimensions)
    if device and kind.uses_gpu:
        probe.device = device
    return probe.to(probe.device)


def probe_traits(params: dict[str, Any]) -> ProbeTraits:
    """Returns what a report must know of the probe that a run's parameters name."""
    kind = probe_class(params["probe"])
    title = vars(kind).get("title") or f"the probe {params['probe']}"
    values = kind.Params().model_dump() | params
    return ProbeTraits(
        title=Template(title).safe_substitute(values), deterministic=kind.deterministic, frozen=kind.frozen
    )
