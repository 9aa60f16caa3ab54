"""Builds a study's settings from its flags, and from a config file or a recipe.

A recipe is a config file that ships with sleepsweep, and repeats an experiment of a paper.
"""

import os
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from study.common.errors import StudyError, check_format_version, describe_validation_error
from study.common.locations import Location
from study.common.terminal import print_line
from study.common.text import parse_document, read_small_file
from study.plans.config import FORMAT_VERSION, StudyConfig
from study.plans.registry import DEFAULT_PLAN
from study.plans.splits import read_split

RECIPE_FOLDER = Path(__file__).parent / "recipes"
#: By flag, the keys of a config file that it replaces besides its own.
_REPLACED_KEYS = {
    "steps": ["passes"],
    "split": ["groups"],
    "groups": ["split"],
    "prune": ["pruner"],
    "pruner": ["prune"],
    "plan": ["trials", "sampler", "pruner", "made_trials"],
}


def recipe_names() -> list[str]:
    """Returns the names of the recipes that ship with sleepsweep, sorted."""
    return sorted(path.stem for path in RECIPE_FOLDER.glob("*.yaml"))


def _beside(file: Path, value: Any) -> Any:
    """Returns a config file's value, with each path that exists relative to that file made so."""
    if isinstance(value, list):
        return [_beside(file, item) for item in value]
    return str(file.parent / value) if isinstance(value, str) and (file.parent / value).exists() else value


def _read_config_file(name: str) -> dict[str, Any]:
    """Returns the settings in a config file, or in the recipe of this name. Raises StudyError if they are malformed."""
    is_recipe = name in recipe_names()
    path = RECIPE_FOLDER / f"{name}.yaml" if is_recipe else Path(name).expanduser()
    if "://" not in name and not path.is_file():
        raise StudyError(f"--config: {name} is no file and no recipe. Recipes: {', '.join(recipe_names())}.")
    content = parse_document(Location.of(name).read() if "://" in name else read_small_file(path), name)
    if not isinstance(content, dict):
        raise StudyError(f"{name} should hold keys such as `methods` and `plan`.")
    if is_recipe:
        content["recipe"] = name
    check_format_version({"format_version": FORMAT_VERSION} | content, FORMAT_VERSION, name)
    content = {str(key).replace("-", "_"): value for key, value in content.items() if value is not None}
    for key in ("set", "vary", "tune"):
        if not isinstance(content.get(key, {}), dict):
            raise StudyError(f"{name}: `{key}` should map parameters to values, as in `{key}: {{sigma: 2}}`.")
    for key in content.keys() & {"data", "pretext_data", "test_data", "people", "split"}:
        content[key] = _beside(path, content[key])
    return content


def _normalise_options(options: dict[str, Any]) -> dict[str, Any]:
    """Returns the options with paths as text, and with `steps` moved into `set`, since it is a method's parameter."""
    options = {key: os.fspath(value) if isinstance(value, os.PathLike) else value for key, value in options.items()}
    if "steps" in options:
        options["set"] = {**options.get("set", {}), "steps": options.pop("steps")}
    return options


def _merge(from_file: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """Returns a config file's settings overridden by flags. `set`, `vary` and `tune` are merged key by key."""
    flag_params = {*flags.get("set", {}), *flags.get("vary", {}), *flags.get("tune", {})}
    if "passes" in flags:
        flag_params.add("steps")
    replaced = set()
    for flag, keys in _REPLACED_KEYS.items():
        if (flag in flags or flag in flag_params) and flags.get(flag) != DEFAULT_PLAN:
            replaced.update(keys)
    merged = {key: value for key, value in from_file.items() if key not in replaced} | flags
    for key in ("set", "vary", "tune"):
        kept = {name: value for name, value in from_file.get(key, {}).items() if name not in flag_params}
        merged[key] = kept | flags.get(key, {})
    return merged


def make_config(
    file: str | os.PathLike[str] | None, options: dict[str, Any], file_changes: dict[str, Any] | None = None
) -> StudyConfig:
    """Builds and checks a study's settings.

    Args:
        file: A config file, the name of a recipe, or None.
        options: The flags of `sweep`. Those that are not None override the file.
        file_changes: Settings to put in place of the file's, or of a file, before the flags are applied.

    Raises:
        StudyError: If the file cannot be read, or the settings are not valid.
    """
    from_file = _normalise_options((_read_config_file(os.fspath(file)) if file else {}) | (file_changes or {}))
    flags = _normalise_options({key: value for key, value in options.items() if value is not None and value != []})
    merged = _merge(from_file, flags)
    if isinstance(merged.get("split"), str):
        merged["split"] = read_split(Path(merged["split"]))
    if from_file.get("made_trials") and flags.keys() & {"plan", "set", "folds"}:
        print_line(
            "--config gives what that search started from, not its winners. For those, give --from STUDY in its place.",
            "yellow",
        )
    try:
        return StudyConfig.model_validate(merged)
    except ValidationError as error:
        raise StudyError(describe_validation_error(error).rstrip(".") + ".") from error
