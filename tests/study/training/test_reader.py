"""What Ray Data's read workers load."""

import os
import shutil
import subprocess
import sys

import pytest

from study.common.errors import StudyError
from study.training.ray_readers import check_shards
from tests.support.studies import ROOT, planned, run_study


def test_the_workers_that_read_shards_need_not_import_torch():
    """Ray Data starts such workers again and again, and each would take seconds."""
    code = "import sys, study.training.streaming; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT).returncode == 0


def test_a_shard_of_another_recording_is_warned_of_and_one_that_is_cut_short_stops_the_study(tiny, tmp_path):
    shards = shutil.copytree(tiny, tmp_path / "shards")
    assert check_shards(planned(shards).data) == []
    shutil.copy(shards / "epochs/sim01-1.parquet", shards / "epochs/sim02-2.parquet")
    folder = run_study(tmp_path / "s", shards, "band-power", plan="grid", seeds=1)
    assert any("sim02-2.parquet (of sim01-1, not sim02-2)" in note for note in folder.read_metadata().notes)
    os.truncate(shards / "epochs/sim03-1.parquet", 5000)
    with pytest.raises(StudyError, match=r"cannot read the shard .*sim03-1"):
        check_shards(planned(shards).data)
