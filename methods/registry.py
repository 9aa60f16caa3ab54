"""The names that methods go by on the command line."""

from __future__ import annotations

import difflib
import importlib
from typing import TYPE_CHECKING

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


def locate(name: str) -> str:
    """The `module:Class` behind a name. Raises ValueError for a name that is neither known nor of that form."""
    if ":" in name:
        return name
    if name not in METHODS:
        close = difflib.get_close_matches(name.lower(), METHODS, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise ValueError(
            f"unknown method {name!r}. {hint}Choose from {', '.join(METHODS)}, or give my_pkg.mod:MyMethod."
        )
    return METHODS[name]


def method_class(name: str) -> type[Method]:
    """Imports a built-in method, or a user's own. Raises ValueError if there is none."""
    module, _, attribute = locate(name).partition(":")
    from methods.base import Method

    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:  # a user's module can fail in any way
        raise ValueError(
            f"cannot load method {name!r}: {type(error).__name__}: {error}. "
            "The module must be importable from the current folder."
        ) from error
    if not (isinstance(found, type) and issubclass(found, Method)):
        raise ValueError(f"{name!r} is not a subclass of methods.base.Method.")
    return found
