"""What Ray Data's read workers load."""

import subprocess
import sys

from tests.support.studies import ROOT


def test_the_workers_that_read_shards_need_not_import_torch():
    """Ray Data starts such workers again and again, and each would take seconds."""
    code = "import sys, study.training.streaming; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0
