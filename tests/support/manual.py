"""The manual's pages, and the commands that they print."""

import re
import shlex

from tests.support.studies import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


def shell_lines(page):
    blocks = "".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)).replace("\\\n", "")
    blocks = re.sub(r"(s3|gs)://|~/", "", blocks)  # folders here stand for buckets and the home
    return [shlex.split(line, comments=True) for line in blocks.splitlines()]


def commands(page):
    """The words after `sleepsweep` in each command, but for `ui`, which serves until it is stopped."""
    return [words[1:] for words in shell_lines(page) if words[:1] == ["sleepsweep"] and words[1] != "ui"]
