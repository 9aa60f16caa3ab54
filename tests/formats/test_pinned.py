"""Stored studies are found, and go on, by these names and keys. The pinned values are from the release of format 3."""

import json

import pytest

from study.common.locations import digest
from study.plans.splits import Split
from study.plans.targets import Target
from tests.formats.pin import NAMES, PINNED, observe


@pytest.mark.parametrize("name", NAMES)
def test_names_keys_scores_and_findings_are_as_released(name, tiny, tmp_path):
    found, pinned = observe(name, tmp_path, tiny), json.loads(PINNED.read_text())[name]
    numbers = found.pop("numbers", {})
    for kind, expected in pinned.pop("numbers", {}).items():
        # Another processor rounds otherwise, and may stage an epoch or two otherwise for that.
        assert numbers[kind] == pytest.approx(expected, **{"rel": 1e-2} if kind == "losses" else {"abs": 0.03}), kind
    assert found == pinned


def test_a_targets_hash_is_as_released():
    target = Target("d", ["a", "b"], {"x": 0.0, "y": 1.0}, {"sex": {"x": "F"}})
    assert digest(target.identity) == "b73ddfd9d746"


def test_no_hash_is_taken_of_a_repr():
    with pytest.raises(TypeError):
        digest(Split(train=["a"], test=["b"]))
