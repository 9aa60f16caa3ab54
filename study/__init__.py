"""Studies of self-supervised learning on sleep EEG. The names in `__all__` are the Python interface.

They load on first use, so that `--help` and a refused flag need not wait for torch and Ray.
"""

import importlib
from typing import Any

_HOMES = {
    "StudyError": "study.common.errors",
    "prepare_cohort": "study.ingest.cohorts.preparation",
    "load_epochs": "study.shards.load",
    "run_sweep": "study.engine.sweep",
    "load_results": "study.record.results",
    "load_findings": "study.record.findings",
    "load_optuna": "study.record.searches",
    "build_report": "study.record.publish",
    "load_encoder": "study.scoring.model",
    "predict_night": "study.scoring.night",
    "export_model": "study.scoring.portable",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'study' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
