import json
import subprocess
from importlib.resources import files

import jsonschema
import pytest
import yaml

from study.cluster.resources import Cluster, Nodes, Request, allot, launchable
from study.common.errors import StudyError
from study.common.locations import Location
from study.engine.preflight import unreachable
from tests.support.studies import ROOT


def allotted(running, possible=None, networks=50, **options):
    found = allot(Request(**options), Cluster(running, possible or running), networks)
    return found.parallel, found.cpus, found.gpus


def test_cores_go_to_trials_first_and_then_to_threads():
    assert allotted([Nodes(1, 0)]) == (1, 1, 0)
    assert allotted([Nodes(2, 0)]) == (2, 1, 0)
    assert allotted([Nodes(2, 0)], workers=2) == (1, 1, 0)
    assert allotted([Nodes(8, 0)], networks=2) == (2, 4, 0)


def test_gpus_are_used_packed_and_asked_for():
    assert allotted([Nodes(4, 1)], gpus_per_worker=0.25) == (4, 1, 0.25)
    growth = launchable(yaml.safe_load((ROOT / "clusters/aws.yaml").read_text()))
    assert allotted([Nodes(0, 0)], growth) == (8, 1, 1)
    assert allotted([Nodes(0, 0)], growth, parallel=3) == (3, 1, 1)
    assert allotted([Nodes(0, 0)], growth, workers=4) == (2, 1, 1)
    with pytest.raises(StudyError, match="room for 8"):
        allotted([Nodes(0, 0)], growth, workers=9)


def test_a_node_names_what_it_cannot_see(tmp_path):
    assert unreachable([Location.of(tmp_path)]) is None
    assert "cannot see" in unreachable([Location.of(tmp_path / "elsewhere")])


@pytest.mark.parametrize("name", ["aws", "gcp", "on-premises"])
def test_launcher_files_fit_rays_schema_and_stay_on_loopback(name):
    config = yaml.safe_load((ROOT / "clusters" / f"{name}.yaml").read_text())
    jsonschema.validate(config, json.loads((files("ray") / "autoscaler/ray-schema.json").read_text()))
    head = " ".join(config["head_start_ray_commands"])
    assert all(
        word in head
        for word in ("STUDY_WORKSPACE=", "STUDY_DATA=", "MLFLOW_TRACKING_URI=", "--dashboard-host=127.0.0.1")
    )
    assert "0.0.0.0" not in head
    for line in config["setup_commands"] + config["head_start_ray_commands"]:
        subprocess.run(["bash", "-n", "-c", line], check=True)


def test_kuberay_and_slurm_files_parse():
    *_, service, job = yaml.safe_load_all((ROOT / "clusters/kuberay.yaml").read_text())
    assert service["spec"]["type"] == job["spec"]["rayClusterSpec"]["headGroupSpec"]["serviceType"] == "ClusterIP"
    subprocess.run(["bash", "-n", ROOT / "clusters/slurm.sbatch"], check=True)
