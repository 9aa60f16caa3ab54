"""Maps the names of methods on the command line to their classes."""

from __future__ import annotations

import difflib
import importlib
import importlib.util
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from methods.base import Method

METHODS = {
    "contrawr": "methods.contrawr:ContraWRPlus",
    "contrawr-plain": "methods.contrawr:ContraWR",
    "avg-knn": "methods.contrawr:AverageKNN",
    "moco": "methods.moco:MoCo",
    "simclr": "methods.simclr:SimCLR",
    "byol": "methods.byol:BYOL",
    "simsiam": "methods.simsiam:SimSiam",
    "muleeg": "methods.muleeg:MulEEG",
    "single-view": "methods.muleeg:SingleView",
    "cmc": "methods.muleeg:CMC",
    "simple-fusion": "methods.muleeg:SimpleFusion",
    "sleepdpc": "methods.sleepdpc:SleepDPC",
    "relative-positioning": "methods.positioning:RelativePositioning",
    "temporal-shuffling": "methods.positioning:TemporalShuffling",
    "vicreg": "methods.vicreg:VICReg",
    "barlow-twins": "methods.barlow_twins:BarlowTwins",
    "ts-tcc": "methods.ts_tcc:TSTCC",
    "masked": "methods.masked:Masked",
    "dino": "methods.dino:DINO",
    "lejepa": "methods.lejepa:LeJEPA",
    "cross-modal": "methods.cross_modal:CrossModal",
    "supervised": "methods.supervised:Supervised",
    "supervised-pretext": "methods.supervised_pretext:SupervisedPretext",
    "deepsleepnet": "methods.deepsleepnet:DeepSleepNet",
    "autoencoder": "methods.autoencoder:Autoencoder",
    "random": "methods.untrained:Untrained",
    "pca": "methods.features:PCA",
    "psd": "methods.features:PSD",
    "band-power": "methods.features:BandPower",
    "log-spectrum": "methods.features:LogSpectrum",
    "hand-features": "methods.hand_features:HandFeatures",
}


#: Stands in place of the module of a class that cannot be imported, since it is from a notebook or a script.
INTERACTIVE = "interactive"


class InteractiveMethod(NamedTuple):
    """A class that cannot be imported, with a hash of its code."""

    kind: type[Method]
    digest: str


#: Those that this process has been given, by their names.
INTERACTIVE_METHODS: dict[str, InteractiveMethod] = {}


def locate(name: str) -> str:
    """Returns the `module:Class` path for a built-in method's name, or the name itself if it is such a path.

    Raises:
        ValueError: If the name is unknown.
    """
    if ":" in name:
        return name
    if name not in METHODS:
        similar_names = difflib.get_close_matches(name.lower(), METHODS, n=1)
        hint = f"Did you mean {similar_names[0]!r}? " if similar_names else ""
        raise ValueError(
            f"unknown method {name!r}. {hint}Choose from {', '.join(METHODS)}, or give my_pkg.mod:MyMethod."
        )
    return METHODS[name]


def method_class(name: str) -> type[Method]:
    """Imports and returns the class of a built-in method, or of a user's `module:Class`.

    Raises:
        ValueError: If it cannot be imported, or is not a subclass of `Method`.
    """
    if name in INTERACTIVE_METHODS:
        return INTERACTIVE_METHODS[name].kind
    module, _, attribute = locate(name).partition(":")
    if module == INTERACTIVE and not importlib.util.find_spec(module):
        raise ValueError(
            f"the method {attribute} was defined in a notebook or a script, and this process does not have it. Define "
            "it here and give it to `run_sweep` again, which trains nothing that is done."
        )
    from methods.base import Method

    try:
        loaded = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot load method {name!r}: {type(error).__name__}: {error}. "
            "The module must be importable from the current folder."
        ) from error
    if not (isinstance(loaded, type) and issubclass(loaded, Method)):
        raise ValueError(f"{name!r} is not a subclass of methods.base.Method.")
    return loaded
