"""The layers that `make lint` enforces leave nothing out, and what is public stays where it is."""

import ast
import importlib
import tomllib

import pytest

import sleepsweep
import study
from tests.support.studies import ROOT

PACKAGES = ("methods", "reports", "study")


def test_every_module_is_in_a_layer():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    [layers] = [contract["layers"] for contract in contracts if contract["type"] == "layers"]
    places = tuple(f"{name.strip()}." for layer in layers for name in layer.split("|"))
    files = [file.relative_to(ROOT) for package in PACKAGES for file in (ROOT / package).rglob("*.py")]
    modules = [file.as_posix().removesuffix("py").replace("/", ".") for file in files if file.stem != "__init__"]
    assert len(modules) > 100
    assert [module for module in modules if not module.startswith(places)] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_every_sub_package_says_what_it_may_import(package):
    said = {file: ast.get_docstring(ast.parse(file.read_text())) for file in (ROOT / package).glob("*/**/__init__.py")}
    assert said
    assert [file for file, text in said.items() if "May import" not in (text or "")] == []


@pytest.mark.parametrize(
    ("module", "names"),
    [
        (
            "study",
            "prepare_cohort load_epochs run_sweep load_results build_report load_encoder predict_night StudyError",
        ),
        ("study", "load_findings export_model embed_cohort fit_scaling_law"),
        ("methods.base", "Method mlp"),
        ("methods.gather", "gather"),
        ("methods.params", "TrainingParams Explore"),
        ("methods.samplers", "Epochs Labelled Segments Pairs Triples"),
        *(
            (f"study.{command}", "main")
            for command in (
                "prepare",
                "sweep",
                "report",
                "predict",
                "embed",
                "export",
                "check",
                "ui",
                "status",
                "remove",
            )
        ),
    ],
)
def test_released_names_are_where_they_were(module, names):
    assert all(callable(getattr(importlib.import_module(module), name)) for name in names.split())


def test_sleepsweep_has_the_names_of_study_and_no_others():
    assert dir(sleepsweep) == sorted(study.__all__)
    assert all(getattr(sleepsweep, name) is getattr(study, name) for name in study.__all__)
    assert not hasattr(sleepsweep, "importlib")
