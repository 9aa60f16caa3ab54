"""Studies of self-supervised learning on sleep EEG. The names in `__all__` are the Python interface.

They load on first use, so that `--help` and a refused flag need not wait for torch and Ray.
"""

import importlib
from typing import Any

_MODULES = {
    "StudyError": "study.common.errors",
    "prepare_cohort": "study.ingest.cohorts.preparation",
    "load_epochs": "study.shards.load",
    "run_sweep": "study.engine.sweep",
    "load_results": "study.record.results",
    "load_findings": "study.record.findings",
    "load_scores": "study.record.scores",
    "load_curves": "study.record.scores",
    "load_optuna": "study.record.optuna_export",
    "fit_scaling_law": "study.record.scaling_table",
    "build_report": "study.record.report_files",
    "load_encoder": "study.inference.selection",
    "embed_cohort": "study.engine.batch_inference",
    "predict_night": "study.inference.prediction",
    "export_model": "study.inference.export",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    """Imports a public name from its module when it is first used."""
    if name not in _MODULES:
        raise AttributeError(f"module 'study' has no attribute {name!r}")
    return getattr(importlib.import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
