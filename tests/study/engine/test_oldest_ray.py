"""A study on the oldest Ray that `pyproject.toml` allows. That Ray is fetched, and put before the installed one."""

import os
import re
import subprocess
import sys

import pytest

from tests.support.studies import ROOT, call, stored

_STREAMED = "import sys, ray, study.__main__, study.training.ray_readers as r; r.CACHE_SHARE=0; print(ray.__version__)"


@pytest.mark.slow
def test_a_search_on_two_workers_streams_and_embeds(tiny, tmp_path):
    [version] = re.findall(r'"ray\[.*\]>=([\d.]+),', (ROOT / "pyproject.toml").read_text())
    install = ["pip", "install", "--quiet", "--no-deps", "--target", tmp_path / "oldest", f"ray=={version}"]
    subprocess.run([sys.executable, "-m", *install], check=True)
    oldest = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tmp_path / "oldest", ROOT]))}
    words = f"sweep simclr --trials 2 --seeds 1 --steps 3 --workers 2 --set batch_size=4 --name s --data {tiny}".split()
    script = [sys.executable, "-c", f"{_STREAMED}; sys.exit(study.__main__.main(sys.argv[1:]))", *words]
    done = subprocess.run([*script, "--workspace", tmp_path], env=oldest, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.startswith(version), done.stdout + done.stderr
    assert "streamed" in done.stdout
    assert {run.status for run in stored(tmp_path / "s").read_runs()} == {"finished"}
    assert call("embed", tmp_path / "s", tiny, "--out", tmp_path / "out", env=oldest).returncode == 0
