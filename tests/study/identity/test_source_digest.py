import pytest

from study.identity.source_digest import source_digest

FILES = {
    "lab/__init__.py": "",
    "lab/net.py": """
import torch.nn.functional as F
from torch import nn

import lab_patches
from . import parts
from lab.starred import *

SLOPE = 0.1


class Net(nn.Module):
    title = "Net"

    def __init__(self, size):
        super().__init__()
        self.head = nn.Linear(size, size)
        self.register_buffer("queue", None)

    def after_step(self):
        self.queue = [row for row in self.head.weight]

    def forward(self, signal, other):
        from lab_constants import WIDTH

        if WIDTH < 0:
            raise ValueError("too narrow")
        mean = signal.mean() - other
        return shift(parts.squash(F.leaky_relu(self.head(mean), SLOPE))) * WIDTH


class Unused:
    size = 1
""",
    "lab/parts.py": "def squash(signal):\n    return signal.tanh()\n\ndef spare():\n    return 1\n",
    "lab/starred.py": "def shift(x):\n    return x + 3\n",
    "lab_constants.py": "WIDTH = 4\n",
    "lab_patches.py": "import torch\ntorch.backends.cudnn.benchmark = False\n",
}


@pytest.fixture
def digest_after(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "lab").mkdir()

    def digest(*replacements):
        files = dict(FILES)
        for old, new in replacements:
            assert any(old in text for text in files.values())
            files = {path: text.replace(old, new) for path, text in files.items()}
        for path, text in files.items():
            (tmp_path / path).write_text(text)
        return source_digest(["lab.net.Net"], ["lab"]).digest

    return digest


@pytest.mark.parametrize(
    "edit",
    [
        [("SLOPE = 0.1", "# Of the ReLU.\nSLOPE: float = (\n0.10)")],
        [("def after_step(self):", 'def after_step(self) -> None:\n        """Fills the queue."""')],
        [("mean = ", "average = "), ("head(mean)", "head(average)")],
        [("signal, other", "epochs, other"), ("signal.mean", "epochs.mean")],
        [("row for row", "size for size")],
        [("SLOPE", "LEAK")],
        [("squash", "bound")],
        [("head", "projector")],
        [("queue", "memory")],
        [("as F", "as functional"), ("F.leaky", "functional.leaky")],
        [("from . import parts", "from lab.parts import squash"), ("parts.squash(", "squash(")],
        [("too narrow", "WIDTH is negative")],
        [('"Net"', '"Our network"')],
        [("size = 1", "size = 2")],
        [("return 1", "return 2")],
    ],
    ids=lambda edit: edit[0][1][:20],
)
def test_comments_names_and_unused_code_do_not_count(digest_after, edit):
    assert digest_after(*edit) == digest_after()


@pytest.mark.parametrize(
    "edit",
    [
        ("0.1", "0.2"),
        ("tanh", "sigmoid"),
        ("leaky_relu", "elu"),
        ("signal.mean() - other", "other.mean() - signal"),
        ("WIDTH = 4", "WIDTH = 5"),
        ("x + 3", "x - 3"),
        ("benchmark = False", "benchmark = True"),
        ("after_step", "after_each_step"),
        ("forward", "run"),
        ("head.weight", "head.bias"),
        ("parts.squash", "parts.spare"),
    ],
    ids=lambda edit: edit[1],
)
def test_any_edit_to_what_it_reaches_counts(digest_after, edit):
    assert digest_after(edit) != digest_after()
